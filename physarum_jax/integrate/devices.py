"""Spreads a batch over cores and devices, in chunks that fit their memory."""

import math
import queue
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import precision
from ..batching.inputs import Member
from ..batching.mapping import over_batch, take
from ..energy.choice import CircuitKind, platform_of
from ..energy.stars import stars_of
from ..host.machine import cores
from .path import lyapunov_along
from .plan import Outcome, Plan
from .rounds import run_chunk

_CPU_BUDGET = 2**27  # bytes of working arrays in one chunk
_CPU_CACHE = 2**20  # bytes that the members stepping together should stay within
_GPU_BUSY = 2**28  # bytes stepping together, below which launches cost more than idle members do
_ROUNDS_OF_MEMBERS = 16  # a chunk holds this many times the members that step together


def _floor_power(number: float) -> int:
    return 2 ** int(math.log2(max(number, 1)))


def chunk_shape(plan: Plan, member: Member, workers: int, memory: int | None) -> tuple[int, int]:
    """The members in a chunk, and how many step together. Powers of two, so few shapes compile.

    Args:
        plan: How to integrate.
        member: The whole batch.
        workers: The loops that share it.
        memory: An accelerator's free bytes; `None` for a CPU.
    """
    n, m = member.A.shape[-2:]
    kind, solver = plan.method.kind, plan.method.linear_solver
    matrix = 4 * n * m + 4 * n * n if solver == "cholesky" else 0
    if kind == CircuitKind.BASIS:
        matrix = 8 * n * (m + n)
    elif kind == CircuitKind.MESH:
        matrix = 32 * stars_of(member.A.pattern).star.size  # type: ignore[union-attr]
    if member.commodities:
        width = member.b.shape[-1] if plan.method.iterative else max(member.b.shape[-1], m)
        matrix += width * (8 * (n + m) + (matrix // 4 if kind == CircuitKind.MESH else 0))
    entries = jax.tree.leaves(member.A)[0].shape[-member.core_ranks()[0] :]
    saves = m * (2 * member.save_times.shape[-1] + 8 * member.gaps.shape[-1])
    footprint = (matrix + 3 * math.prod(entries) + 40 * m + saves) * precision.dtype().itemsize
    share = math.ceil(math.prod(member.batch_shape) / workers)
    size = min(
        _floor_power(2 * share - 1), _floor_power((memory or 2 * _CPU_BUDGET) / 2 / footprint)
    )
    if memory is not None:
        return size, max(size // 4, min(size, _floor_power(_GPU_BUSY / footprint)))
    # The host's sparse solver takes one member at a time anyway.
    on_host = solver == "sparse" and kind in (CircuitKind.FLOORED, CircuitKind.PLAIN)
    width = 1 if on_host else min(32, _floor_power(_CPU_CACHE / footprint))
    return min(size, width * _ROUNDS_OF_MEMBERS), min(size, width)


def free_memory(device: Any) -> int | None:
    if device.platform == "cpu":
        return None
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", 2**32) - stats.get("bytes_in_use", 0)


def _assemble(chunks: Any, shape: tuple[int, ...]) -> Any:
    """From leaves of shape (chunks, size, ...) to the batch's shape."""

    def cut(a: Any) -> Any:
        rows = a.reshape(a.shape[0] * a.shape[1], *a.shape[2:])
        return rows[: math.prod(shape)].reshape(shape + a.shape[2:])

    return jax.tree.map(cut, chunks)


def run_traced(plan: Plan, member: Member) -> Outcome:
    """Inside the caller's own transformation: one chunk after another, where the caller runs."""
    total = math.prod(member.batch_shape)
    size, width = chunk_shape(plan, member, 1, free_memory(jax.local_devices()[0]))

    def one(start: Any) -> Outcome:
        indices = jnp.minimum(start + jnp.arange(size), total - 1)
        return run_chunk(plan, take(member, indices), width, total - start)

    return _assemble(jax.lax.map(one, jnp.arange(0, total, size)), member.batch_shape)


_take = jax.jit(take)
_run_chunk = eqx.filter_jit(run_chunk)


def run_on_devices(
    plan: Plan, member: Member, run: Callable | None = None, most: int = 2**31
) -> Outcome:
    """Each device, or each core of a lone CPU device, runs its own loop and takes the next chunk.

    A loop sharded across devices would make them wait for each other at every step. `run` takes the
    place of `run_chunk`, on chunks of at most `most` members.
    """
    total = math.prod(member.batch_shape)
    devices = jax.local_devices(backend=platform_of(member))
    memory = free_memory(devices[0])
    if memory is None and len(devices) == 1:
        devices = devices * cores()
    size, width = chunk_shape(plan, member, len(devices), memory)
    size = min(size, _floor_power(most))
    idle: queue.SimpleQueue = queue.SimpleQueue()
    for device in devices:
        idle.put(device)
    x64 = precision.dtype() == np.float64

    def one(start: int) -> Outcome:
        device = idle.get()
        try:
            with jax.enable_x64(x64):  # the setting is local to a thread
                indices = np.minimum(np.arange(start, start + size, dtype=np.int32), total - 1)
                chunk, count = jax.device_put(
                    (_take(member, indices), np.int32(total - start)), device
                )
                return jax.device_get((run or _run_chunk)(plan, chunk, width, count))
        finally:
            idle.put(device)

    pool = ThreadPoolExecutor(len(devices))
    try:
        chunks = list(pool.map(one, range(0, total, size)))
    finally:
        pool.shutdown(cancel_futures=True)
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *chunks)
    return jax.device_put(_assemble(stacked, member.batch_shape))


def lyapunov_in_chunks(plan: Plan, member: Member, u: Any) -> Any:
    """L and dL/dt along every path. All at once, the factorizations would not fit in memory."""
    shape, (k, m) = member.batch_shape, u.shape[-2:]
    paths, total = u.reshape(-1, k, m), math.prod(shape)
    width = max(chunk_shape(plan, member, 1, free_memory(jax.local_devices()[0]))[0] // k, 1)

    def one(start: Any) -> Any:
        indices = jnp.minimum(start + jnp.arange(width), total - 1)
        return over_batch(
            lambda *a: lyapunov_along(plan, *a), take(member, indices), paths[indices]
        )

    return _assemble(jax.lax.map(one, jnp.arange(0, total, width)), shape)
