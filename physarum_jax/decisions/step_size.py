"""Step size control in u = ln x: where a step ends, whether it stands, and how long the next is."""

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp

from ..precision import by_precision, current
from .signature import Count, Edges, Real, Truth, decision
from .start import Scale

_REGROWTH = 3e3  # the most that one step may multiply a capacity by
_AWAKE = 1e-4  # a carried step may bring any dead edge back to this share of the flow
# `solve` halves its tolerance over this many steps, and so on. At a loose tolerance the method has
# spurious fixed points, and this frees the rare member that falls into one.
_PATIENCE = 100.0
# With no floor, `solve` lets no ln x err by more than this in a step. Dead nodes take their
# potentials from the ratios of dead edges, and would otherwise never come to rest.
_MOST_ERROR = 1.0
_SHARP_GAP = 0.03  # below this gap, `convergence_time` tightens its tolerance in step
SETTLE = 2  # after this many rejected steps in a row, carried potentials are suspect


class Verdict(enum.IntEnum):
    ACCEPTED = 0
    REJECTED = 1
    NOT_FINITE = 2
    UNRESOLVED = 3  # accurate, but the circuit cannot resolve the state that it reached


class StepControl(NamedTuple):
    h: Real
    last: Count  # the `Verdict` on the last step
    tried: Count  # steps so far
    distance: Real  # the certificate's error, where gaps are being timed


class StepError(NamedTuple):
    squared: Real  # as a share of what is allowed
    calm: Truth  # no dead edge has come back faster than the error estimate could see


@decision
def step_end(t: Real, h: Real, stop: Real, dtmax: Real) -> Real:
    """A step is stretched a little, if it then lands on the next stop."""
    lands = (stop > t) & (t + jnp.minimum(1.01 * h, dtmax) >= stop)
    return jnp.where(lands, stop, t + jnp.minimum(h, dtmax))


def _at_most(h: Real, distance: float, speed: Real) -> Real:
    """Only a positive speed limits h. Clipping it at zero could leave -0, and so a limit of -∞."""
    return jnp.where(speed > 0, jnp.fmin(h, distance / speed), h)


def _room(u: Edges, scale: Scale) -> Edges:
    """How far ln x may rise in one carried step."""
    return jnp.maximum(scale.log_unit + math.log(_AWAKE) - u, math.log(_REGROWTH))


@decision
def within_room(h: Real, rate: Edges, u: Edges, scale: Scale) -> Real:
    """h, or less if an edge that keeps its present rate would all but use up its room."""
    return _at_most(h, 1, jnp.max(rate / (_room(u, scale) - 1)))


@decision
def within_feedback(h: Real, feedback: Edges, gamma: Real) -> Real:
    """h, or less if an edge that feeds its own growth would make the step's diagonal negative."""
    return _at_most(h, 0.8, gamma * jnp.max(feedback))


@decision
def sense(slope: Real, directed: bool, carried: bool) -> Real:
    """∂λ/∂s, as a step's matrix has it.

    A carried step keeps its order with any matrix, and is explicit for a one-way edge whose flow
    runs backwards. That edge's conductance would turn negative, and allow only very short steps.
    """
    backwards = -1 if not directed else 0 if carried else 1
    return jnp.where(slope < 0, backwards, 1).astype(slope.dtype)


@decision
def step_tolerance(tolerance: Real, control: StepControl, averaged: bool, timed: bool) -> Real:
    """Where gaps are timed, the certificate's error must be known to a share of itself."""
    if averaged:
        return tolerance / (1 + control.tried.astype(tolerance.dtype) / _PATIENCE)
    return tolerance * jnp.fmin(control.distance / _SHARP_GAP, 1) if timed else tolerance


