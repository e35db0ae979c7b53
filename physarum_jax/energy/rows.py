"""Dependent rows and inconsistent supplies, dealt with once before integrating."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import precision
from ..decisions.rank import row_rank
from ..problems.sparse import Matrix, SparseMatrix, product, times
from .matrix import EnergyMatrix, EnergySolver


class Rows(NamedTuple):
    """Constraints equivalent to the caller's, with the dependent rows marked in `ground`."""

    A: Matrix
    b: Float[Array, " n"]
    ground: Float[Array, " n"]
    consistent: Bool[Array, ""]
    transform: Float[Array, "n n"] | None = None

    def restore(self, p: Float[Array, " n"]) -> Float[Array, " n"]:
        """The potentials of the caller's own rows."""
        return p if self.transform is None else product(self.transform.T, p)


def independent_rows(A: Matrix, b: Float[Array, " n"], solver: EnergySolver) -> Rows:
    if b.ndim == 2:  # every commodity must be consistent, and the ground lies where most ends
        rows = independent_rows(A, -jnp.abs(b).sum(axis=1), solver)
        each = jax.vmap(lambda one: independent_rows(A, one, solver).consistent, 1)(b)
        b = b if rows.transform is None else product(rows.transform, b)
        return rows._replace(b=b, consistent=each.all())
    if not isinstance(A, SparseMatrix):
        # Flows are the same for any fixed transform, so it needs no derivative.
        transform, consistent = _orthonormalize(*jax.lax.stop_gradient((A, b)))
        ground = (~transform.any(axis=1)).astype(b.dtype)
        return Rows(product(transform, A), product(transform, b), ground, consistent, transform)
    known = jax.lax.stop_gradient((A, b))
    found = ground_network(*known) if A.pattern.is_network else _ground_general(*known, solver)
    return Rows(A, b, *found)


def _orthonormalize(A: Float[Array, "n m"], b: Float[Array, " n"]) -> tuple[Array, Array]:
    """Gram-Schmidt, twice over. The transform takes A to orthonormal rows and rows of zeros."""
    n, m = A.shape
    rows = jnp.concatenate([A, b[:, None], jnp.eye(n, dtype=A.dtype)], axis=1)

    def add_row(done: Array, indexed: tuple[Array, Array]) -> tuple[Array, Array]:
        index, given = indexed
        row = given
        for _ in range(2):
            row = row - product(product(done[:, :m], row[:m]), done)
        before, after = jnp.linalg.norm(given[:m]), jnp.linalg.norm(row[:m])
        rank = row_rank(before, after, given[m], row[m], jnp.sum(done[:, m] ** 2))
        return done.at[index].set(row * rank.scale), ~rank.consistent

    if n == 0:
        return rows[:, :0], jnp.array(True)
    done, clashes = jax.lax.scan(add_row, jnp.zeros_like(rows), (jnp.arange(n), rows))
    return done[:, m + 1 :], ~clashes.any()


def ground_network(A: SparseMatrix, b: Array) -> tuple[Array, Array]:
    """Ground each component at its greatest demand.

    That node stays alive. Grounded at a dead node, the live ones would float on conductances ten
    decades below their own, and their potentials would lose as many digits.
    """
    component, n = A.pattern.components, len(b)
    count = int(component.max(initial=0)) + 1
    lowest = jax.ops.segment_min(b, component, count)[component]
    first = jax.ops.segment_min(jnp.where(b <= lowest, np.arange(n), n), component, count)
    imbalance = jnp.abs(jax.ops.segment_sum(b, component, count))
    clash = imbalance > precision.current().thresholds.consistency * jnp.abs(b).sum()
    return (first[component] == np.arange(n)).astype(b.dtype), ~clash.any()


def _ground_general(A: SparseMatrix, b: Array, solver: EnergySolver) -> tuple[Array, Array]:
    ground = jnp.asarray(A.pattern.dependent, b.dtype)
    if not A.pattern.dependent.any():
        return ground, jnp.array(True)
    ones = jnp.ones(A.shape[1], b.dtype)
    matrix = EnergyMatrix(A, ones, ground)
    unmet = matrix.pins * solver.inverse(matrix)(b)
    norms = jnp.sqrt(times(jax.tree.map(jnp.square, A), ones))
    scale = jnp.linalg.norm(jnp.where(norms > 0, b / norms, 0))
    allowed = precision.current().thresholds.consistency * norms * scale
    return ground, ~(jnp.abs(unmet) > allowed).any()
