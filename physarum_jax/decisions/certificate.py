"""The proof that a state is within a gap of the optimum, but for the residual of A q = b.

The flow is feasible, and p over the largest stress is dual feasible. `energy` is bᵀp. A `slope` is
signed on a directed problem; with commodities it is the stress.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..dynamics.nonlinear import powers
from ..precision import by_precision
from .floor import capacity
from .lyapunov import energy_of
from .signature import Edges, Real, Truth, decision


class Bounds(NamedTuple):
    objective: Real  # cᵀ|q|
    lower_bound: Real  # bᵀp / max stress
    gap: Real
    error: Real  # the largest of the gap, the distance of x from |q|, and any backward flow
    unreachable: Truth  # p all but proves that no non-negative flow exists


class ErrorSlopes(NamedTuple):
    on_log_x: Edges
    on_slope: Edges
    on_log_c: Edges


def ratio(part: Real, whole: Real) -> Real:
    return jnp.where(part == 0, 0, part / jnp.where(part == 0, 1, whole))


@decision
def meets(error: Real, residual: Real, gap: Real) -> Truth:
    return (error <= gap) & (residual <= gap)


def bounds(c: Edges, x: Edges, flow: Edges, slope: Edges, energy: Real, directed: bool) -> Bounds:
    traffic = jnp.abs(flow)
    objective, stress = jnp.sum(c * traffic), jnp.max(slope if directed else jnp.abs(slope))
    bound = jnp.where((stress <= 0) & (energy > 0), jnp.inf, ratio(energy, stress))
    gap = ratio(objective - bound, objective)
    distance = jnp.sum(c * jnp.abs(x - (flow if directed else traffic)))
    error = jnp.maximum(jnp.abs(gap), ratio(distance, objective))
    if not directed:
        return Bounds(objective, bound, gap, error, jnp.array(False))
    # Weighted by cost, a whole unit could run backwards through a cheap edge unnoticed.
    error = jnp.maximum(error, ratio(jnp.maximum(jnp.max(-flow), 0), jnp.max(traffic)))
    # Any solution would have to be this many times the present flow.
    reach = by_precision(1e5, 1e3) * jnp.max(c) * jnp.sum(traffic)
    return Bounds(objective, bound, gap, error, (energy > 0) & (bound > reach))


@decision
def bounds_at(
    c: Edges, grown: Edges, floor: Edges, idle: Truth, slope: Edges, energy: Real, directed: bool
) -> Bounds:
    """For a state of the integration, whose flow is x times the slope."""
    x = capacity(grown, floor, idle)
    return bounds(c, x, x * slope, slope, energy, directed)


@decision
def error_slopes(c: Edges, x: Edges, slope: Edges, directed: bool) -> ErrorSlopes:
    """The partial derivatives of the error, from which a convergence time gets its own."""

    def error(x: Edges, slope: Edges, c: Edges) -> Real:
        return bounds(c, x, x * slope, slope, energy_of(c, x, slope), directed).error

    on_x, on_slope, on_c = jax.grad(error, (0, 1, 2))(x, slope, c)
    return ErrorSlopes(x * on_x, on_slope, c * on_c)


@decision
def nonlinear_bounds(
    c: Edges,
    x: Edges,
    flow: Edges,
    slope: Edges,
    energy: Real,
    resting: Edges,
    exponent: Real,
    convex: Truth,
) -> Bounds:
    """By Hölder, Σ c ‖Q‖^Γ ≥ (bᵀp / ‖λ‖)^Γ in the dual norm. Below Γ = 1 there is no bound.

    `resting`, the exponent Γ and `convex` are as `dynamics.nonlinear.Nonlinear` gives them.
    """
    zeros, stress = jnp.zeros_like(x), jnp.abs(slope)
    costs, top = c * powers(zeros, 0, jnp.abs(flow), exponent), jnp.max(stress)
    dual = exponent / jnp.where(exponent > 1, exponent - 1, 1)
    spread = jnp.sum(c * powers(zeros, 0, ratio(stress, top), dual))
    norm = top * jnp.where((exponent > 1) & (top > 0), spread, 1) ** (1 / dual)
    objective, bound = jnp.sum(costs), jnp.maximum(ratio(energy, norm), 0) ** exponent
    gap, lag = ratio(objective - bound, objective), jnp.abs(resting - 1)
    distance = ratio(jnp.sum(c * x * lag), jnp.sum(c * x * resting))
    # With no bound, the objective must have settled too, and no edge, however thin, may grow.
    unrest = jnp.maximum(ratio(jnp.sum(costs * lag), objective), jnp.max(resting) - 1)
    error = jnp.maximum(jnp.where(convex, jnp.abs(gap), unrest), distance)
    bound, gap = (jnp.where(exponent < 1, jnp.nan, value) for value in (bound, gap))
    return Bounds(objective, bound, gap, error, jnp.array(False))
