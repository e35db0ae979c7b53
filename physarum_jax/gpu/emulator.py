"""Runs the GPU's source on the host, where src/device/emulator.h stands in for the threads."""

import ctypes
import functools
import os
import shlex
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .nvrtc import CompileError
from .source import ENTRY, HEADERS, Source


def is_wanted() -> bool:
    return os.environ.get("PHYSARUM_JAX_EMULATE_GPU", "") not in ("", "0")


def host_text(source: Source) -> str:
    """The same source, with a function that launches it on a list of arrays."""
    count = len(source.inputs) + len(source.results) + 1
    arguments = "".join(f", (Number*)arrays[{k + 1}]" for k in range(count))
    return (
        f'#include "device/emulator.h"\n{source.text}'
        'extern "C" void physarum_launch(int members, void** arrays) {\n'
        f"  emulator::launch(0, members, {source.shared_bytes},\n"
        f"                   [=] {{ {ENTRY}((const int*)arrays[0]{arguments}); }});\n}}\n"
    )


def build(text: str, target: Path, *flags: str, headers: Path = HEADERS) -> None:
    # Fibers jump between stacks, which the fortified longjmp takes for a fault.
    command = [*shlex.split(os.environ.get("CXX") or "c++"), "-std=c++17", "-U_FORTIFY_SOURCE"]
    command += ["-w", "-pthread", f"-I{headers}", *flags, "-xc++", "-", "-o", str(target)]
    try:
        done = subprocess.run(command, input=text, capture_output=True, text=True, check=False)
    except OSError as error:
        raise CompileError(f"emulating it needs a C++ compiler ({error})") from None
    if done.returncode:
        raise CompileError(f"its source did not compile for the host: {done.stderr[:2000]}")


@functools.lru_cache(maxsize=32)
def launcher(source: Source) -> Callable[..., list[np.ndarray]]:
    with tempfile.TemporaryDirectory() as folder:
        build(host_text(source), Path(folder, "call.so"), "-O1", "-shared", "-fPIC")
        library = ctypes.CDLL(str(Path(folder, "call.so")))

    def launch(members: int, strides: np.ndarray, *inputs: np.ndarray) -> list[np.ndarray]:
        sizes = [size for _, size in source.results] + [max(source.workspace, 1)]
        # As on a GPU, nothing is cleared beforehand.
        results = [np.full((members, size), np.nan, inputs[0].dtype) for size in sizes]
        arrays = [*map(np.ascontiguousarray, (strides, *inputs)), *results]
        addresses = (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))
        library.physarum_launch(members, addresses)
        return results

    return launch
