"""Finds the build of the kernel that suits this CPU, and registers it with XLA."""

import ctypes
import os
import threading
from pathlib import Path
from typing import NamedTuple

import jax

TARGET = "physarum_kernel"
_LEVELS = ("baseline", "avx2", "avx512")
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
        return Library(obstacle="PHYSARUM_JAX_KERNEL is off")
    if wanted not in _LEVELS:
        raise ValueError(f"PHYSARUM_JAX_KERNEL is {wanted!r}, but must be off or one of {_LEVELS}.")
    built = {name: path for name in _LEVELS if (path := folder / f"lib{name}.so").exists()}
    if "baseline" not in built:
        log = folder / "build.log"
        reason = log.read_text(encoding="utf-8").strip() if log.exists() else ""
        return Library(obstacle=f"{reason or 'it was not built'}; reinstall with a C++17 compiler")
    try:
        level = min(ctypes.CDLL(str(built["baseline"])).physarum_cpu_level(), _LEVELS.index(wanted))
        name = [name for name in _LEVELS[: level + 1] if name in built][-1]
        handle = ctypes.CDLL(str(built[name]))
        jax.devices("cpu")  # with the backend up, a refusal by XLA is raised here and not later
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handle.physarum_run), platform="cpu")
    except (OSError, RuntimeError) as error:
        return Library(obstacle=f"it could not be loaded: {error}")
    return Library(name, handle)
