"""A chunk of members on one device, in rounds between which the finished ones leave."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..batching.inputs import Member
from ..batching.mapping import over_batch, take
from ..status import RUNNING, Status
from . import loop
from .path import trace
from .plan import Goal, Outcome, Plan


def run_chunk(plan: Plan, chunk: Member, width: int, count: Int[Array, ""]) -> Outcome:
    """Integrate the first `count` members of a chunk, `width` at a time; the rest are padding.

    On a GPU the host waits once in each round, to learn whether another is needed.
    """
    (size,) = chunk.batch_shape
    if plan.goal == Goal.TRACE:

        def group(indices: Array) -> Outcome:
            return over_batch(lambda member: trace(plan, member), take(chunk, indices))

        groups = jax.lax.map(group, jnp.arange(size).reshape(-1, width))
        return jax.tree.map(lambda a: a.reshape(size, *a.shape[2:]), groups)

    systems, progress = over_batch(lambda member: loop.begin(plan, member), chunk)
    status = jnp.where(jnp.arange(size) < count, progress.monitor.status, Status.INVALID)
    progress = progress._replace(monitor=progress.monitor._replace(status=status.astype(jnp.int32)))

    def play_round(progress: loop.Progress) -> loop.Progress:
        slots = jnp.argsort(progress.monitor.status != RUNNING, stable=True)[:width]
        playing = jax.tree.map(lambda a: a[slots], (systems, progress))
        played = over_batch(functools.partial(loop.advance, plan), take(chunk, slots), *playing)
        return jax.tree.map(lambda a, new: a.at[slots].set(new), progress, played)

    progress = jax.lax.while_loop(
        lambda p: (p.monitor.status == RUNNING).any(), play_round, progress
    )
    return over_batch(lambda *state: loop.conclude(plan, *state), chunk, systems, progress)
