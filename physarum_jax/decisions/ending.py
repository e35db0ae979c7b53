"""When a run stops, with which status, and whether it is then run again."""

import jax.numpy as jnp

from ..status import RUNNING, Status
from .signature import Count, Edges, Real, Truth, decision
from .step_size import SETTLE, StepControl, Verdict


@decision
def at_goal(status: Count, arrived: Truth, unreachable: Truth) -> Count:
    found = jnp.where(arrived, Status.SUCCESS, jnp.where(unreachable, Status.INFEASIBLE, RUNNING))
    return jnp.where(status == RUNNING, found, status).astype(jnp.int32)


@decision
def at_limit(
    status: Count, control: StepControl, t: Real, end: Real, doubt: Count, max_steps: Count
) -> Count:
    """A run that is STALLED here still needs its `cause_of_stall`."""
    too_short = control.h <= 4 * jnp.finfo(t.dtype).eps * t + 1e-30
    found = jnp.where(control.tried < max_steps, RUNNING, Status.MAX_STEPS)
    found = jnp.where(too_short, Status.STALLED, found)
    found = jnp.where((t >= end) & (doubt < SETTLE), Status.MAX_TIME, found)
    found = jnp.where(control.last == Verdict.UNRESOLVED, Status.UNRESOLVED, found)
    return jnp.where(status == RUNNING, found, status).astype(jnp.int32)


@decision
def cause_of_stall(status: Count, control: StepControl, rate: Edges) -> Count:
    plunging = jnp.max(-rate) > jnp.maximum(1e-4 / control.h, 1e3)
    other = jnp.where(
        control.last == Verdict.NOT_FINITE, Status.LINEAR_SOLVE_FAILED, Status.STALLED
    )
    cause = jnp.where(plunging, Status.EXTINCT, other)
    return jnp.where(status == Status.STALLED, cause, status).astype(jnp.int32)


@decision
def runs_again(status: Count, carried: bool) -> Truth:
    """From the start, with exact potentials if they were carried and else with an exact circuit."""
    if not carried:
        return (status == Status.UNRESOLVED) | (status == Status.LINEAR_SOLVE_FAILED)
    return (status != Status.SUCCESS) & (status != Status.INFEASIBLE) & (status != Status.INVALID)
