"""The proof that a state is within a gap of the optimum."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from . import precision
from .sparse import Matrix, times


class Certificate(NamedTuple):
    objective: Scalar  # cᵀ|q|
    lower_bound: Scalar  # bᵀp / max stress
    gap: Scalar
    error: Scalar  # the largest of the gap, the distance of x from |q|, and any backward flow
    residual: Scalar  # ‖Aq - b‖ / ‖b‖
    unreachable: Bool[Array, ""]  # p all but proves that no non-negative flow exists

    def meets(self, gap: Float[Array, "*gaps"]) -> Bool[Array, "*gaps"]:
        return (self.error <= gap) & (self.residual <= gap)


def _ratio(part: Scalar, whole: Scalar) -> Scalar:
    return jnp.where(part == 0, 0, part / jnp.where(part == 0, 1, whole))


def certify(
    A: Matrix,
    b: Float[Array, " n"],
    c: Float[Array, " m"],
    directed: bool,
    x: Float[Array, " m"],
    flow: Float[Array, " m"],
    potential: Float[Array, " n"],
    slope: Float[Array, " m"],
) -> Certificate:
    """The flow is feasible, and the potential over the largest stress is dual feasible."""
    objective = jnp.sum(c * jnp.abs(flow))
    energy = jnp.sum(b * potential)
    stress = jnp.max(slope if directed else jnp.abs(slope))
    bound = jnp.where((stress <= 0) & (energy > 0), jnp.inf, _ratio(energy, stress))
    gap = _ratio(objective - bound, objective)
    distance = jnp.sum(c * jnp.abs(x - (flow if directed else jnp.abs(flow))))
    error = jnp.maximum(jnp.abs(gap), _ratio(distance, objective))
    unreachable = jnp.array(False)
    if directed:
        # Weighted by cost, a whole unit could run backwards through a cheap edge unnoticed.
        error = jnp.maximum(error, _ratio(jnp.max(-flow, initial=0), jnp.max(jnp.abs(flow))))
        reach = precision.current().thresholds.unreachable * jnp.max(c) * jnp.sum(jnp.abs(flow))
        unreachable = (energy > 0) & (bound > reach)
    residual = _ratio(jnp.linalg.norm(times(A, flow) - b), jnp.linalg.norm(b))
    return Certificate(objective, bound, gap, error, residual, unreachable)
