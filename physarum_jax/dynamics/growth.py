"""The dynamics. Each has the form dx/dt = x · r, and is given by its growth rate r."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ..precision import Numbers
from . import responses, schedules
from .responses import Response
from .schedules import Edges, Schedule


class Dynamics(eqx.Module):
    """Subclass this and write `growth_rate` to add a dynamics.

    Array fields are batched like the parameters of a schedule: the last axis runs over the edges.
    """

    @abc.abstractmethod
    def growth_rate(
        self, t: Scalar, x: Float[Array, " m"], stress: Float[Array, " m"]
    ) -> Float[Array, " m"]:
        """r, for one instance. Entry e may depend on all of x, but only on stress[e].

        The stress is |q|/x, with the norm over any commodities, or q/x on a directed problem.
        """

    @property
    def depends_on_state(self) -> bool:
        """Whether r reads x itself. If not, a step is cheaper."""
        return True

    @property
    def reads_other_edges(self) -> bool:
        """Whether r_e may read the x of an edge other than e."""
        return self.depends_on_state

    def breaks(self) -> Float[Array, " k"]:
        """The times at which r jumps or bends."""
        return jnp.zeros(0)

    def averaged(self, t: Scalar, h: Scalar) -> "Dynamics":
        """This dynamics with its schedule held at its mean over [t, t + h], where that is known."""
        return self


class Reactive(Dynamics):
    """A dynamics whose speed follows a schedule."""

    reactivity: eqx.AbstractVar[Schedule]

    def breaks(self) -> Array:
        return self.reactivity.breaks()

    def averaged(self, t: Scalar, h: Scalar) -> Dynamics:
        mean = self.reactivity.mean(t, h)
        if mean is None:
            return self
        return eqx.tree_at(lambda d: d.reactivity, self, schedules.Constant(mean))


class NonUniform(Reactive):
    """dx/dt = a(t, x) (|q| - x): each edge reacts at its own speed.

    Args:
        a: A number, an array of shape (..., m), one of `schedules`, or a function `a(t, x)` of
            one instance, which may be an Equinox module.
    """

    reactivity: Schedule

    def __init__(self, a: schedules.Reactivity) -> None:
        self.reactivity = schedules.as_schedule(a)

    def growth_rate(self, t: Scalar, x: Array, stress: Array) -> Array:
        return self.reactivity(t, x) * (stress - 1)

    @property
    def depends_on_state(self) -> bool:
        return self.reactivity.depends_on_state


class Uniform(Dynamics):
    """dx/dt = |q| - x."""

    def growth_rate(self, t: Scalar, x: Array, stress: Array) -> Array:
        return stress - 1

    @property
    def depends_on_state(self) -> bool:
        return False


class Refined(Dynamics):
    """dx/dt = x (g(|q|/x) - 1), for undirected problems.

    Args:
        g: One of `responses`, or a function `g(y)` of the m stresses that acts entry by entry.
    """

    response: Response

    def __init__(self, g: Response | Callable[[Array], Array]) -> None:
        if not callable(g):
            raise ValueError(
                f"Refined takes a response, not {g!r}. For y**mu, use pj.responses.power(mu)."
            )
        self.response = responses.as_response(g)

    def growth_rate(self, t: Scalar, x: Array, stress: Array) -> Array:
        return self.response(t, x, stress) - 1

    @property
    def depends_on_state(self) -> bool:
        return self.response.depends_on_state


class MinimumRisk(Dynamics):
    """dx/dt = |q| - a x. Results are in this x, and the objective is in the costs a·c.

    The engine integrates it as what it is: `NonUniform(a)` in y = a·x, with costs a·c.

    Args:
        a: Positive decay rates, a number or shape (..., m).
    """

    decay: Edges

    def __init__(self, a: Numbers) -> None:
        if callable(a):
            raise ValueError("Decay rates are constants. For a schedule, use NonUniform.")
        self.decay = schedules.positive(a, "the decay rate a")

    def growth_rate(self, t: Scalar, x: Array, stress: Array) -> Array:
        return stress - self.decay
