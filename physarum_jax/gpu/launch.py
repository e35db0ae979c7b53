"""Whether the fused kernel can take a call, and its launch."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from ..batching.inputs import Member
from ..batching.mapping import over_batch
from ..integrate.plan import Outcome, Plan
from ..kernel import call, law_of
from ..kernel.records import Task
from ..problems.sparse import SparseMatrix
from ..status import Status
from . import emulator, nvrtc
from .nvrtc import CompileError
from .source import ENTRY, WARP, Source, source_of

TARGET = "__gpu$xla.gpu.ptx"  # XLA passes it the operands, and then the results
_MOST_COLUMNS = 512
_LEAST_SHARED = 2**16  # bytes that a block may have on every GPU that is served
_MOST_WORKSPACE = 2**30  # bytes in one launch


def misfit(plan: Plan, member: Member) -> str | None:
    """Why the kernel is not meant for this call, if it is not."""
    n, m = member.A.shape[-2:]
    if plan.solver is not None or plan.method.linear_solver != "cholesky":
        return "it runs only the Rosenbrock method, with Cholesky factors"
    if isinstance(member.A, SparseMatrix) or member.commodities:
        return "it takes only a dense, real A with one flow"
    if not 1 <= n <= WARP or m > _MOST_COLUMNS:
        return f"it takes 1 to {WARP} rows and up to {_MOST_COLUMNS} columns"
    law = law_of(member, plan.goal)
    return f"the dynamics uses {law}, which it lacks" if isinstance(law, str) else None


def most_shared() -> int:
    """The bytes of shared memory that a block may have."""
    devices = jax.local_devices()
    return min(
        getattr(device, "shared_memory_per_block_optin", _LEAST_SHARED) for device in devices
    )


def step_budget(member: Member) -> int:
    """A launch cannot be interrupted, so a member that needs more steps is handed on."""
    n, m = member.A.shape[-2:]
    return min(max(2**23 // (n * m), 2**11), 2**15)


def prepared(plan: Plan, member: Member, emulated: bool) -> Source:
    """The source for this call, compiled. Raises `CompileError` if it cannot be run."""
    found: list[Source] = []

    def describe(one: Member) -> None:
        options = call.options_of(plan, one, Task.INTEGRATE)._replace(threads=0, most_alone=0)
        options = options._replace(max_steps=min(options.max_steps, step_budget(one)))
        inputs = {name: a.size for name, a in call.operands_of(plan, one).items() if a.size}
        law: Any = law_of(one, plan.goal)
        shapes = call.result_shapes(plan, one)
        found.append(source_of(plan, options, law, inputs, shapes, most_shared()))

    jax.eval_shape(functools.partial(over_batch, describe), member)
    (source,), real = found, member.c.dtype
    if source.workspace * real.itemsize > 2 * most_shared():
        needed = source.shared_bytes + source.workspace * real.itemsize
        raise CompileError(
            f"a member of this call needs {needed // 1024} KB of working memory, and this GPU has "
            f"too little shared memory for that ({most_shared() // 1024} KB)"
        )
    _ = emulator.launcher(source) if emulated else nvrtc.ptx_of(source.text)
    return source


def _launched(
    source: Source, emulated: bool, *inputs: Float[Array, "#members size"]
) -> list[Array]:
    members, real = max(map(len, inputs)), inputs[0].dtype
    most = _MOST_WORKSPACE // (real.itemsize * max(source.workspace, 1))
    if members > most:
        parts = [
            _launched(
                source, emulated, *(a[start : start + most] if len(a) > 1 else a for a in inputs)
            )
            for start in range(0, members, most)
        ]
        return [jnp.concatenate(part) for part in zip(*parts, strict=True)]
    strides = np.array([array.shape[1] * (len(array) > 1) for array in inputs], np.int32)
    sizes = [size for _, size in source.results] + [max(source.workspace, 1)]
    results = [jax.ShapeDtypeStruct((members, size), real) for size in sizes]
    if emulated:
        launch = functools.partial(emulator.launcher(source), members)
        return list(jax.pure_callback(launch, results, strides, *inputs))[:-1]
    shape = {
        "grid_x": members,
        "grid_y": 1,
        "grid_z": 1,
        "block_x": WARP,
        "block_y": 1,
        "block_z": 1,
    }
    shape["shared_mem_bytes"] = source.shared_bytes
    kernel = {"name": ENTRY, "kernel_type": "ptx", "kernel_data": nvrtc.ptx_of(source.text)}
    numbers = {name: np.int32(value) for name, value in shape.items()}
    return list(jax.ffi.ffi_call(TARGET, results)(strides, *inputs, **kernel, **numbers))[:-1]


def integrate(source: Source, emulated: bool, plan: Plan, member: Member) -> Outcome:
    """For a batch. Under any `vmap` it is still one launch and what members share is not copied."""

    @custom_vmap
    def launch(*inputs: Array) -> list[Array]:
        return list(_launched(source, emulated, *inputs))

    @launch.def_vmap
    def _(size: int, batched: list[bool], *inputs: Array) -> tuple[list[Array], list[bool]]:
        inner = max(array.shape[-2] for array in inputs)
        flat = [
            jnp.broadcast_to(a, (size, inner, a.shape[-1])).reshape(size * inner, -1)
            if is_batched or a.shape[-2] > 1
            else a
            for a, is_batched in zip(inputs, batched, strict=True)
        ]
        results = [array.reshape(size, inner, -1) for array in launch(*flat)]
        return results, [True] * len(results)

    def one(member: Member) -> Outcome:
        arrays, shapes = call.operands_of(plan, member), call.result_shapes(plan, member)
        found = launch(*(arrays[name].reshape(1, -1) for name, _ in source.inputs))
        pairs = zip(shapes.items(), found, strict=True)
        outcome = call.outcome_of(
            plan, {name: array.reshape(shape) for (name, shape), array in pairs}
        )
        cut_short = (outcome.status == Status.MAX_STEPS) & (step_budget(member) < plan.max_steps)
        return outcome._replace(
            status=jnp.where(cut_short, jnp.int32(Status.UNRESOLVED), outcome.status)
        )

    return over_batch(one, member)