@decision
def step_error(
    estimate: Edges,
    u0: Edges,
    x0: Edges,
    u1: Edges,
    x1: Edges,
    stress: Edges,
    floor: Edges,
    scale: Scale,
    tolerance: Real,
    averaged: Truth,
    floored: bool,
    carried: bool,
) -> StepError:
    """The error in each ln x may be `tolerance` times one plus the depth to which it has died."""
    # The rounding of a stress, times the edge's share of the flow.
    noise = by_precision(1e-14, 1e-6)
    depth = jnp.maximum(scale.log_unit - jnp.where(u0 > u1, u0, u1), 0)
    x = x0 + (floor if floored else current().thresholds.least_pivot * scale.unit)
    shares = estimate * x / (tolerance * (1 + depth) * x + noise * scale.unit)
    # A failed solve at the end of the step must reject it too.
    squared = jnp.mean(shares**2 + 0 * stress)
    if not floored:
        worst = jnp.max(jnp.abs(estimate) / (_MOST_ERROR + noise * depth))
        squared = jnp.where(averaged, jnp.maximum(squared, worst**2), squared)
    return StepError(
        squared, jnp.all(u1 - u0 <= _room(u0, scale) if carried else x1 <= _REGROWTH * x)
    )


@decision
def turn_error(estimate: Edges, before: Edges, after: Edges, speed: Edges, h: Real) -> Edges:
    """The estimate, with what a flow that turns round within the step costs a derivative."""
    swing = jnp.abs(after - before)
    turned = (before * after < 0) & (swing > 1e-4)  # less is taken for noise
    part = jnp.minimum(jnp.abs(before), jnp.abs(after)) / swing
    return jnp.abs(estimate) + jnp.where(turned, 0.1 * (h * speed) ** 2 * part, 0)


@decision
def judged(
    control: StepControl, h: Real, error: StepError, resolved: Truth, safety: Real, order: Real
) -> StepControl:
    """The control after a step of length h."""
    finite = jnp.isfinite(error.squared)
    sound = finite & error.calm
    keep = sound & (error.squared <= 1)
    most = jnp.where(control.last == Verdict.ACCEPTED, 6.0, 1.0)
    ideal = safety * jnp.exp(jnp.log(error.squared) * (-0.5 / order))
    longer = h * jnp.where(sound, jnp.clip(ideal, 0.2, most), 0.3)
    # A step that was cut short to land somewhere says little against the size before it.
    longer = jnp.where(keep & (h < 0.99 * control.h), jnp.maximum(control.h, longer), longer)
    kept = jnp.where(resolved, Verdict.ACCEPTED, Verdict.UNRESOLVED)
    last = jnp.where(keep, kept, jnp.where(finite, Verdict.REJECTED, Verdict.NOT_FINITE))
    return StepControl(longer, last.astype(jnp.int32), control.tried + 1, control.distance)


@decision
def just_past_gap(control: StepControl, distance: Real, gap: Real, h: Real, t: Real) -> StepControl:
    """With the certificate's new error, and a step to just past the next gap if that is near.

    The error can dip below a gap and rise again, and a longer step would not see that.
    """
    accepted = control.last == Verdict.ACCEPTED
    ahead = 1.02 * h * jnp.log(distance / gap) / jnp.log(control.distance / distance) + 1e-3 * t
    h = jnp.where(accepted & (distance < control.distance), jnp.fmin(control.h, ahead), control.h)
    return control._replace(h=h, distance=jnp.where(accepted, distance, control.distance))


@decision
def doubt_after(doubt: Count, kept: Truth, hopeful: Truth) -> Count:
    """In carried potentials. At SETTLE the next step stands still, which makes them exact.

    They are hopeful if they suggest that the certificate holds. Only exact ones can show it.
    """
    return jnp.where(hopeful, SETTLE, jnp.where(kept, 0, doubt + 1)).astype(jnp.int32)


@decision
def worth_correcting(unmet: Edges, b: Edges, settling: Truth) -> Edges:
    """b - A q, over the rows, or zero if a step that stands still finds only rounding in it.

    At a degenerate optimum a correction would divide that by the floor, and spoil good potentials.
    """
    rounding = (0.3 * current().smallest_gap) ** 2 * jnp.sum(b**2)
    return jnp.where(settling & (jnp.sum(unmet**2) <= rounding), 0, unmet)
