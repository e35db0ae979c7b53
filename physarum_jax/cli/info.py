"""physarum-jax info"""

import jax

from ..gpu import emulator, nvrtc, trust
from ..host.machine import device_name, versions
from ..kernel import library

_TAKES = (
    "for solve, simulate and convergence_time on a dense A of up to 32 × 512. Sparse matrices, "
    "commodities, other solvers and gradients run as XLA's program"
)


def _on_cuda() -> str:
    try:
        nvrtc.version()
    except nvrtc.CompileError as error:
        return f"XLA's program, because {error}"
    if (verdict := trust.stored()) is None:
        return f"fused GPU kernel, once it passes its trial at the first call, {_TAKES}"
    if verdict.failure:
        return f"XLA's program, and not the fused GPU kernel, because {verdict.failure}"
    return f"fused GPU kernel, which has passed its trial, {_TAKES}"


def command() -> int:
    """Show the device, the versions, and which path a call would get, and why."""
    kernel = library()
    if trust.has_cuda():
        path = _on_cuda()
    elif jax.default_backend() != "cpu":
        path = "pure JAX on diffrax, because the kernels are for CPUs and CUDA devices"
    elif kernel.obstacle:
        path = f"pure JAX on diffrax, because the C++ kernel is unavailable: {kernel.obstacle}"
    else:
        path = (
            f"C++ kernel ({kernel.instruction_set}), the widest build that this CPU and "
            "PHYSARUM_JAX_KERNEL allow. Other solvers and CG run in pure JAX."
        )
    if emulator.is_wanted():
        path += f' With backend="kernel", the fused GPU kernel is emulated, {_TAKES}.'
    for name, value in ({"device": device_name(), "path": path} | versions()).items():
        print(f"{name:<13} {value}")
    return 0
