"""Step size control in u = ln x, for any diffrax solver."""

from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from .. import precision
from ..energy.choice import CircuitKind
from ..energy.system import Edges, State, System
from .carried import room
from .plan import Goal, Plan

ACCEPTED, REJECTED, NOT_FINITE, UNRESOLVED = range(4)


class StepControl(NamedTuple):
    h: Scalar
    last: Int[Array, ""]  # how the last step went
    tried: Int[Array, ""]  # steps so far
    distance: Scalar  # the certificate's error, where gaps are being timed

    def stuck(self, t: Scalar) -> Bool[Array, ""]:
        return (self.h <= 4 * jnp.finfo(self.h.dtype).eps * t + 1e-30) | (self.last == UNRESOLVED)


def root_mean_square(tree: Any) -> Scalar:
    return jnp.sqrt(jnp.mean(jnp.concatenate(jax.tree.leaves(tree)) ** 2))


def _just_past(gaps: Array, before: Scalar, after: Scalar, h: Scalar, t: Scalar) -> Scalar:
    """A step to just past the next gap, if the error keeps falling as it did.

    The error can dip below a gap and rise again, and a longer step would not see that.
    """
    gap = jnp.max(jnp.where(gaps < after, gaps, 0), initial=0)
    ahead = h * jnp.log(after / gap) / jnp.log(before / after)
    return jnp.where(after < before, 1.02 * ahead + 1e-3 * t, jnp.inf)


class Controller(NamedTuple):
    """Holds the error in each ln x to `tolerance`, times one plus the depth to which it has died.

    Attributes:
        plan: Under `solve` the tolerance tightens as the steps go. Where gaps are timed it falls
            with the certificate's error, which must be known to a share of itself.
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
        reach, h = (jnp.minimum(length, self.dtmax) for length in (1.01 * h, h))
        return jnp.where((stop > t) & (t + reach >= stop), stop, t + h)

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
        error: Edges,
        order: int,
    ) -> StepControl:
        """The control after a step from u to `end`, which stands if its `last` is ACCEPTED."""
        known = jax.lax.stop_gradient((system, times, u, end, error, self.tolerance, self.gaps))
        system, (t0, t1), u, end, error, tolerance, gaps = known
        limits, plan, h = precision.current().thresholds, self.plan, t1 - t0
        if plan.averaged:
            tolerance /= 1 + control.tried.astype(h.dtype) / limits.patience
        if plan.goal == Goal.CROSS:
            tolerance *= jnp.fmin(control.distance / limits.sharp_gap, 1)
        depth = jnp.maximum(jnp.log(system.unit) - jnp.maximum(u, end.u), 0)
        x = jnp.exp(u) + system.slight
        worst = jnp.max(jnp.abs(error) / (limits.most_error + limits.noise * depth), initial=0)
        error = root_mean_square(error / (tolerance * (1 + depth) + limits.noise * system.unit / x))
        if plan.averaged and system.kind != CircuitKind.FLOORED:
            error = jnp.maximum(error, worst)
        # A dead edge can come back faster than the error estimate sees it coming.
        calm = end.u - u <= room(system, u) if plan.carried else end.grown <= limits.regrowth * x
        sound = jnp.isfinite(error) & calm.all()
        keep = sound & (error <= 1)

        most = jnp.where(control.last == ACCEPTED, 6.0, 1.0)
        ideal = plan.tableau.safety * error ** (-1 / order)
        longer = h * jnp.where(sound, jnp.clip(ideal, 0.2, most), 0.3)
        # A step that was cut short to land somewhere says little against the size before it.
        longer = jnp.where(keep & (h < 0.99 * control.h), jnp.maximum(control.h, longer), longer)
        last = jnp.where(keep, ACCEPTED, jnp.where(jnp.isfinite(error), REJECTED, NOT_FINITE))
        if self.checked:
            last = jnp.where(keep & ~system.resolves(end.u), UNRESOLVED, last)

        distance = control.distance
        if plan.goal == Goal.CROSS:
            distance = jnp.where(last == ACCEPTED, system.certificate(end).error, distance)
            longer = jnp.fmin(longer, _just_past(gaps, control.distance, distance, h, t1))
        return StepControl(longer, last.astype(jnp.int32), control.tried + 1, distance)
