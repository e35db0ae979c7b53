"""Finds a y for which the costs c - Aᵀy of a directed problem are positive.

It comes from the signs in A where those tell, and else from the dynamics itself.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import precision
from ..batching.inputs import Member
from ..batching.mapping import over_batch, with_fields
from ..problems.sparse import Matrix, Pattern, SparseMatrix, canonical, times, transpose_times
from ..results import Solution

Solver = Callable[[Member], Solution]  # for positive costs
_MARGIN = 0.1  # a shift by cycles aims to leave each cost at least this share of its size
_CHEAP = 1e-3  # of a typical cost: flow leaks backwards through a one-way edge that costs less
_NEGLIGIBLE = 1e-5  # of a typical cost: a smaller one would drag the mean down, as a zero would
_GRAIN = 2.0**-10  # of the mean cost: a steady shift by cycles sees costs rounded down to this
_MOST_LAYERS = 256  # from either end of a network
_MOST_DENSE_ROWS = 64  # a sparse matrix that is no network costs a call to the host for each member


class Shift(NamedTuple):
    y: Float[Array, "*batch n"]
    least: Float[Array, "*batch m"]  # of each shifted cost; only a cycle that is free comes to it
    needed: Bool[Array, "*batch"]
    unbounded: Bool[Array, "*batch"]  # unless there is no flow at all


def sizes_of(c: Float[Array, "*batch m"]) -> tuple[Array, Array]:
    """Of each cost, and of a typical one. That is a geometric mean, which outliers hardly move."""
    xp = c.__array_namespace__()
    logs = xp.log(xp.where(c == 0, 1, abs(c)))

    def mean(kept: Array) -> Array:
        total, count = (v.sum(-1, keepdims=True) for v in (xp.where(kept, logs, 0), kept))
        return xp.exp(total / xp.maximum(count, 1))

    typical = mean(abs(c) > _NEGLIGIBLE * mean(c != 0))
    return abs(c) + typical, typical


def wants_shift(c: Any) -> Bool[Array, "*batch"]:
    """Whether some cost is negative, zero or very small. NumPy arrays stay on the host."""
    return (c < _CHEAP * sizes_of(c)[1]).any(-1)


def drops(member: Member, y: Float[Array, "*batch n"]) -> Float[Array, "*batch m"]:
    y = jnp.broadcast_to(y, (*member.batch_shape, y.shape[-1]))
    return over_batch(lambda one, y: transpose_times(one.A, y), member, y)


def shifted_costs(member: Member, shift: Shift) -> Float[Array, "*batch m"]:
    c = member.c - drops(member, shift.y)
    c = c + jax.lax.stop_gradient(jnp.maximum(shift.least - c, 0))
    return jnp.where(shift.needed[..., None], c, member.c)


def _ascent(A: Matrix, layers: int = _MOST_LAYERS) -> Float[Array, " n"]:
    """A y with Aᵀy ≥ 0, which the signs in A make positive on as many columns as they can.

    Rows whose entries agree in sign form a layer, as all do in transport or a knapsack. Without
    their columns, further rows may agree. On a network with no cycle, that orders the nodes.
    """
    signs = jax.tree.map(jnp.sign, A)

    def peel(state: Any) -> Any:
        count, _, y, rise = state
        left = (rise == 0).astype(y.dtype)
        net, entries = times(signs, left), times(jax.tree.map(jnp.abs, signs), left)
        further = y + jnp.sign(jnp.where(jnp.abs(net) == entries, y + net, y))
        rises = transpose_times(A, further)
        gains = jnp.all(rises >= 0) & (jnp.sum(rises > 0) > jnp.sum(rise > 0))
        return count + 1, gains, jnp.where(gains, further, y), jnp.where(gains, rises, rise)

    def unfinished(state: Any) -> Array:
        count, gained, _, rise = state
        return (count < layers) & gained & jnp.any(rise == 0)

    zeros = (jnp.zeros(size, precision.dtype()) for size in A.shape)
    start: Any = 0, True, *zeros
    return jax.lax.while_loop(unfinished, peel, start)[2]


@jax.jit
def _ascends(A: Matrix, layers: int) -> Bool[Array, ""]:
    return jnp.all(transpose_times(A, _ascent(A, layers)) > 0)


def signs_suffice(A: Matrix, layers: int = _MOST_LAYERS) -> bool:
    """Whether A is known and shared, and so many of its layers give a shift for any costs."""
    with jax.ensure_compile_time_eval():
        return len(A.shape) == 2 and not precision.is_traced(A) and bool(_ascends(A, layers))


def _by_signs(one: Member, steady: bool) -> tuple[Array, Array]:
    """y, and whether it leaves no edge cheap."""
    ascent, c = _ascent(one.A), one.c
    rise, typical = transpose_times(one.A, ascent), sizes_of(c)[1]
    lacking = (jnp.mean(jnp.abs(c)) if steady else typical) / 2 - c
    lift = jnp.max(jnp.where(rise > 0, lacking / jnp.where(rise > 0, rise, 1), 0), initial=0)
    if steady:  # up to one of four values an octave, none of which whole costs would hit
        lift = 2 ** ((jnp.ceil(4 * jnp.log2(jnp.where(c.any(), lift, 1)) - 0.3) + 0.3) / 4)
    return -lift * ascent, jnp.all((rise > 0) | (c > (0 if steady else _CHEAP * typical)))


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
    (sizes, typical), n = sizes_of(member.c), member.A.shape[-2]
    fine = precision.by_precision(1e-8, 1e-4)
    costs = jnp.concatenate([member.c + 2 * sizes, (2 + _MARGIN) * typical], -1) / typical
    cycles = with_fields(
        member,
        A=_bordered(member.A, sizes / typical),
        b=jnp.zeros(n + 1, costs.dtype).at[n].set(1),
        c=costs,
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


def _coarse(c: Float[Array, "*batch m"]) -> Float[Array, "*batch m"]:
    mean = jnp.abs(c).mean(-1, keepdims=True)
    grain = _GRAIN * 2 ** jnp.floor(jnp.log2(jnp.where(mean > 0, mean, 1)))
    return grain * jnp.floor(c / grain)


def shift_of(
    member: Member, wanted: Bool[Array, "*batch"], solved: Solver | None, steady: bool = False
) -> Shift:
    """For the wanted members. One with positive costs gets none, unless that leaves no edge cheap.

    Args:
        member: The batch.
        wanted: Which members to shift.
        solved: For cycles. It may be left out if `signs_suffice`.
        steady: Whether y is to be piecewise constant in c, so that the true derivative of any
            result is the one with y held fixed.
    """
    c = member.c
    needed = jnp.broadcast_to(wanted & jnp.isfinite(c).all(-1), member.batch_shape)
    y, serves = over_batch(lambda one: _by_signs(one, steady), member)
    unbounded, sizes = jnp.zeros_like(serves), sizes_of(c)[0]
    if solved:
        seen = with_fields(member, c=_coarse(c)) if steady else member
        further, unbounded = _by_cycles(seen, needed & ~serves, solved)
        y = jnp.where(serves[..., None], y, further)
        needed &= (c <= 0).any(-1) | (c - drops(member, y) >= _CHEAP * sizes).all(-1)
    # For an unbounded member it only remains to see whether any flow exists.
    share = jnp.where(unbounded, 1, precision.by_precision(1e-8, 1e-4))[..., None]
    y = jnp.nan_to_num(jnp.where(needed[..., None], y, 0))
    return Shift(y, share * sizes, needed, unbounded)
