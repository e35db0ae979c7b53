"""Costs of any sign on a directed problem: solved with a shift, and certified without it.

On Af = b the costs c and c - Aᵀy have the same optima, and objectives that differ by bᵀy.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import precision
from ..batching.inputs import Member
from ..batching.mapping import where_members, with_fields
from ..decisions.certificate import ratio
from ..results import Solution
from ..status import Status
from .shifts import Shift, Solver, drops, shift_of, shifted_costs, sizes_of, wants_shift

_FIRST_SHARE = 1 / 16  # of the gap, for the shifted problem, whose objective is larger
_ROUNDS = 4


def _judged(member: Member, shift: Shift, found: Solution) -> tuple[Solution, Array]:
    """For the caller's costs. Also gives the scale of the gap, over the shifted objective.

    The gap is relative to Σ|c||f|, or where that is less, to the cost of the largest flow on the
    cheapest edge that is not free. So it has a meaning when the optimum is zero.
    """
    c, flow, sizes = member.c, found.flow, jnp.abs(found.flow)
    cheapest = jnp.min(jnp.where(c == 0, sizes_of(c)[1], jnp.abs(c)), -1)
    scale = jnp.maximum(jnp.sum(jnp.abs(c) * sizes, -1), cheapest * sizes.max(-1))
    raised = jnp.maximum(shift.least - (c - drops(member, shift.y)), 0)
    bound = found.lower_bound + jnp.sum(member.b * shift.y, -1) - jnp.sum(raised * sizes, -1)
    objective = jnp.sum(c * flow, -1)
    gap = ratio(objective - bound, scale)
    error = jnp.maximum(jnp.abs(gap), ratio(jnp.abs(found.objective - found.lower_bound), scale))
    # A flow that runs slightly backwards can buy much, through an edge that the optimum avoids.
    slack = jnp.abs(c - drops(member, shift.y + found.potential))
    bought = ratio(jnp.sum(jnp.maximum(-flow, 0) * slack, -1), scale)
    unbounded = shift.unbounded & found.converged
    holds = found.converged & ~unbounded & (jnp.maximum(error, bought) <= member.gaps[..., 0])
    status = jnp.where(found.converged & ~holds, Status.STALLED, found.status)
    fields = {
        "potential": found.potential + shift.y,
        "objective": jnp.where(unbounded, -jnp.inf, objective),
        "lower_bound": jnp.where(shift.unbounded, -jnp.inf, bound),
        "gap": jnp.where(shift.unbounded, jnp.nan, gap),
        "converged": holds,
        "status": jnp.where(unbounded, Status.UNBOUNDED, status).astype(jnp.int32),
    }
    own = Solution(**(vars(found) | fields))
    return where_members(shift.needed, own, found), ratio(scale, found.objective)


def solved_with_shift(
    member: Member, solved: Solver, for_cycles: Solver | None, always: bool
) -> tuple[Solution, Shift]:
    """Nothing here is differentiated. Only members that want a shift get one, unless `always`."""
    shift, shape = shift_of(member, wants_shift(member.c) | always, for_cycles), member.batch_shape
    positive = (member.c > 0).all(-1)

    def attempt(state: tuple) -> tuple:
        rounds, going, shift, best, best_shift = state
        finer = jnp.maximum(_FIRST_SHARE * member.gaps, precision.current().smallest_gap)
        gaps = jnp.where(shift.needed[..., None], finer, member.gaps)
        c, admissible = shifted_costs(member, shift), member.admissible * going
        found = solved(with_fields(member, c=c, gaps=gaps, admissible=admissible))
        new, share = _judged(member, shift, found)
        counts = {"steps": new.steps + best.steps, "time": new.time + best.time}
        best, best_shift = where_members(
            going, (Solution(**(vars(new) | counts)), shift), (best, best_shift)
        )
        # The shift has blunted the gap. The potentials that were found take most of it back.
        stalled = going & shift.needed & (new.status == Status.STALLED)
        again = stalled & found.converged & (rounds + 1 < _ROUNDS)
        stress = jnp.max(drops(member, found.potential) / c, -1)
        taken = ((1 - jnp.clip(share, 1e-3, 0.25)) / stress)[..., None] * found.potential
        y = shift.y + jnp.where(again[..., None], taken, 0)
        # If that does not do, positive costs get a last try as they stand.
        last = stalled & ~again & positive
        shift = shift._replace(y=jnp.where(last[..., None], 0, y), needed=shift.needed & ~last)
        return rounds + 1, again | last, shift, best, best_shift

    def zeros(*size: int, dtype: Any = member.c.dtype) -> Array:
        return jnp.zeros((*shape, *size), dtype)

    vectors = zeros(member.m), zeros(member.m), zeros(member.A.shape[-2])
    counts = zeros(dtype=bool), zeros(dtype=jnp.int32), zeros(dtype=jnp.int32)
    blank = Solution(*vectors, zeros(), zeros(), zeros(), *counts, zeros())
    start = 0, jnp.ones(shape, bool), shift, blank, shift
    return jax.lax.while_loop(lambda state: state[1].any(), attempt, start)[3:]
