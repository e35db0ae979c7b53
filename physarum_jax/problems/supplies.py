"""Supplies that must balance, and do so only to the digits given."""

import decimal
import warnings
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .. import precision
from .sparse import Matrix, SparseMatrix, canonical

ROUNDING = 1e-5  # totals that differ by a smaller share may do so by float32's rounding
_MOST = 2e-3  # of the total supply: no larger imbalance is put down to rounding


def _balances(A: Matrix) -> Any:
    """The sums ±b that must vanish, as the rows of a sparse matrix; `None` if A is no network.

    A transportation problem written with all signs positive counts as a network too.
    """
    if len(A.shape) > 2:
        return None
    entries = np.asarray(A.data if isinstance(A, SparseMatrix) else A)
    if not set(entries[..., :1].ravel().tolist()) <= {-1, 0, 1}:
        return None
    matrix = A.to_scipy() if isinstance(A, SparseMatrix) else canonical(np.asarray(A))
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    n, counts = matrix.shape[0], np.diff(matrix.indptr)
    if not (np.isin(counts, (0, 2)).all() and (np.abs(matrix.data) == 1).all()):
        return None
    # Each row has a twin that stands for its negative, and an edge joins rows that cancel on it.
    (first, second), alike = matrix.indices.reshape(-1, 2).T, matrix.data.reshape(-1, 2).prod(1) > 0
    ends = np.r_[first, first + n], np.r_[second + n * alike, second + n * ~alike]
    graph = csr_array((np.ones(len(ends[0])), ends), shape=(2 * n, 2 * n))
    own, twin = connected_components(graph, directed=False)[1].reshape(2, n)
    return csr_array((np.sign(twin - own), (np.minimum(own, twin), np.arange(n))), shape=(2 * n, n))


def _rounding(values: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    """How far each may lie from what was meant, by its digits or float32. Whole ones are exact."""
    inexact = values != np.round(values)
    written = [decimal.Decimal(repr(v)).as_tuple() for v in values[inexact].tolist()]
    places = max((-int(number.exponent) for number in written), default=0)
    digits = max((len(number.digits) for number in written), default=0)
    size = np.abs(values) + ~inexact
    last = np.maximum(10.0**-places, 10.0 ** (np.floor(np.log10(size)) + 1 - digits))
    return inexact * np.maximum(0.51 * last, 4 * np.finfo(np.float32).eps * size)


def _faults(A: Matrix, b: np.ndarray) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """Each sum that does not vanish: its member, its rows, and their signs."""
    if (sums := _balances(A)) is None:
        return []
    least = 1e-10 if precision.dtype() == np.float64 else 1e-6
    with np.errstate(invalid="ignore"):
        noise = 100 * np.finfo(precision.dtype()).eps * np.abs(b).sum(axis=1)
        off = (least * (abs(sums) @ np.abs(b).T) + noise < np.abs(sums @ b.T)).T
    parts = [(member, slice(*sums.indptr[part : part + 2])) for member, part in np.argwhere(off)]
    return [(member, sums.indices[span], sums.data[span]) for member, span in parts]


def _described(
    b: np.ndarray, rows: np.ndarray, signs: np.ndarray, nodes: Sequence[Hashable]
) -> str:
    signed = b[rows] * signs * signs[0]
    supply, demand = signed[signed > 0].sum(), abs(signed[signed < 0].sum())
    row = rows[np.argmax(np.abs(signed))]
    near = f"node {nodes[row]!r}" if nodes else f"row {row}"
    where = "" if len(rows) == len(b) else f" in the part of the network that holds {near}"
    return (
        f"The supplies{where} sum to {supply:.9g} and the demands to {demand:.9g}, an imbalance "
        f"of {supply - demand:.3g}"
    )


def imbalance(A: Matrix, b: Any, nodes: Sequence[Hashable] = ()) -> str | None:
    """Why no flow can meet these supplies, if the cause is that they do not balance."""
    flat = np.asarray(b, float).reshape(-1, A.shape[-2])
    found = (_described(flat[k], rows, signs, nodes) for k, rows, signs in _faults(A, flat))
    return next((f"{text}, so no flow can meet them." for text in found), None)


def balanced(A: Matrix, b: Any, nodes: Sequence[Hashable] = ()) -> Any:
    """b, with any imbalance that rounding explains spread over the rounded entries.

    It warns of that, and of any larger imbalance, which it leaves.
    """
    if len(A.shape) > 2 or not np.size(b):
        return b
    flat, mended = np.array(b, float).reshape(-1, A.shape[-2]), []
    for member, rows, signs in (faults := _faults(A, flat)):
        values = flat[member, rows]
        excess, room = values @ signs, _rounding(values)
        if abs(excess) <= min(room.sum(), _MOST * np.abs(values).sum() / 2):
            mended.append(_described(flat[member], rows, signs, nodes))
            flat[member, rows] -= excess * signs * room / room.sum()
    if mended:
        warnings.warn(
            f"{mended[0]}. That is within their rounding, so it was spread over them.", stacklevel=5
        )
    if faults and (cause := imbalance(A, flat, nodes)):
        warnings.warn(cause, stacklevel=5)
    return flat.reshape(np.shape(b)) if mended else b


class Balances(NamedTuple):
    """For each row, the sum that it belongs to, and its sign there, which is 0 if there is none."""

    part: Int[np.ndarray, " n"]
    sign: Float[np.ndarray, " n"]


def balances_of(A: Matrix) -> Balances | None:
    if isinstance(A, SparseMatrix) and A.pattern.is_network:
        return Balances(A.pattern.components, np.ones(A.shape[-2]))
    sums = _balances(A)
    return None if sums is None else Balances(sums.tocsc().indices, sums.tocsc().data)


def rebalanced(balances: Balances, b: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """For a traced b that has been through float32. Where only that parts them, the demands are
    scaled to the supplies."""
    signed = b * balances.sign

    def totals(values: Array) -> Array:
        return jnp.zeros_like(values).at[..., balances.part].add(values)[..., balances.part]

    given, taken = (
        totals(jnp.where(signed > 0, signed, 0)),
        totals(jnp.where(signed < 0, -signed, 0)),
    )
    scaled = (signed < 0) & (jnp.abs(given - taken) <= ROUNDING * taken)
    return b * jnp.where(scaled, given / jnp.where(scaled, taken, 1), 1)
