"""Holds each independent part of a problem to its own scale, around an integration."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .. import precision
from ..batching.inputs import Member
from ..batching.mapping import over_batch, with_fields
from ..dynamics.nonlinear import Nonlinear
from ..energy import SOLVERS, independent_rows, parts
from ..energy.commodities import scaled_by
from ..integrate.plan import Arrival, Goal, Outcome, Plan


def _rescales(plan: Plan, member: Member) -> bool:
    """`solve` integrates the rescaled problem, whose optimum is the caller's in other units."""
    return plan.uneven and plan.goal == Goal.CERTIFY and not isinstance(member.dynamics, Nonlinear)


def _unless_joined(member: Member, function: Callable[[Member], Any], neutral: Any) -> Any:
    """`function` of each member, or `neutral` throughout if the batch plainly has no parts."""

    def each() -> Any:
        return over_batch(function, member)

    def plain() -> Any:
        return jax.tree.map(lambda a: jnp.full(a.shape, neutral, a.dtype), jax.eval_shape(each))

    return jax.lax.cond(parts.has_full_columns(member.A), plain, each)


@jax.jit
def is_uneven(member: Member) -> Bool[Array, "*batch"]:
    return _unless_joined(member, lambda one: parts.scales_of(one).parts > 1, False)


def prepared(plan: Plan, member: Member) -> tuple[Member, parts.Scales | None]:
    """The batch to integrate, and the scales that `restored` takes out again."""
    if member.directed:
        allowed = over_batch(parts.signs_allow, member)
        member = with_fields(member, admissible=member.admissible * allowed)
    if not plan.uneven:
        return member, None
    if not _rescales(plan, member):

        def is_consistent(one: Member) -> Bool[Array, ""]:
            b = scaled_by(parts.scales_of(one).row_flow, one.b)
            return independent_rows(one.A, b, SOLVERS[plan.method.linear_solver]).consistent

        consistent = _unless_joined(member, is_consistent, True)
        return with_fields(member, admissible=member.admissible * consistent), None
    scales = _unless_joined(member, parts.scales_of, 1)
    # The parts share the gap. Their scales are equal only to within a small factor.
    share = jnp.where(scales.parts > 1, 1 / (4 * scales.parts), 1)
    defaults = precision.current()

    def finer(values: Array, share: Array, least: float) -> Array:
        return jnp.maximum(values * share, jnp.minimum(values, least))

    scaled = with_fields(
        member,
        b=member.b * (scales.row_flow[..., None] if member.commodities else scales.row_flow),
        c=member.c * scales.edge_cost,
        x0=None if member.x0 is None else member.x0 * scales.edge_flow,
        gaps=finer(member.gaps, share[..., None], 0.05 * defaults.gap),
        floor=finer(member.floor, share, 0.005 * defaults.gap / member.m),
    )
    return scaled, scales


def restored(member: Member, outcome: Outcome, scales: parts.Scales | None) -> Outcome:
    if scales is None:
        return outcome
    x, potential, slope = outcome.found
    cost = scales.row_cost[..., None] if member.commodities else scales.row_cost
    return outcome._replace(found=Arrival(x / scales.edge_flow, potential / cost, slope))
