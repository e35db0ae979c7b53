"""Commodities that share their capacities: one circuit, with a right-hand side for each.

Flows and slopes then have shape (columns, k). A complex matrix has two real columns for each edge,
which lie m apart.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from .. import precision
from ..problems.sparse import product, times, transpose_times
from .basis import inverse_of
from .circuit import Circuit, Edges, Plain
from .rows import Rows

Slopes = Float[Array, "columns k"]


def per_edge(values: Slopes, m: int) -> Float[Array, "m all"]:
    return jnp.moveaxis(values.reshape(-1, m, values.shape[-1]), 0, 1).reshape(m, -1)


def magnitude(values: Edges | Slopes, m: int) -> Edges:
    """|v|, or each edge's Euclidean norm, with a finite derivative at zero."""
    if values.ndim == 1:
        return jnp.abs(values)
    values = per_edge(values, m)
    largest = jax.lax.stop_gradient(jnp.max(jnp.abs(values), axis=1))
    none = largest < jnp.finfo(values.dtype).tiny
    scaled = values / jnp.where(none, 1, largest)[:, None]
    return largest * jnp.sqrt(jnp.sum(scaled**2, axis=1) + none)


def scaled_by(factors: Edges, values: Edges | Slopes) -> Edges | Slopes:
    """Each edge's values, times that edge's factor."""
    if values.ndim == 1:
        return factors * values
    return jnp.tile(factors, len(values) // len(factors))[:, None] * values


class Commodities(Circuit):
    inner: Circuit  # with b of shape (n, k)
    c: Edges
    floor: Float[Array, " #m"]

    @property
    def rows(self) -> Rows:
        return self.inner.rows

    def _columns(self, values: Edges) -> Float[Array, " columns"]:
        return jnp.tile(jnp.broadcast_to(values, self.c.shape), len(self.inner.c) // len(self.c))

    def _at(self, u: Edges) -> Circuit:
        if isinstance(self.inner, Plain):
            return eqx.tree_at(lambda plain: plain.floor, self.inner, self._columns(self.floor))
        return self.inner.near(self._columns(u))

    def near(self, u: Edges) -> "Commodities":
        return Commodities(self._at(u), self.c, self.floor)

    def solve(self, u: Edges) -> tuple[Float[Array, "n k"], Slopes]:
        inner, every = self._at(u), jnp.arange(self.rows.b.shape[1])
        return jax.vmap(lambda j: inner.commodity(j).solve(self._columns(u)), out_axes=1)(every)

    def shifted(self, u: Edges, excess: Edges) -> Callable[[Slopes], Slopes]:
        respond = self._at(u).commodity(0).shifted(self._columns(u), self._columns(excess))
        return jax.vmap(respond, 1, 1)

    def resolves(self, u: Edges) -> Bool[Array, ""]:
        return self._at(u).resolves(self._columns(u))

    def implicit(
        self, u: Edges, slope: Slopes, gain: Edges, rest: Edges, accuracy: Scalar | None
    ) -> Callable[[Edges], Edges]:
        """v ↦ (diag(rest) - diag(gain) ∂λ/∂u)⁻¹ v, by iteration if an accuracy is given.

        -∂λ_e/∂u_f = (G ∘ SSᵀ)_ef x_f / (λ_e c_e), with G = AᵀM⁻¹A, has full rank, so Woodbury does
        not apply. It is diag(λ) after a matrix whose eigenvalues lie in [0, 1].
        """
        m, stress = len(u), magnitude(slope, len(u))
        respond, drop = self.shifted(u, jnp.zeros_like(u)), scaled_by(self.c, slope)
        direction = scaled_by(gain / self.c / jnp.where(stress > 0, stress, 1), slope)

        def matrix(v: Edges) -> Edges:
            return rest * v + per_edge(direction * respond(scaled_by(v, drop)), m).sum(axis=1)

        frozen = jax.lax.stop_gradient
        if accuracy is None:
            transfer = frozen(respond(jnp.eye(len(slope), dtype=u.dtype)))
            coupling = (transfer * frozen(product(direction, drop.T))).reshape(-1, m, len(slope))
            inverse = inverse_of(jnp.diag(frozen(rest)) + coupling.sum(0).reshape(m, -1, m).sum(1))
            solves = (lambda _, v: times(inverse, v), lambda _, v: transpose_times(inverse, v))
        else:
            bounds = frozen((jnp.where(rest > 0, rest, jnp.nan), gain * stress, accuracy))
            solves = (lambda apply, v: _chebyshev(apply, v, *bounds),) * 2  # type: ignore[assignment]
        return lambda v: jax.lax.custom_linear_solve(matrix, v, *solves)


def _chebyshev(
    apply: Callable[[Edges], Edges], v: Edges, rest: Edges, reach: Edges, accuracy: Scalar
) -> Edges:
    """Unlike CG it takes no inner product, in which dead edges would count for nothing."""
    least = precision.current().thresholds.least_reach
    low, high = 1 + jnp.min(reach / rest, initial=0), 1 + jnp.max(reach / rest, initial=least)
    centre, radius = (high + low) / 2, (high - low) / 2
    count = jnp.arccosh(1 / accuracy) / jnp.arccosh(centre / radius)
    sound = count <= precision.current().thresholds.most_iterations

    def iterate(_: int, carry: tuple) -> tuple:
        found, residual, step, ratio = carry
        residual, after = residual - apply(step) / rest, 1 / (2 * centre / radius - ratio)
        step = after * ratio * step + 2 * after / radius * residual
        return found + step, residual, step, after

    start = v / rest / centre, v / rest, v / rest / centre, radius / centre
    found = jax.lax.fori_loop(0, jnp.where(sound, count, 0).astype(jnp.int32), iterate, start)[0]
    return jnp.where(sound, found, jnp.nan)
