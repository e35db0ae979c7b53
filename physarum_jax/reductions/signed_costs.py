"""Costs of any sign on a directed problem, which a shift makes positive.

On Af = b the costs c and c - Aᵀy have the same optima, and objectives that differ by bᵀy. The y
that makes them positive comes from the signs in A where those tell, and else from the dynamics
itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import precision
from ..batching.inputs import Member
from ..batching.mapping import over_batch, where_members, with_fields
from ..decisions.certificate import ratio
from ..dynamics import Uniform
from ..problems.sparse import Matrix, Pattern, SparseMatrix, canonical, transpose_times
from ..results import Solution
from ..status import Status

Solver = Callable[[Member], Solution]  # for positive costs
_MARGIN = 0.1  # a shift by cycles aims to leave each cost at least this share of its size
_FIRST_SHARE = 1 / 16  # of the gap, for the shifted problem, whose objective is larger
_ROUNDS = 4
_MOST_DENSE_ROWS = 64  # a sparse matrix that is no network costs a call to the host for each member


class Shift(NamedTuple):
    y: Float[Array, "*batch n"]
    least: Float[Array, "*batch m"]  # of each shifted cost; only a cycle that is free comes to it
    needed: Bool[Array, "*batch"]
    unbounded: Bool[Array, "*batch"]  # unless there is no flow at all


def _sizes(c: Float[Array, "*batch m"]) -> tuple[Array, Array]:
    """Of each cost, and of a typical one. That is a geometric mean, which outliers hardly move."""
    logs = jnp.log(jnp.where(c == 0, 1, jnp.abs(c))).sum(-1, keepdims=True)
    typical = jnp.exp(logs / jnp.maximum((c != 0).sum(-1, keepdims=True), 1))
    return jnp.abs(c) + typical, typical


def _each(function: Callable[..., Array], member: Member, *whole: Array) -> Array:
    shape = member.batch_shape
    return over_batch(
        function, member, *(jnp.broadcast_to(v, (*shape, v.shape[-1])) for v in whole)
    )


def drops(member: Member, y: Float[Array, "*batch n"]) -> Float[Array, "*batch m"]:
    return _each(lambda one, y: transpose_times(one.A, y), member, y)


def shifted_costs(member: Member, shift: Shift) -> Float[Array, "*batch m"]:
    c = member.c - drops(member, shift.y)
    c = c + jax.lax.stop_gradient(jnp.maximum(shift.least - c, 0))
    return jnp.where(shift.needed[..., None], c, member.c)


def _row_signs(A: Matrix) -> Float[Array, " n"]:
    """±1 for a row whose entries agree in sign, as in transport or a knapsack, and else 0."""
    if isinstance(A, SparseMatrix):
        any_of = jax.ops.segment_sum(
            jnp.stack([A.data > 0, A.data < 0], -1).astype(A.data.dtype), A.pattern.rows, A.shape[0]
        )
        return jnp.sign(any_of[:, 0]) - jnp.sign(any_of[:, 1])
    return (A > 0).any(axis=1).astype(A.dtype) - (A < 0).any(axis=1)


@jax.jit
def _covered(A: Matrix) -> Bool[Array, ""]:
    return jnp.all(transpose_times(A, _row_signs(A)) > 0)


def is_one_signed(A: Matrix) -> bool:
    """Whether the signs in a known, shared A give a shift for any costs."""
    with jax.ensure_compile_time_eval():
        return len(A.shape) == 2 and not precision.is_traced(A) and bool(_covered(A))


def _by_signs(one: Member) -> tuple[Array, Array]:
    """y, and whether it serves."""
    signs = _row_signs(one.A)
    rise, c = transpose_times(one.A, signs), one.c
    lacking = _sizes(c)[1] / 2 - c
    y = -signs * jnp.max(jnp.where(rise > 0, lacking / jnp.where(rise > 0, rise, 1), 0))
    return y, jnp.all((rise > 0) | (c > 0))


def _bordered(A: Matrix, row: Float[Array, "*batch m"]) -> Matrix:
    """[[A, 0], [row, 1]]"""
    (n, m), row = A.shape[-2:], jnp.concatenate([row, jnp.ones_like(row[..., :1])], -1)
    batch = np.broadcast_shapes(A.shape[:-2], row.shape[:-1])
    row = jnp.broadcast_to(row, (*batch, m + 1))
    A = A.todense() if isinstance(A, SparseMatrix) and n <= _MOST_DENSE_ROWS else A
    if not isinstance(A, SparseMatrix):
        top = jnp.pad(jnp.broadcast_to(A, (*batch, n, m)), [(0, 0)] * (len(batch) + 1) + [(0, 1)])
        return jnp.concatenate([top, row[..., None, :]], -2)
    from scipy.sparse import block_array

    own = A.pattern.matrix(np.ones(len(A.pattern.rows)))
    places = canonical(block_array([[own, None], [np.ones((1, m)), np.ones((1, 1))]]))
    last = places.indices == n
    order = np.where(last, np.cumsum(last) + own.nnz, np.cumsum(~last)) - 1
    entries = jnp.concatenate([jnp.broadcast_to(A.data, (*batch, own.nnz)), row], -1)
    return SparseMatrix(entries[..., order], Pattern(places, ties=1, above=A.pattern))


def _by_cycles(
    member: Member, wanted: Bool[Array, "*batch"], solved: Solver
) -> tuple[Array, Array]:
    """y, and whether some cycle Af = 0, f ≥ 0 has a negative cost.

    Among cycles of unit size, the dynamics seeks the cheapest. Its potentials then leave every edge
    that much of its size. A last column caps this at the margin, and stands in if there is no
    cycle.
    """
    (sizes, typical), n = _sizes(member.c), member.A.shape[-2]
    fine = precision.by_precision(1e-8, 1e-4)
    costs = jnp.concatenate([member.c + 2 * sizes, (2 + _MARGIN) * typical], -1) / typical
    cycles = with_fields(
        member,
        A=_bordered(member.A, sizes / typical),
        b=jnp.zeros(n + 1, costs.dtype).at[n].set(1),
        c=costs,
        dynamics=Uniform(),
        x0=None,
        snapshot=None,
    )

    def attempt(state: tuple) -> tuple:
        gap, going, y, negative = state
        found = solved(with_fields(cycles, gaps=gap[None], admissible=going.astype(costs.dtype)))
        scale = found.lower_bound / found.potential[..., n]  # to be dual feasible
        settled = going & found.converged
        y = jnp.where(
            settled[..., None], (scale[..., None] * typical) * found.potential[..., :n], y
        )
        negative |= settled & (found.objective < 2 - 10 * gap)
        going = settled & ~negative & (found.lower_bound < 2 + 10 * gap)
        return gap * (fine / 2e-3) ** 0.5, going, y, negative

    y = jnp.zeros((*wanted.shape, n), costs.dtype)
    start = jnp.asarray(2e-3, costs.dtype), wanted, y, jnp.zeros_like(wanted)
    return jax.lax.while_loop(lambda s: s[1].any() & (s[0] > fine / 2), attempt, start)[2:]


def shift_of(member: Member, solved: Solver | None, always: bool = False) -> Shift:
    """Only for members with a cost that is not positive, unless `always`.

    `solved` is for cycles, and may be left out if A is known to be one-signed.
    """
    shape = member.batch_shape
    needed = ((member.c <= 0).any(-1) | always) & jnp.isfinite(member.c).all(-1)
    needed = jnp.broadcast_to(needed, shape)
    y, serves = over_batch(_by_signs, member)
    further, unbounded = (
        _by_cycles(member, needed & ~serves, solved) if solved else (y, jnp.zeros_like(serves))
    )
    y = jnp.where(needed[..., None], jnp.where(serves[..., None], y, further), 0)
    # For an unbounded member it only remains to see whether any flow exists.
    share = jnp.where(unbounded, 1, precision.by_precision(1e-8, 1e-4))[..., None]
    return Shift(jnp.nan_to_num(y), share * _sizes(member.c)[0], needed, unbounded)


def _judged(member: Member, shift: Shift, found: Solution) -> tuple[Solution, Array]:
    """For the caller's costs. Also gives the scale of the gap, over the shifted objective.

    The gap is relative to Σ|c||f|, or where that is less, to the cost of the largest flow on the
    cheapest edge that is not free. So it has a meaning when the optimum is zero.
    """
    c, flow, sizes = member.c, found.flow, jnp.abs(found.flow)
    cheapest = jnp.min(jnp.where(c == 0, _sizes(c)[1], jnp.abs(c)), -1)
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
    """Nothing here is differentiated.

    A member with positive costs is solved as it stands, unless `always`. Transport gains from a
    shift even then, as flow leaks backwards through very cheap edges.
    """
    shift, shape = shift_of(member, for_cycles, always), member.batch_shape
    share = jnp.where(shift.needed, _FIRST_SHARE, 1)[..., None]
    gaps = jnp.maximum(share * member.gaps, precision.current().smallest_gap)

    def attempt(state: tuple) -> tuple:
        rounds, going, shift, best, best_shift = state
        c, admissible = shifted_costs(member, shift), member.admissible * going
        found = solved(with_fields(member, c=c, gaps=gaps, admissible=admissible))
        new, share = _judged(member, shift, found)
        counts = {"steps": new.steps + best.steps, "time": new.time + best.time}
        best, best_shift = where_members(
            going, (Solution(**(vars(new) | counts)), shift), (best, best_shift)
        )
        # The shift has blunted the gap. The potentials that were found take most of it back.
        going &= shift.needed & found.converged & (new.status == Status.STALLED)
        stress = jnp.max(drops(member, found.potential) / c, -1)
        taken = ((1 - jnp.clip(share, 1e-3, 0.25)) / stress)[..., None] * found.potential
        y = shift.y + jnp.where(going[..., None], taken, 0)
        return rounds + 1, going, shift._replace(y=y), best, best_shift

    def zeros(*size: int, dtype: Any = member.c.dtype) -> Array:
        return jnp.zeros((*shape, *size), dtype)

    vectors = zeros(member.m), zeros(member.m), zeros(member.A.shape[-2])
    counts = zeros(dtype=bool), zeros(dtype=jnp.int32), zeros(dtype=jnp.int32)
    blank = Solution(*vectors, zeros(), zeros(), zeros(), *counts, zeros())
    start = 0, jnp.ones(shape, bool), shift, blank, shift
    return jax.lax.while_loop(lambda s: s[1].any() & (s[0] < _ROUNDS), attempt, start)[3:]
