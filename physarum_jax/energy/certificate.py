"""The whole certificate: the bounds of `decisions/certificate.py`, and the residual of A q = b."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from .. import precision
from ..decisions.certificate import bounds, meets, nonlinear_bounds, ratio
from ..dynamics.nonlinear import Nonlinear
from ..problems.sparse import Matrix, is_incidence, times, transpose_times
from .commodities import magnitude, scaled_by


class Certificate(NamedTuple):
    objective: Scalar
    lower_bound: Scalar
    gap: Scalar
    error: Scalar
    unreachable: Bool[Array, ""]
    residual: Scalar  # ‖Aq - b‖ / ‖b‖

    def meets(self, gap: Float[Array, "*gaps"]) -> Bool[Array, "*gaps"]:
        return meets(self.error, self.residual, gap)


def certify(
    A: Matrix,
    b: Float[Array, " n"],
    c: Float[Array, " m"],
    directed: bool,
    x: Float[Array, " m"],
    flow: Float[Array, " m"],
    energy: Scalar,
    slope: Float[Array, " m"],
    dynamics: Any = None,
    log_x: Float[Array, " m"] | None = None,
) -> Certificate:
    """`energy` is bᵀp. b, the flow and the slope may have an axis of commodities."""
    residual = ratio(jnp.linalg.norm(times(A, flow) - b), jnp.linalg.norm(b))
    if flow.ndim > 1:
        flow, slope = magnitude(flow, len(c)), magnitude(slope, len(c))
    if not isinstance(dynamics, Nonlinear):
        return Certificate(*bounds(c, x, flow, slope, energy, directed), residual)
    log_x = jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny)) if log_x is None else log_x
    measures = dynamics.resting(log_x, jnp.abs(slope)), *dynamics.cost()
    return Certificate(*nonlinear_bounds(c, x, flow, slope, energy, *measures), residual)


def is_convex(dynamics: Any) -> Bool[Array, ""]:
    """Whether a state that meets the certificate is optimal, and not only stationary."""
    return dynamics.cost()[1] if isinstance(dynamics, Nonlinear) else jnp.array(True)


def certify_given(
    A: Matrix,
    b: Float[Array, " n"],
    c: Float[Array, " m"],
    directed: bool,
    x: Float[Array, " m"],
    flow: Float[Array, " m"],
    potential: Float[Array, " n"],
    dynamics: Any = None,
    may_be_network: bool = True,
) -> Certificate:
    """The certificate from the flow and the potential alone, taking no slope on trust.

    The drop along a very cheap edge can be less than the rounding of the potentials at its ends. On
    a network the bound is therefore that for costs raised by this rounding, less the most that it
    could add: no optimal flow exceeds the total supply.
    """
    rounding = jnp.zeros_like(c)
    if may_be_network:
        rounding = transpose_times(jax.tree.map(jnp.abs, A), jnp.abs(potential))
        rounding = magnitude(rounding, len(c)) * (jnp.finfo(c.dtype).eps * is_incidence(A))
        rounding = jnp.where(rounding > precision.current().smallest_gap * c, rounding, 0)
    # As a column, the potential goes through a matrix product, which makes no copy of A.
    drop = transpose_times(A, potential.reshape(len(potential), math.prod(potential.shape[1:])))
    slope = scaled_by(1 / (c + rounding), drop.reshape(drop.shape[:1] + potential.shape[1:]))
    stress = jnp.max(slope if directed else magnitude(slope, len(c)))
    excess = jnp.maximum(stress, 0) * jnp.sum(rounding) * jnp.sum(jnp.abs(b)) / 2
    return certify(A, b, c, directed, x, flow, jnp.sum(b * potential) - excess, slope, dynamics)
