"""Compiles for GPUs that are not there, and counts launches, host waits and memory.

It needs the CUDA packages, so run it through scripts/gpu-counts. Arguments pick the rows to print,
such as `A100 float64 solve fused`, and a number sets the rows of A. CPU_MICROSECONDS is the time of
`solve` for one instance on one core, against which the fused kernel's estimate is set. Sizes
other than 8 × 32 get an estimate only if it is given.
"""

import os

os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"

import contextlib
import itertools
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import hlo
import jax
import jax.numpy as jnp
import sass
from jax.experimental import topologies

import physarum_jax as pj
from physarum_jax.gpu import launch, nvrtc
from physarum_jax.integrate import devices
from physarum_jax.integrate.stepping import ROUND

BATCH = 65_536
FREE = 0.75  # the share of a GPU's memory that JAX takes


class Gpu(NamedTuple):
    capability: int
    cores: int
    fpus_per_core: int
    clock_rate_ghz: float
    memory: int
    bandwidth: int
    l2_cache: int
    shared_memory: int
    double_units: int
    most_blocks: int

    def device(self, name: str) -> Any:
        description = f"""
        platform_name: "CUDA"
        device_description_str: "NVIDIA {name}"
        dnn_version_info {{ major: 9 }}
        gpu_device_info {{
          cuda_compute_capability {{ major: {self.capability // 10} minor: {self.capability % 10} }}
          core_count: {self.cores}  fpus_per_core: {self.fpus_per_core}
          clock_rate_ghz: {self.clock_rate_ghz}
          device_memory_size: {self.memory}  memory_bandwidth: {self.bandwidth}
          l2_cache_size: {self.l2_cache}  shared_memory_per_block: 49152
          shared_memory_per_core: {self.shared_memory}
          shared_memory_per_block_optin: {self.shared_memory - 1024}
          threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
          registers_per_block_limit: 65536  registers_per_core_limit: 65536
          block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
        }}"""
        absent = topologies.get_topology_desc(
            platform="cuda", target_config=description, topology="1x1x1"
        )
        return absent.devices[0]


# From NVIDIA's data sheets. The first two are the SXM cards with 80 GB.
GPUS = {
    "A100": Gpu(80, 108, 64, 1.41, 80 * 2**30, 2039 * 10**9, 40 * 2**20, 164 * 2**10, 32, 32),
    "H100": Gpu(90, 132, 128, 1.98, 80 * 2**30, 3352 * 10**9, 50 * 2**20, 228 * 2**10, 64, 32),
    "T4": Gpu(75, 40, 64, 1.59, 16 * 2**30, 320 * 10**9, 4 * 2**20, 64 * 2**10, 2, 16),
}


def _path(problem: pj.Problem, a: Any, **how: str) -> Any:
    return pj.simulate(problem, pj.NonUniform(a), jnp.linspace(1, 20, 4), **how)


CALLS: dict[str, Callable[..., Any]] = {
    "solve": lambda problem, a, **how: pj.solve(problem, pj.NonUniform(a), **how),
    "simulate": _path,
    "convergence_time": lambda p, a, **how: pj.convergence_time(p, pj.NonUniform(a), [1e-3], **how),
    "gradient": lambda p, a, **how: jax.grad(lambda a: _path(p, a, **how).x[:, -1, 0].sum())(a),
}


@contextlib.contextmanager
def planning_for(gpu: Gpu, shapes: list[tuple[int, int]]) -> Iterator[None]:
    """The engine asks these questions of its device. `shapes` collects the chunks it chose."""
    choose = devices.chunk_shape

    def noted(*arguments: Any) -> tuple[int, int]:
        assert arguments[-1] == int(FREE * gpu.memory), "this plan is not the GPU's"
        shapes.append(choose(*arguments))
        return shapes[-1]

    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(devices, "free_memory", lambda _: int(FREE * gpu.memory)),
        mock.patch.object(devices, "chunk_shape", noted),
        mock.patch("physarum_jax.engine.planning.platform_of", lambda _: "gpu"),
        mock.patch.object(launch, "most_shared", lambda: gpu.shared_memory - 1024),
    ):
        yield


def compiled_for(name: str, precision: str, call: str, n: int, backend: str) -> tuple[Any, ...]:
    gpu, m, shapes = GPUS[name], 4 * n, []
    place = jax.sharding.SingleDeviceSharding(gpu.device(name))
    batch = BATCH // 16 if call == "gradient" else BATCH
    inputs = [
        jax.ShapeDtypeStruct((batch, *shape), precision, sharding=place)
        for shape in ((n, m), (n,), (m,), (m,))
    ]
    jax.clear_caches()
    with jax.enable_x64(precision == "float64"), planning_for(gpu, shapes):
        run = jax.jit(lambda A, b, c, a: CALLS[call](pj.Problem(A, b, c), a, backend=backend))
        return run.lower(*inputs).compile(), batch, shapes


