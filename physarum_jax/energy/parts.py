"""The independent parts of a problem: groups of rows that share no column with the rest.

The certificate and the test for consistent supplies are relative to the whole problem, in which a
part that is a billion times smaller would count for nothing. So each part gets a scale of its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..batching.inputs import Member
from ..precision import is_traced
from ..problems.sparse import Matrix, SparseMatrix

_ALIKE = 4  # parts whose scales differ by no more than this factor are left as they are


class Scales(NamedTuple):
    """Powers of two, that raise the flows and the costs of each part to those of the largest."""

    row_flow: Float[Array, " n"]
    row_cost: Float[Array, " n"]
    edge_flow: Float[Array, " m"]
    edge_cost: Float[Array, " m"]
    parts: Float[Array, ""]  # of the parts that have a supply; 1 if none of them is raised


def may_have_parts(A: Matrix) -> bool:
    """False if a quick look at known values shows that the rows hang together."""
    if isinstance(A, SparseMatrix):
        return bool(A.pattern.components.any())
    if is_traced(A) or A.shape[-2] < 2:
        return A.shape[-2] > 1
    known = np.asarray(A)
    if known[..., 0].all():
        return False
    return known.ndim > 2 or bool(SparseMatrix.from_scipy(known).pattern.components.any())


def has_full_columns(A: Matrix) -> Bool[Array, ""]:
    """The same look for a batch of traced values: whether each first column joins every row."""
    return jnp.array(False) if isinstance(A, SparseMatrix) else jnp.all(A[..., 0] != 0)


def _largest(A: Matrix, values: Callable[[Array, Any, Any], Array], axis: int, least: Any) -> Array:
    """Over the entries of each row (axis 1) or column, the most of values(entry, row, column)."""
    if isinstance(A, SparseMatrix):
        places = A.pattern.rows, A.pattern.columns
        found = jnp.where(A.data != 0, values(A.data, *places), least)
        return jnp.maximum(jax.ops.segment_max(found, places[1 - axis], A.shape[1 - axis]), least)
    found = values(A, np.s_[:, None], np.s_[None, :])
    return jnp.max(jnp.where(A != 0, found, least), axis=axis, initial=least)


def _labels(A: Matrix) -> tuple[Int[Array, " n"], Int[Array, " m"]]:
    """The part of each row and of each column; -1 for a column of zeros."""

    def of_columns(rows: Array) -> Array:
        return _largest(A, lambda _, row, column: rows[row], 0, -1)

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, columns = state[0], of_columns(state[0])
        new = jnp.maximum(rows, _largest(A, lambda _, row, column: columns[column], 1, -1))
        return new[new], jnp.any(new != rows)

    if isinstance(A, SparseMatrix):
        rows = jnp.asarray(A.pattern.components)
    else:
        start = jnp.arange(A.shape[0], dtype=jnp.int32), jnp.array(True)
        rows = jax.lax.while_loop(lambda state: state[1], spread, start)[0]
    return rows, of_columns(rows)


def _supplies(member: Member) -> Float[Array, " n"]:
    """The size of each row's supply, as a flow. What is only the rounding of the rest is zero."""
    b = jnp.abs(member.b).reshape(len(member.b), -1).max(axis=1)
    entries = _largest(member.A, lambda entry, *_: jnp.abs(entry), 1, 0.0)
    flows = b / jnp.where(entries > 0, entries, 1)
    return jnp.where(flows > 100 * jnp.finfo(b.dtype).eps * jnp.max(flows, initial=0), flows, 0)


def scales_of(member: Member) -> Scales:
    (rows, columns), n = _labels(member.A), member.A.shape[0]
    columns = columns[: member.m]
    flow = jax.ops.segment_max(_supplies(member), rows, n)
    cost = jax.ops.segment_max(member.c, columns, n)
    supplied = (flow > 0) & jnp.isfinite(flow)

    def raising(sizes: Array) -> Array:
        counts = supplied & (sizes > 0) & jnp.isfinite(sizes)
        ratio = jnp.where(counts, jnp.max(jnp.where(counts, sizes, 0)) / sizes, 1)
        return jnp.where(
            ratio > _ALIKE, jnp.ldexp(0.5 * jnp.ones_like(ratio), jnp.frexp(ratio)[1]), 1
        )

    flow, cost = raising(flow), raising(cost)
    raised = jnp.any(flow * cost != 1)
    on_edges = (jnp.where(columns < 0, 1, factor[columns]) for factor in (flow, cost))
    count = jnp.where(raised, supplied.sum(), 1).astype(flow.dtype)
    return Scales(flow[rows], cost[rows], next(on_edges), next(on_edges), count)


def signs_allow(member: Member) -> Bool[Array, ""]:
    """Whether each row's supply has the sign of some entry, as flows that are not negative need."""
    sign = jnp.sign(member.b)
    allowed = _largest(member.A, lambda entry, row, _: entry * sign[row], 1, 0.0) > 0
    return jnp.all(allowed | ~(_supplies(member) > 0))
