"""Dynamics under which an edge comes to rest at a capacity other than its flow."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Scalar

from .. import precision
from ..precision import Numbers, as_real, refuse_where
from . import responses, schedules
from .growth import Dynamics, Reactive
from .responses import Power, Response, Saturating
from .schedules import Edges, Schedule

_BISECTIONS = 62
_QUADRATURE = np.polynomial.legendre.leggauss(64)


class Nonlinear(Dynamics):
    """These are written in ln x, so that they stay exact where x underflows."""

    @abc.abstractmethod
    def growth_in_logs(self, t: Scalar, x: Edges, log_x: Edges, stress: Edges) -> Edges:
        """The growth rate r."""

    @abc.abstractmethod
    def resting(self, log_x: Edges, stress: Edges) -> Edges:
        """The capacity at which each edge would rest under its present flow, over x."""

    @abc.abstractmethod
    def upkeep(self, log_x: Edges) -> Edges:
        """U in the Lyapunov function L = bᵀp + Σ c U(x)."""

    @abc.abstractmethod
    def cost(self) -> tuple[Scalar, Bool[Array, ""]]:
        """Γ in the objective Σ c ‖Q‖^Γ, and whether the dynamics tends to its convex optimum."""

    def growth_rate(self, t: Scalar, x: Array, stress: Array) -> Array:
        return self.growth_in_logs(t, x, jnp.log(x), stress)


def rate_of(dynamics: Dynamics, t: Scalar, x: Edges, log_x: Edges, stress: Edges) -> Edges:
    """The growth rate of any dynamics, finite even where x has underflowed."""
    x = jnp.maximum(x, jnp.finfo(x.dtype).tiny ** 0.5)
    if isinstance(dynamics, Nonlinear) and type(dynamics).growth_rate is Nonlinear.growth_rate:
        return dynamics.growth_in_logs(t, x, log_x, stress)
    return jnp.broadcast_to(dynamics.growth_rate(t, x, stress), stress.shape)


def powers(log_x: Edges, of_x: Any, stress: Edges, of_stress: Any) -> Edges:
    """x^of_x λ^of_stress, which is zero, with a finite derivative, where nothing flows."""
    flows = stress > 0
    logarithm = of_x * log_x + of_stress * jnp.log(jnp.where(flows, stress, 1))
    return jnp.where(flows, jnp.exp(logarithm), 0)


class Branched(Nonlinear, Reactive):
    """dx/dt = a (x^β λ² - x), for the objective Σ c ‖Q‖^Γ with Γ = 2 (2 - β) / (3 - β).

    Below β = 1 traffic spreads out, and the optimum is certified. Above it traffic gathers on
    trunks, and the result is only stationary: it depends on `x0`.

    Args:
        beta: Between 0 and 2. A number, or shape (..., 1) for a batch.
        a: The reactivity, as for `NonUniform`.
    """

    beta: Edges
    reactivity: Schedule

    def __init__(self, beta: Numbers, a: schedules.Reactivity = 1.0) -> None:
        self.beta, self.reactivity = as_real(beta, "beta"), schedules.as_schedule(a)
        if self.beta.shape[-1:] not in ((), (1,)):
            raise ValueError(
                f"beta has shape {self.beta.shape}, but all edges share it. For one value per "
                "member of a batch, use shape (..., 1)."
            )
        refuse_where(self.beta, lambda v: ~((v > 0) & (v < 2)), "beta", "it must lie in (0, 2)")

    def growth_in_logs(self, t: Scalar, x: Array, log_x: Array, stress: Array) -> Array:
        # The cap keeps zero times an overflow out of an edge that carries nothing.
        most = precision.current().thresholds.most_resistance
        width = jnp.exp(jnp.minimum((self.beta - 1) * log_x, most))
        return self.reactivity(t, x) * (width * stress**2 - 1)

    @property
    def reads_other_edges(self) -> bool:
        return self.reactivity.depends_on_state

    def resting(self, log_x: Array, stress: Array) -> Array:
        return powers(log_x, (self.beta - 1) / (3 - self.beta), stress, 2 / (3 - self.beta))

    def upkeep(self, log_x: Array) -> Array:
        return jnp.exp((2 - self.beta) * log_x) / (2 - self.beta)

    def cost(self) -> tuple[Array, Array]:
        beta = self.beta.reshape(())
        return 2 * (2 - beta) / (3 - beta), beta <= 1


class Feedback(Nonlinear):
    """dx/dt = f(|q|) - x, the model of Tero, Kobayashi and Nakagaki.

    With `responses.power(mu)` and μ ≤ 1, it is certified to minimize Σ c |q|^(2 - μ). Otherwise
    the result is only stationary, and its objective is cᵀ|q|.

    Args:
        f: One of `responses`, or an increasing function of the m flows that acts entry by entry.
    """

    response: Response

    def __init__(self, f: Response | Callable[[Array], Array]) -> None:
        if not callable(f) or getattr(f, "varies", False):
            raise ValueError(
                f"Feedback takes a function of the flow alone, not {f!r}. For |q|**mu, use "
                "pj.responses.power(mu)."
            )
        self.response = responses.as_response(f)

    def growth_in_logs(self, t: Scalar, x: Array, log_x: Array, stress: Array) -> Array:
        return self.resting(log_x, stress) - 1

    @property
    def reads_other_edges(self) -> bool:
        return False

    def _named(self) -> tuple[Array, Any] | None:
        """μ and α, if f is built in. A power is the saturating response with α = 0."""
        f: Any = self.response
        return (f.mu, getattr(f, "alpha", 0.0)) if type(f) in (Power, Saturating) else None

    def _f(self, flow: Array) -> Array:
        flow = jnp.maximum(flow, jnp.finfo(flow.dtype).tiny)
        if isinstance(self.response, responses.Function):
            return jnp.broadcast_to(self.response.function(flow), flow.shape)
        return self.response(jnp.zeros((), flow.dtype), flow, flow)

    def resting(self, log_x: Array, stress: Array) -> Array:
        if named := self._named():
            mu, alpha = named
            share = powers(log_x, mu - 1, stress, mu)
            return (1 + alpha) * share / (1 + alpha * powers(log_x, mu, stress, mu))
        x = jnp.exp(_seen(log_x))
        return self._f(x * stress) / x

    def upkeep(self, log_x: Array) -> Array:
        """f(1) + ∫ (f⁻¹(ξ)/ξ)² dξ from f(1) to x, or NaN above the range of f.

        By parts, with f(y) = x, that is f(1) + 1/f(1) - y²/x + ∫ 2η/f(η) dη from 1 to y.
        """
        if not (named := self._named()):
            return self._upkeep_by_quadrature(_seen(log_x))
        mu, alpha = named
        log_y = (log_x - jnp.log1p(-alpha * jnp.expm1(log_x))) / mu
        rest = jnp.where(mu == 2, 1, 2 - mu)
        first = jnp.where(mu == 2, log_y + (2 - mu) * log_y**2 / 2, jnp.expm1(rest * log_y) / rest)
        integral = (2 * first + alpha * jnp.expm1(2 * log_y)) / (1 + alpha)
        return 2 - jnp.exp(2 * log_y - log_x) + integral

    def _upkeep_by_quadrature(self, log_x: Array) -> Array:
        x, tiny, frozen = jnp.exp(log_x), jnp.finfo(log_x.dtype).tiny, jax.lax.stop_gradient

        def f(log_y: Array) -> Array:
            return self._f(jnp.exp(log_y))

        def integrand(log_y: Array) -> Array:
            return 2 * jnp.exp(2 * log_y - jnp.log(jnp.maximum(f(log_y), tiny)))

        def halve(log_y: Array, step: Array) -> tuple[Array, None]:
            return log_y + jnp.where(f(log_y) < x, step, -step), None

        steps = (-np.log(tiny) / 2 ** np.arange(1.0, _BISECTIONS)).astype(x.dtype)
        root = frozen(jax.lax.scan(halve, jnp.zeros_like(x), steps)[0])
        # The formula is stationary in y, so one Newton step of size zero makes two orders exact.
        value, slope = jax.jvp(f, (root,), (jnp.ones_like(root),))
        shift = (x - value - frozen(x - value)) / frozen(jnp.where(slope > 0, slope, jnp.inf))
        nodes, weights = (part.astype(x.dtype)[:, None] for part in _QUADRATURE)
        integral = root / 2 * jnp.sum(weights * jax.vmap(integrand)(root * (1 + nodes) / 2), axis=0)
        integral += shift * (integrand(root) + integrand(root + shift)) / 2
        one = f(jnp.zeros_like(x))
        upkeep = one + 1 / one - jnp.exp(2 * (root + shift) - log_x) + integral
        return upkeep * jnp.where(value >= (1 - 1e-4) * x, 1, jnp.nan)

    def cost(self) -> tuple[Array, Array]:
        if not isinstance(self.response, Power) or type(self.response) is not Power:
            return jnp.ones((), precision.dtype()), jnp.array(False)
        mu = jnp.max(self.response.mu)
        convex = (mu <= 1) & (jnp.min(self.response.mu) == mu)
        return jnp.where(convex, 2 - mu, 1), convex


def _seen(log_x: Array) -> Array:
    """A user's function is given x, not ln x, and so sees it no lower than this."""
    return jnp.maximum(log_x, float(np.log(jnp.finfo(log_x.dtype).tiny)) / 2)
