"""The proof that a state is within a gap of the optimum."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from .. import precision
from ..dynamics.nonlinear import Nonlinear, powers
from ..problems.sparse import Matrix, is_incidence, times, transpose_times
from .commodities import magnitude, scaled_by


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
    energy: Scalar,
    slope: Float[Array, " m"],
    dynamics: Any = None,
    log_x: Float[Array, " m"] | None = None,
) -> Certificate:
    """The flow is feasible, and p over the largest stress is dual feasible. `energy` is bᵀp.

    b, the flow and the slope may have an axis of commodities. Only a nonlinear dynamics matters.
    """
    residual = _ratio(jnp.linalg.norm(times(A, flow) - b), jnp.linalg.norm(b))
    traffic, stresses = magnitude(flow, len(c)), slope if directed else magnitude(slope, len(c))
    if isinstance(dynamics, Nonlinear):
        log_x = jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny)) if log_x is None else log_x
        bounds = _nonlinear_bounds(dynamics, c, x, log_x, traffic, stresses, energy)
        return Certificate(*bounds, residual, jnp.array(False))
    objective, stress = jnp.sum(c * traffic), jnp.max(stresses)
    bound = jnp.where((stress <= 0) & (energy > 0), jnp.inf, _ratio(energy, stress))
    gap = _ratio(objective - bound, objective)
    distance = jnp.sum(c * jnp.abs(x - (flow if directed else traffic)))
    error = jnp.maximum(jnp.abs(gap), _ratio(distance, objective))
    unreachable = jnp.array(False)
    if directed:
        # Weighted by cost, a whole unit could run backwards through a cheap edge unnoticed.
        error = jnp.maximum(error, _ratio(jnp.max(-flow, initial=0), jnp.max(jnp.abs(flow))))
        reach = precision.current().thresholds.unreachable * jnp.max(c) * jnp.sum(jnp.abs(flow))
        unreachable = (energy > 0) & (bound > reach)
    return Certificate(objective, bound, gap, error, residual, unreachable)


def _nonlinear_bounds(
    dynamics: Nonlinear,
    c: Array,
    x: Array,
    log_x: Array,
    traffic: Array,
    stress: Array,
    energy: Scalar,
) -> tuple[Scalar, Scalar, Scalar, Scalar]:
    """By Hölder, Σ c ‖Q‖^Γ ≥ (bᵀp / ‖λ‖)^Γ in the dual norm. Below Γ = 1 there is no bound."""
    (exponent, convex), zeros = dynamics.cost(), jnp.zeros_like(x)
    costs, top = c * powers(zeros, 0, traffic, exponent), jnp.max(stress)
    dual = exponent / jnp.where(exponent > 1, exponent - 1, 1)
    spread = jnp.sum(c * powers(zeros, 0, _ratio(stress, top), dual))
    norm = top * jnp.where((exponent > 1) & (top > 0), spread, 1) ** (1 / dual)
    objective, bound = jnp.sum(costs), jnp.maximum(_ratio(energy, norm), 0) ** exponent
    gap, resting = _ratio(objective - bound, objective), dynamics.resting(log_x, stress)
    lag = jnp.abs(resting - 1)
    distance = _ratio(jnp.sum(c * x * lag), jnp.sum(c * x * resting))
    # With no bound, the objective must have settled too, and no edge, however thin, may grow.
    unrest = jnp.maximum(_ratio(jnp.sum(costs * lag), objective), jnp.max(resting) - 1)
    error = jnp.maximum(jnp.where(convex, jnp.abs(gap), unrest), distance)
    bound, gap = (jnp.where(exponent < 1, jnp.nan, value) for value in (bound, gap))
    return objective, bound, gap, error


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
) -> Certificate:
    """The certificate from the flow and the potential alone, taking no slope on trust.

    The drop along a very cheap edge can be less than the rounding of the potentials at its ends. On
    a network the bound is therefore that for costs raised by this rounding, less the most that it
    could add: no optimal flow exceeds the total supply.
    """
    rounding = transpose_times(jax.tree.map(jnp.abs, A), jnp.abs(potential))
    rounding = magnitude(rounding, len(c)) * (jnp.finfo(c.dtype).eps * is_incidence(A))
    rounding = jnp.where(rounding > precision.current().smallest_gap * c, rounding, 0)
    slope = scaled_by(1 / (c + rounding), transpose_times(A, potential))
    stress = jnp.max(slope if directed else magnitude(slope, len(c)))
    excess = jnp.maximum(stress, 0) * jnp.sum(rounding) * jnp.sum(jnp.abs(b)) / 2
    return certify(A, b, c, directed, x, flow, jnp.sum(b * potential) - excess, slope, dynamics)