def report_xla(name: str, precision: str, call: str, n: int) -> None:
    (compiled, batch, shapes), m = compiled_for(name, precision, call, n, "jax"), 4 * n
    memory = compiled.memory_analysis()
    peak = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    print(
        f"{name} {precision} {call}, {batch:,} at {n} × {m}: chunks of {shapes[0][0]:,}, "
        f"{shapes[0][1]:,} step together, peak {peak / 1e9:.2f} GB"
    )
    if folder := os.environ.get("HLO_FOLDER"):
        with open(f"{folder}/{name}-{precision}-{call}.hlo", "w", encoding="utf-8") as file:
            file.write(compiled.as_text())
    for label, step, around in hlo.Program(compiled.as_text()).rounds():
        print(
            f"  {label:<28} a step: {step.launches:>4} launches, {step.waits} waits, "
            f"{step.conditionals} conditionals, {step.bytes / shapes[0][1] / 1e3:.0f} KB a member; "
            f"around each {ROUND}: {around.launches} launches, {around.waits} waits",
            flush=True,
        )


def report_fused(name: str, precision: str, call: str, n: int) -> None:
    if call == "gradient":
        return
    with mock.patch.object(launch, "_launched", wraps=launch._launched) as launched:
        text = compiled_for(name, precision, call, n, "kernel")[0].as_text()
    gpu, source = GPUS[name], launched.call_args.args[0]
    entry = text[text.index("\nENTRY") :]
    launches = text.count(f'custom_call_target="{launch.TARGET}"')
    assert launches == entry.count(f'custom_call_target="{launch.TARGET}"'), "it is inside a loop"
    kernel = sass.assembled(nvrtc.ptx_of(source.text, "-lineinfo"), gpu.capability)
    reserved = 1024 * (gpu.capability >= 80)  # of shared memory, for each block
    by_registers = 4 * (16384 // (-(-kernel.registers // 8) * 256))
    warps = min(
        gpu.most_blocks, by_registers, gpu.shared_memory // (source.shared_bytes + reserved)
    )
    print(
        f"{name} {precision} {call}, fused at {n} × {4 * n}: {launches} launch, outside any loop; "
        f"{kernel.registers} registers, {source.shared_bytes / 1024:.1f} KB shared, "
        f"{kernel.spilled} bytes spilled, {warps} warps resident on a multiprocessor",
        flush=True,
    )
    if (call, precision) == ("solve", "float64") and (n == 8 or "CPU_MICROSECONDS" in os.environ):
        others = hlo.Program(text).around_the_kernel()
        estimate(gpu, *sass.costs(kernel.listing, n), warps, n, others)


def estimate(
    gpu: Gpu, step: sass.Cost, rest: sass.Cost, warps: int, n: int, others: hlo.Count
) -> None:
    """`others` counts what XLA runs before and after the kernel, such as the certificate."""
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        problem = pj.random.gaussian(jax.random.key(0), n, 4 * n, batch=1024)
        a = pj.random.reactivities(jax.random.key(1), 4 * n, batch=1024)
        steps = CALLS["solve"](problem, a, backend="jax").steps
    each = sass.cycles(rest.plus(step, float(steps.mean())), warps, gpu.double_units) / gpu.cores
    slowest = rest.plus(step, float(steps.max())).cycles  # it may start last
    print(f"  a step: {step}\n  the rest: {rest}\n  {steps.mean():.1f} steps; around it: {others}")
    for batch in (4096, BATCH):
        kernel = (batch * each + slowest) / gpu.clock_rate_ghz / 1e3
        around = (
            5 * (others.launches + others.waits)
            + others.bytes * batch / BATCH / gpu.bandwidth * 1e6
        )
        cores = float(os.environ.get("CPU_MICROSECONDS", "12.4")) * batch / (kernel + around)
        print(f"  estimate for {batch:,}: {kernel:,.0f} + {around:,.0f} µs, or {cores:.0f} cores")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "physarum-jax is computing in float32")
    rows = [int(word) for word in sys.argv[1:] if word.isdecimal()] or [8]
    reports = {"fused": report_fused, "xla": report_xla}
    choices = reports, GPUS, ("float64", "float32"), CALLS
    axes = [[k for k in axis if k in sys.argv] or axis for axis in choices]
    for way, *case in itertools.product(*axes, rows):
        reports[way](*case)
