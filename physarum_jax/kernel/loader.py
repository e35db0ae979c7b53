"""Finds the build of the kernel that suits this CPU, and registers it with XLA."""

import ctypes
import functools
import json
import os
import signal
import threading
import warnings
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import jax

from .freshness import is_fresh

TARGET = "physarum_kernel"
_LEVELS = ("baseline", "avx2", "avx512")
_OFF = "PHYSARUM_JAX_KERNEL is off"
_REMEDY = (
    "To build it again, with g++ or clang at hand, repeat your install command with "
    "--force-reinstall --no-deps --no-cache-dir"
)
_lock = threading.Lock()
_loaded: list["Library"] = []


class Library(NamedTuple):
    instruction_set: str | None = None
    handle: ctypes.CDLL | None = None
    obstacle: str | None = None  # why there is no kernel


def library() -> Library:
    with _lock:
        if not _loaded:
            _loaded.append(_load(Path(__file__).parent))
        return _loaded[0]


def _load(folder: Path) -> Library:
    wanted = os.environ.get("PHYSARUM_JAX_KERNEL") or _LEVELS[-1]
    if wanted == "off":
        return Library(obstacle=_OFF)
    if wanted not in _LEVELS:
        raise ValueError(f"PHYSARUM_JAX_KERNEL is {wanted!r}, but must be off or one of {_LEVELS}.")
    record = folder / "build.json"
    if not record.exists():
        return Library(obstacle=f"it was not built. {_REMEDY}")
    build = json.loads(record.read_text(encoding="utf-8"))
    built = {name: path for name in _LEVELS if (path := folder / f"lib{name}.so").exists()}
    if not built:
        return Library(obstacle=f"{build['failure'].strip() or 'its files are gone'}. {_REMEDY}")
    if not is_fresh(build.get("headers", "")):
        stale = "it was built from other decisions than the Python source now has"
        return Library(obstacle=f"{stale}. In a checkout, run scripts/setup")
    try:
        level = ctypes.CDLL(str(folder / "libprobe.so")).physarum_cpu_level()
        suited = [
            name for name in _LEVELS[: min(level, _LEVELS.index(wanted)) + 1] if name in built
        ]
        if not suited:
            if failure := build["failure"].strip():
                return Library(obstacle=f"{failure}. {_REMEDY}")
            return Library(
                obstacle=f"it was built only for {' and '.join(built)}, which this CPU lacks or "
                f"PHYSARUM_JAX_KERNEL rules out. {_REMEDY}, and with PHYSARUM_JAX_BUILD=all in "
                "the environment, which serves every CPU"
            )
        handle = ctypes.CDLL(str(built[suited[-1]]))
    except OSError as error:
        return Library(obstacle=f"it could not be loaded ({error}). {_REMEDY}")
    try:
        jax.devices("cpu")  # with the backend up, a refusal by XLA is raised here and not later
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handle.physarum_run), platform="cpu")
    except RuntimeError as error:
        return Library(
            obstacle=f"it was built for jaxlib {build['jaxlib']}, and jaxlib "
            f"{metadata.version('jaxlib')} refuses it ({error}). {_REMEDY} --no-build-isolation, "
            "after installing hatchling"
        )
    return Library(suited[-1], handle)


@functools.cache
def report_absence() -> None:
    """Say, once, that there is no kernel, unless that is the user's own choice."""
    if (obstacle := library().obstacle) != _OFF:
        warnings.warn(
            f"physarum-jax is running without its C++ kernel, many times slower: {obstacle}. "
            "PHYSARUM_JAX_KERNEL=off silences this.",
            stacklevel=2,
        )


def heed_interrupts() -> None:
    """Let Ctrl-C end the kernel's calls, unless the program has its own use for that signal."""
    if handle := library().handle:
        default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        handle.physarum_heed_interrupts(ctypes.c_bool(default))
