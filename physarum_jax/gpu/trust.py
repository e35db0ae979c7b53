"""The fused kernel is taken unasked only after a trial on this very device.

A fault in a CUDA kernel spoils its process for good, so the trial runs in a child process.
"""

import contextlib
import functools
import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import platformdirs

from ..host.files import write_atomically
from ..host.machine import versions
from . import nvrtc
from .source import HEADERS

COMMAND = [sys.executable, "-m", "physarum_jax.bench.trial"]
SECONDS = 900.0  # most of a trial is XLA compiling the programs to compare with
PASSED = "Everything agreed."


class Verdict(NamedTuple):
    failure: str  # empty if it passed
    report: str


def has_cuda() -> bool:
    client = jax.local_devices()[0].client
    return client.platform != "cpu" and "cuda" in client.platform_version.lower()


def _record() -> Path:
    """Its name changes with the device, the driver, the libraries and the kernel's source."""
    driver = Path("/proc/driver/nvidia/version")
    known = [
        sorted({device.device_kind for device in jax.local_devices()}),
        jax.local_devices()[0].client.platform_version,
        driver.read_text(encoding="utf-8") if driver.exists() else "",
        [versions(), nvrtc.version()],
        [path.read_text(encoding="utf-8") for path in sorted(HEADERS.rglob("*.h"))],
    ]
    digest = hashlib.sha256(json.dumps(known).encode()).hexdigest()[:32]
    return platformdirs.user_cache_path("physarum-jax") / f"trial-{digest}.json"


def run_trial() -> Verdict:
    # This process may already hold most of the GPU's memory.
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    try:
        done = subprocess.run(
            COMMAND, env=environment, capture_output=True, text=True, timeout=SECONDS, check=False
        )
    except subprocess.TimeoutExpired:
        return Verdict(f"its trial hung, and was stopped after {SECONDS:g} s", "")
    except OSError as error:
        return Verdict(f"its trial could not start ({error})", "")
    if done.returncode == 0 and done.stdout.strip().endswith(PASSED):
        return Verdict("", done.stdout)
    last = (done.stderr if done.returncode != 1 or not done.stdout else done.stdout).strip()
    return Verdict(
        f"its trial failed ({last.rpartition(chr(10))[2] or done.returncode})", done.stdout
    )


def renewed() -> Verdict:
    record, found = _record(), run_trial()
    with contextlib.suppress(OSError):  # with no cache, the next process tries again
        write_atomically(record, json.dumps({"format_version": 1} | found._asdict()).encode())
    verdict.cache_clear()
    return found


def stored() -> Verdict | None:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads(_record().read_text(encoding="utf-8"))
        return Verdict(record["failure"], record["report"])
    return None


@functools.cache
def verdict() -> Verdict:
    """Raises `CompileError` if NVRTC is missing."""
    return stored() or renewed()
