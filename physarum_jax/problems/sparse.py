"""Sparse matrices whose structure is fixed and whose values are JAX arrays."""

import functools
import hashlib
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..precision import as_real

if TYPE_CHECKING:
    from scipy.sparse import csc_array


class Fingerprinted:
    """Host data that `jit` treats as static, and compares by content."""

    def __init__(self, *arrays: Any) -> None:
        digest = hashlib.blake2b()
        for array in map(np.ascontiguousarray, arrays):
            digest.update(repr(array.shape).encode() + array.tobytes())
        self._fingerprint = digest.digest()

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._fingerprint == other._fingerprint


def canonical(matrix: Any) -> "csc_array":
    """A copy by columns, sorted, without repeated entries or stored zeros."""
    from scipy.sparse import csc_array

    if np.iscomplexobj(matrix):
        raise ValueError("A must hold real numbers, but it holds complex values.")
    out = csc_array(matrix, dtype=np.float64, copy=True)
    out.sum_duplicates()
    out.eliminate_zeros()
    return out


class Pattern(Fingerprinted):
    """Where a matrix has entries, and what follows from that. Analysed once."""

    ties = 0

    def __init__(self, matrix: "csc_array", ties: int = 0, above: "Pattern | None" = None) -> None:
        """The last `ties` rows, which may be dense, are eliminated last.

        `above` is the pattern of the other rows, if the ties are known to be independent of them.
        """
        self.ties = ties
        self.shape: tuple[int, int] = matrix.shape
        self.starts = matrix.indptr.astype(np.int32)
        self.rows = matrix.indices.astype(np.int32)
        counts = np.diff(self.starts)
        self.columns = np.repeat(np.arange(self.shape[1], dtype=np.int32), counts)
        self.is_network = bool(
            np.isin(counts, (0, 2)).all()
            and (np.abs(matrix.data) == 1).all()
            and not matrix.data.reshape(-1, 2).sum(axis=1).any()
        )
        # A network's dependent rows are chosen per instance, so as to lie on its flow.
        self.dependent = np.zeros(0, bool)
        if above is not None:
            first = np.isin(np.arange(above.shape[0]), np.unique(above.components, True)[1])
            self.dependent = np.r_[first if above.is_network else above.dependent, [False] * ties]
        elif not self.is_network:
            self.dependent = _dependent_rows(matrix)
        super().__init__(self.shape, self.starts, self.rows, self.is_network, self.dependent, ties)

    def matrix(self, data: Any) -> "csc_array":
        from scipy.sparse import csc_array

        return csc_array((np.asarray(data), self.rows, self.starts), shape=self.shape)

    @functools.cached_property
    def _structure(self) -> "csc_array":
        ones = self.matrix(np.ones(len(self.rows)))
        return (ones @ ones.T).tocsc()

    @functools.cached_property
    def components(self) -> Int[np.ndarray, " n"]:
        from scipy.sparse.csgraph import connected_components

        return connected_components(self._structure, directed=False)[1]

    @functools.cached_property
    def elimination_order(self) -> Int[np.ndarray, " n"]:
        """The rows in an order that keeps the Cholesky factor of A Aᵀ sparse."""
        n, own = self.shape[0], self.shape[0] - self.ties
        return np.r_[_factor(self._structure[:own, :own], 1.0)[1], own:n]


def _factor(gram: Any, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """The pivots of gram + shift·I in approximate minimum degree order, and that order."""
    import qdldl
    from scipy.sparse import eye_array

    if gram.shape[0] == 0:
        return np.zeros(0), np.zeros(0, int)
    _, pivots, order = qdldl.Solver((gram + shift * eye_array(gram.shape[0])).tocsc()).factors()
    return pivots, order


def _dependent_rows(matrix: "csc_array") -> Bool[np.ndarray, " n"]:
    from scipy.sparse import diags_array

    dependent = np.zeros(matrix.shape[0], bool)
    if np.isfinite(matrix.data).all():
        norms = np.sqrt((matrix * matrix).sum(axis=1))
        unit_rows = diags_array(1 / np.where(norms > 0, norms, 1)) @ matrix
        # A dependent row's pivot is all shift, so it alone grows in step with the shift.
        small, order = _factor(unit_rows @ unit_rows.T, 1e-13)
        large, _ = _factor(unit_rows @ unit_rows.T, 1e-11)
        dependent[order] = large > 10 * small
    return dependent


class SparseMatrix(eqx.Module):
    """An n × m matrix stored by columns. `Problem` makes one from a SciPy sparse matrix.

    Attributes:
        data: The entries, shape (..., entries).
        pattern: Their places, shared by the whole batch.
    """

    data: Float[Array, "*batch entries"]
    pattern: Pattern = eqx.field(static=True)

    @classmethod
    def from_scipy(cls, matrix: Any) -> "SparseMatrix":
        matrix = canonical(matrix)
        return cls(as_real(matrix.data, "A"), Pattern(matrix))

    def to_scipy(self) -> "csc_array":
        return self.pattern.matrix(self.data)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.data.shape[:-1], *self.pattern.shape)

    def todense(self) -> Float[Array, "*batch n m"]:
        empty = jnp.zeros(self.shape, self.data.dtype)
        return empty.at[..., self.pattern.rows, self.pattern.columns].set(self.data)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.todense(), dtype)

    def __matmul__(self, v: Float[Array, " m"]) -> Float[Array, " n"]:
        return times(self, jnp.asarray(v))


Matrix = Float[Array, "*batch n m"] | SparseMatrix


@jax.jit
def is_incidence(A: Matrix) -> Bool[Array, "*batch"]:
    """Whether the matrix is that of a network."""
    if isinstance(A, SparseMatrix):
        return jnp.array(A.pattern.is_network)
    tails, heads, entries = (jnp.sum(test, axis=-2) for test in (A == 1, A == -1, A != 0))
    return jnp.all((tails == heads) & (tails <= 1) & (entries == 2 * tails), axis=-1)


def product(left: Array | np.ndarray, right: Array) -> Array:
    """A matrix product in full precision: a GPU would otherwise round float32 to 10 bits."""
    return jnp.matmul(left, right, precision="highest")


def times(A: Matrix, v: Float[Array, " m"]) -> Float[Array, " n"]:
    """A v, for one instance. v may have an axis of commodities."""
    if v.ndim == 2:
        return jax.vmap(times, (None, 1), 1)(A, v) if isinstance(A, SparseMatrix) else product(A, v)
    if isinstance(A, SparseMatrix):
        return jax.ops.segment_sum(A.data * v[A.pattern.columns], A.pattern.rows, A.shape[0])
    return jnp.sum(A * v, axis=1)


def transpose_times(A: Matrix, p: Float[Array, " n"]) -> Float[Array, " m"]:
    """Aᵀ p, for one instance. p may have an axis of commodities."""
    if p.ndim == 2 and isinstance(A, SparseMatrix):
        return jax.vmap(transpose_times, (None, 1), 1)(A, p)
    if p.ndim == 2:
        return product(jnp.transpose(A), p)  # type: ignore[arg-type]
    if isinstance(A, SparseMatrix):
        terms = A.data * p[A.pattern.rows]
        if (np.diff(A.pattern.starts) == 2).all():  # as on a network, which so avoids a scatter
            return terms[::2] + terms[1::2]
        return jax.ops.segment_sum(terms, A.pattern.columns, A.shape[1])
    return jnp.sum(A * p[:, None], axis=0)
