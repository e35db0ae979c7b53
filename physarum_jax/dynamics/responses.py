"""Responses g of the refined dynamics: increasing functions of the stress, with g(1) = 1.

Parameters are numbers or arrays of shape (..., m) or (..., 1), as for schedules.
"""

import abc
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from .. import precision
from ..precision import Numbers
from .schedules import Edges, positive
from .user_functions import UserFunction

__all__ = ["Response", "power", "saturating", "varying"]


class Response(eqx.Module):
    """A response g(t, x, y), written for one instance. Subclass it to add one."""

    @abc.abstractmethod
    def __call__(
        self, t: Scalar, x: Float[Array, " m"], y: Float[Array, " m"]
    ) -> Float[Array, " m"]:
        """Entry e may depend on all of x, but of the stresses only on y[e]."""

    @property
    def depends_on_state(self) -> bool:
        """Whether g reads x."""
        return True


def _of_stress(g: Callable[[Array], Array], y: Array) -> Array:
    """g(y), with a finite derivative where a flow is zero and g' may not exist."""
    # Written with `<`, this would count as a switch, and keep gradients out of the kernel.
    zero = jnp.maximum(y - precision.current().thresholds.zero_stress, 0) == 0
    return jnp.where(zero, 0, g(jnp.where(zero, 1, y)))


class Power(Response):
    mu: Edges

    def __call__(self, t: Scalar, x: Array, y: Array) -> Array:
        return _of_stress(lambda y: y**self.mu, y)

    @property
    def depends_on_state(self) -> bool:
        return False


class Saturating(Power):
    alpha: Edges

    def __call__(self, t: Scalar, x: Array, y: Array) -> Array:
        raised = super().__call__(t, x, y)
        return (1 + self.alpha) * raised / (1 + self.alpha * raised)


class Function(Response):
    function: UserFunction
    varies: bool = eqx.field(static=True)

    def __call__(self, t: Scalar, x: Array, y: Array) -> Array:
        y = jnp.maximum(y, precision.current().thresholds.zero_stress ** 2)
        return self.function(t, x, y) if self.varies else self.function(y)

    @property
    def depends_on_state(self) -> bool:
        return self.varies and self.function.uses(1)


def power(mu: Numbers) -> Response:
    """g(y) = y^μ."""
    return Power(positive(mu, "mu"))


def saturating(mu: Numbers, alpha: Numbers) -> Response:
    """g(y) = (1 + α) y^μ / (1 + α y^μ)."""
    return Saturating(positive(mu, "mu"), positive(alpha, "alpha"))


def varying(g: Callable[[Scalar, Array, Array], Array]) -> Response:
    """Your own response g(t, x, y), which may depend on the time and the capacities."""
    return Function(UserFunction.wrap(g), varies=True)


def as_response(g: Response | Callable[[Array], Array]) -> Response:
    return g if isinstance(g, Response) else Function(UserFunction.wrap(g), varies=False)
