"""The build hook that compiles the CPU kernel. A failure is recorded and never fails the install.

Run it by hand to rebuild the kernel in a checkout after a change to its source. `CXX` names the
compiler. `PHYSARUM_JAX_BUILD` lists the instruction sets to build for, with commas between. The
default, "native", is the widest that this CPU has, and "all" makes an install for any CPU.
"""

import ctypes
import hashlib
import importlib.util
import json
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import sys_tags

KERNEL = Path("physarum_jax/kernel")
COMMON = "-std=c++17 -O2 -fpeel-loops -ffp-contract=fast -fno-math-errno -fno-strict-aliasing"
# A loop that the compiler vectorizes loses its fused multiply-adds, so an instance that is solved
# alone would round differently from the same one in a batch.
NO_LOOP_VECTORS = "-fno-tree-vectorize -ftree-slp-vectorize"
# A large dense instance is always alone, so its loops over the edges may be vectorized.
ALONE = {"run_lone_dense.cc": "-ftree-vectorize -fno-trapping-math -O3"}
SHARED = "-Isrc -fPIC -pthread -fvisibility=hidden"
X86 = {"avx2": "-mavx2 -mfma", "avx512": "-mavx512f -mavx512dq -mavx512vl -mfma"}
MOST_JOBS = 8  # each takes about half a gigabyte


class BuildError(Exception):
    pass


def _compile(folder: Path, flags: str, *arguments: str) -> None:
    compiler = shlex.split(os.environ.get("CXX") or "c++")
    if shutil.which(compiler[0]) is None:
        raise BuildError(f"no C++ compiler ({compiler[0]}) was found at install time")
    command = [*compiler, *f"{COMMON} {NO_LOOP_VECTORS} {SHARED} {flags}".split(), *arguments]
    command += shlex.split(os.environ.get("CXXFLAGS", ""))
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        errors = [line for line in done.stderr.splitlines() if "error" in line]
        (folder / "build.log").write_text(done.stderr, encoding="utf-8")
        raise BuildError(f"{compiler[0]} failed at install time: {(errors or [done.stderr])[0]}")


def _instruction_sets(folder: Path) -> dict[str, str]:
    known = {"baseline": ""} | (X86 if platform.machine() == "x86_64" else {})
    _compile(folder, "-shared", "src/host/probe.cc", "-o", "libprobe.so")
    names = (os.environ.get("PHYSARUM_JAX_BUILD") or "native").split(",")
    names = list(known) if names == ["all"] else names
    if "native" in names:
        level = ctypes.CDLL(str(folder / "libprobe.so")).physarum_cpu_level()
        names[names.index("native")] = list(known)[level]
    if unknown := set(names) - set(known):
        raise BuildError(f"PHYSARUM_JAX_BUILD names {min(unknown)!r}, not one of {list(known)}")
    return {name: flags for name, flags in known.items() if name in names}


def _build_library(folder: Path, name: str, flags: str, headers: Path) -> None:
    sources = [
        str(f) for f in (*folder.glob("src/host/run_*.cc"), folder / "src/laws/operations.cc")
    ]
    units = [
        (source, f"-DPHYSARUM_REAL={real}", *ALONE.get(Path(source).name, "").split())
        for source in sources
        for real in ("double", "float")
    ]
    units.append(("src/host/entry.cc", f"-I{headers}"))
    jobs = min(os.cpu_count() or 1, MOST_JOBS)
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(jobs) as pool:
        objects = [f"{scratch}/{index}.o" for index in range(len(units))]
        list(
            pool.map(lambda unit, o: _compile(folder, flags, "-c", *unit, "-o", o), units, objects)
        )
        _compile(folder, "-shared", *objects, "-o", f"lib{name}.so")


def build(root: Path) -> list[Path]:
    """Compile one library for each instruction set. Returns the build's record, and the files."""
    folder, record = root / KERNEL, {"jaxlib": "", "failure": ""}
    headers = (
        path.read_text(encoding="utf-8") for path in sorted(folder.glob("src/generated/*.h"))
    )
    record["headers"] = hashlib.sha256("".join(headers).encode()).hexdigest()
    for stale in [*folder.glob("lib*.so"), *folder.glob("build.log")]:
        stale.unlink()
    try:
        jaxlib = importlib.util.find_spec("jaxlib")
        if jaxlib is None or jaxlib.origin is None:
            raise BuildError("jaxlib, which holds the XLA headers, was missing at install time")
        record["jaxlib"] = metadata.version("jaxlib")
        for name, flags in _instruction_sets(folder).items():
            _build_library(folder, name, flags, Path(jaxlib.origin).parent / "include")
    except BuildError as error:
        record["failure"] = str(error)
    (folder / "build.json").write_text(json.dumps(record), encoding="utf-8")
    return [folder / "build.json", *folder.glob("lib*.so")]


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        made = build(Path(self.root))
        build_data["artifacts"] += [(KERNEL / file.name).as_posix() for file in made]
        build_data["pure_python"] = False
        # The kernel uses nothing of Python's, so one wheel serves every version.
        platforms = (tag.platform for tag in sys_tags())
        plain = next(name for name in platforms if not name.startswith(("many", "musl")))
        build_data["tag"] = f"py3-none-{plain}"


if __name__ == "__main__":
    print(build(Path(__file__).resolve().parent.parent)[0].read_text(encoding="utf-8"))
