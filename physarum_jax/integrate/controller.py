"""Applies the decisions on step size to any diffrax solver."""

from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ..decisions import step_size
from ..decisions.step_size import StepControl
from ..energy.choice import CircuitKind
from ..energy.system import Edges, State, System
from .plan import Goal, Plan


class Controller(NamedTuple):
    """One member's settings for its steps.

    Attributes:
        plan: How to integrate.
        tolerance: The error allowed in one step.
        breaks: Times at which the vector field jumps.
        stops: Further times to land on. The last is the end.
        dtmax: The longest step.
        gaps: Gaps whose crossings no step may skip.
        checked: Whether to stop before a state that the circuit cannot resolve.
    """

    plan: Plan
    tolerance: Scalar
    breaks: Float[Array, " breaks"]
    stops: Float[Array, " stops"]
    dtmax: Scalar
    gaps: Float[Array, " gaps"]
    checked: bool = True

    def _breaks(self) -> tuple[Array, Array]:
        """The breaks before the end, and the instant before each, at which a step stops."""
        breaks = jnp.where((self.breaks > 0) & (self.breaks < self.stops[-1]), self.breaks, jnp.inf)
        known = jax.lax.stop_gradient(breaks)
        return breaks, breaks - jnp.where(known < jnp.inf, known - eqxi.prevbefore(known), 0)

    def aim(self, t: Scalar, h: Scalar) -> Scalar:
        """Where a step of about h ends."""
        stops = jnp.concatenate([self._breaks()[1], self.stops])
        stop = stops[jnp.argmin(jnp.where(stops > t, stops, jnp.inf)) if len(stops) > 1 else 0]
        return step_size.step_end(t, h, stop, self.dtmax)

    def onward(self, t: Scalar) -> tuple[Scalar, Any]:
        """Where the step after one that ended at t begins, and whether that is beyond a break."""
        if not self.breaks.size:
            return t, False
        breaks, eves = self._breaks()
        jumped = jnp.any(eves == t)
        return jnp.where(jumped, breaks[jnp.argmax(eves == t)], t), jumped

    def judge(
        self,
        system: System,
        control: StepControl,
        times: tuple,
        u: Edges,
        end: State,
        estimate: Edges,
        order: int,
    ) -> StepControl:
        """The control after a step from u to `end`."""
        known = jax.lax.stop_gradient((system, times, u, end, estimate, self.tolerance, self.gaps))
        system, (t0, t1), u, end, estimate, tolerance, gaps = known
        plan, h, timed = self.plan, t1 - t0, self.plan.goal == Goal.CROSS
        tolerance = step_size.step_tolerance(tolerance, control, plan.averaged, timed)
        states = u, jnp.exp(u), end.u, end.grown, system.stress(end.slope), system.floor
        kind = jnp.array(plan.averaged), system.kind == CircuitKind.FLOORED, plan.carried
        error = step_size.step_error(estimate, *states, system.scale, tolerance, *kind)
        resolved = system.resolves(end.u) if self.checked else jnp.array(True)
        method: Any = plan.tableau.safety, order
        control = step_size.judged(control, h, error, resolved, *method)
        if not timed:
            return control
        distance = system.certificate(end).error
        gap = jnp.max(jnp.where(gaps < distance, gaps, 0), initial=0)
        return step_size.just_past_gap(control, distance, gap, h, t1)
