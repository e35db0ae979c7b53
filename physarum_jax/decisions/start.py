"""Whether an instance may run, the scale of its flow, its first state and its first step."""

from typing import NamedTuple

import jax.numpy as jnp

from ..status import RUNNING, Status
from .signature import Count, Edges, Real, Truth, decision


class Scale(NamedTuple):
    unit: Real  # of flow
    log_unit: Real


class Start(NamedTuple):
    h: Real
    status: Count


@decision
def scale_of(flow: Edges, idle: Truth) -> Scale:
    """From the flow at x = 1. An instance is idle if b = 0."""
    unit = jnp.where(idle, 1, jnp.max(jnp.abs(flow)))
    return Scale(unit, jnp.log(unit))


@decision
def admission(c: Edges, x0: Edges, finite: Truth, feasible: Truth) -> Count:
    """RUNNING, unless the input itself settles the status. `finite` is said of A and b."""
    valid = finite & jnp.all((c > 0) & jnp.isfinite(c) & (x0 > 0) & jnp.isfinite(x0))
    return jnp.where(valid, jnp.where(feasible, RUNNING, Status.INFEASIBLE), Status.INVALID)


@decision
def first_state(x0: Edges, flow: Edges, scale: Scale, given: bool, carried: bool) -> Edges:
    """ln x. With no x0, all capacities start at the scale of the flow.

    Carried steps start near the flow at x = 1 itself, which saves them the first few.
    """
    if given:
        return jnp.log(x0)
    if not carried:
        return jnp.full_like(x0, scale.log_unit)
    spare = 0.1 * jnp.mean(jnp.abs(flow))
    return jnp.log(jnp.abs(flow) + jnp.where(spare > 0, spare, scale.unit))


@decision
def first_step(
    rate: Edges, stress: Edges, tolerance: Real, factor: Real, resolved: Truth, admitted: Count
) -> Start:
    status = jnp.where(jnp.all(jnp.isfinite(rate)), RUNNING, Status.INVALID)
    status = jnp.where(jnp.all(jnp.isfinite(stress)), status, Status.LINEAR_SOLVE_FAILED)
    status = jnp.where(resolved, status, Status.UNRESOLVED)
    h = factor * jnp.fmin(jnp.sqrt(jnp.sqrt(tolerance)) / jnp.max(jnp.abs(rate)), 1)
    return Start(h, jnp.where(admitted == RUNNING, status, admitted))
