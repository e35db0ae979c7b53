"""Compiles CUDA source to PTX with NVRTC, which needs no GPU, no driver and no toolkit."""

import ctypes
import functools
import re

from .source import HEADERS


class CompileError(Exception):
    """Says why there is no program, in words that follow "because"."""


@functools.cache
def _library() -> ctypes.CDLL:
    try:
        from cuda.pathfinder import load_nvidia_dynamic_lib

        return ctypes.CDLL(load_nvidia_dynamic_lib("nvrtc").abs_path)
    except (ImportError, OSError, RuntimeError):
        raise CompileError(
            'NVRTC is missing. In the project\'s folder, run: pip install ".[cuda]"'
        ) from None


def version() -> tuple[int, int]:
    major, minor = ctypes.c_int(), ctypes.c_int()
    _library().nvrtcVersion(ctypes.byref(major), ctypes.byref(minor))
    return major.value, minor.value


@functools.lru_cache(maxsize=32)
def ptx_of(text: str, *more_flags: str) -> str:
    """For the oldest GPUs that are served. The driver compiles that on for any later one."""
    library, program = _library(), ctypes.c_void_p()
    oldest = 75 if version()[0] >= 13 else 70
    flags = [f"-arch=compute_{oldest}", "-std=c++17", "-default-device", f"-I{HEADERS}"]
    flags += more_flags
    options = (ctypes.c_char_p * len(flags))(*(flag.encode() for flag in flags))

    def fetched(what: str) -> str:
        size = ctypes.c_size_t()
        getattr(library, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        getattr(library, f"nvrtcGet{what}")(program, buffer)
        return buffer.value.decode()

    if library.nvrtcCreateProgram(ctypes.byref(program), text.encode(), b"call.cu", 0, None, None):
        raise CompileError("NVRTC could not start")
    try:
        if library.nvrtcCompileProgram(program, len(flags), options):
            raise CompileError(f"NVRTC failed: {fetched('ProgramLog')[:2000]}")
        # A driver refuses PTX of a later version than its own, and NVRTC is often the newer of the
        # two. The kernel uses nothing that CUDA 12.0, the oldest that JAX runs on, does not have.
        return re.sub(r"(?m)^\.version .*", ".version 8.0", fetched("PTX"))
    finally:
        library.nvrtcDestroyProgram(ctypes.byref(program))
