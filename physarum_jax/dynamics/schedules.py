"""Reactivities that change in time.

Every parameter is a number, or an array whose last axis runs over the edges (length m or 1) and
whose leading axes are batch axes. New values never recompile.
"""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ..precision import Numbers, as_real, dtype, refuse_where
from .user_functions import UserFunction

__all__ = ["Schedule", "constant", "decay", "function", "noise", "periodic", "piecewise", "ramp"]

Edges = Float[Array, "*batch #m"]


class Schedule(eqx.Module):
    """A reactivity a(t, x), written for one instance. Subclass it to add one."""

    # The trailing axes that belong to one instance, for fields where that is not the edge axis.
    core_axes: ClassVar[dict[str, str]] = {}

    @abc.abstractmethod
    def __call__(self, t: Scalar, x: Float[Array, " m"]) -> Float[Array, " #m"]:
        """The reactivity of each edge."""

    @property
    def depends_on_state(self) -> bool:
        """Whether a reads x. The built-in schedules do not, which saves work."""
        return True

    def mean(self, t: Scalar, h: Scalar) -> Float[Array, " #m"] | None:
        """The mean over [t, t + h], if known. It lets `solve` stride over fast oscillations."""
        return None

    def breaks(self) -> Float[Array, " k"]:
        """The times at which a jumps or bends. Steps end there."""
        return jnp.zeros(0)


class _Timetable(Schedule):
    @property
    def depends_on_state(self) -> bool:
        return False


class Constant(_Timetable):
    value: Edges

    def __call__(self, t: Scalar, x: Array | None) -> Array:
        return self.value


class Ramp(_Timetable):
    start: Edges
    end: Edges
    duration: Edges

    def __call__(self, t: Scalar, x: Array | None) -> Array:
        progress = jnp.where(t < self.duration, t / self.duration, 1)
        return self.start + (self.end - self.start) * progress

    def mean(self, t: Scalar, h: Scalar) -> Array:
        rising = jnp.clip(self.duration - t, 0, h)
        return self.end + (self(t + rising / 2, None) - self.end) * (rising / h)

    def breaks(self) -> Array:
        return self.duration.ravel()


class Waves(_Timetable):
    """level · (1 + Σ weight · sin(2π (frequency · t + phase)))"""

    core_axes: ClassVar[dict[str, str]] = dict.fromkeys(("weight", "frequency", "phase"), "km")
    level: Edges
    weight: Float[Array, "*batch k #m"]
    frequency: Float[Array, "*batch k #m"]
    phase: Float[Array, "*batch k #m"]

    def __call__(self, t: Scalar, x: Array | None) -> Array:
        wave = jnp.sin(2 * jnp.pi * (self.frequency * t + self.phase))
        return self.level * (1 + jnp.sum(self.weight * wave, axis=0))

    def mean(self, t: Scalar, h: Scalar) -> Array:
        wave = jnp.sin(2 * jnp.pi * (self.frequency * (t + h / 2) + self.phase))
        return self.level * (1 + jnp.sum(self.weight * jnp.sinc(self.frequency * h) * wave, axis=0))


class Decay(_Timetable):
    start: Edges
    end: Edges
    rate: Edges

    def __call__(self, t: Scalar, x: Array | None) -> Array:
        return self.end + (self.start - self.end) * jnp.exp(-self.rate * t)

    def mean(self, t: Scalar, h: Scalar) -> Array:
        z = self.rate * h
        return self.end + (self(t, None) - self.end) * jnp.where(z > 0, -jnp.expm1(-z) / z, 1)


class Piecewise(_Timetable):
    core_axes: ClassVar[dict[str, str]] = {"times": "k", "values": "km"}
    times: Float[Array, "*batch k-1"]
    values: Float[Array, "*batch k #m"]

    def __call__(self, t: Scalar, x: Array | None) -> Array:
        now = jnp.arange(len(self.values)) == jnp.sum(t >= self.times)
        return jnp.sum(now[:, None] * self.values, axis=0)

    def mean(self, t: Scalar, h: Scalar) -> Array:
        spans = jnp.diff(jnp.clip(self.times - t, 0, h), prepend=0, append=h)
        return jnp.sum(spans[:, None] * self.values, axis=0) / h

    def breaks(self) -> Array:
        return self.times


class Function(Schedule):
    core_axes: ClassVar[dict[str, str]] = {"jumps": "k"}
    function: UserFunction
    jumps: Float[Array, " k"]

    def __call__(self, t: Scalar, x: Array) -> Array:
        return self.function(t, x)

    @property
    def depends_on_state(self) -> bool:
        return self.function.uses(1)

    def breaks(self) -> Array:
        return self.jumps


Reactivity = Numbers | Schedule | Callable[[Scalar, Array], Numbers]


def as_schedule(a: Reactivity) -> Schedule:
    """From a number, an array, a function or a schedule."""
    if isinstance(a, Schedule):
        return a
    return function(a) if callable(a) else constant(a)


def non_negative(value: Numbers, name: str) -> Array:
    array = as_real(value, name)
    refuse_where(array, lambda v: v < 0, name, "it cannot be negative")
    return array


def positive(value: Numbers, name: str) -> Array:
    array = as_real(value, name)
    refuse_where(array, lambda v: v <= 0, name, "it must be positive")
    return array


def _amplitude(value: Numbers) -> Array:
    array = as_real(value, "amplitude")
    rule = "it is relative to the level, so beyond 1 the reactivity would turn negative"
    refuse_where(array, lambda v: abs(v) > 1, "amplitude", rule)
    return array


def _one_wave(array: Array) -> Array:
    return jnp.atleast_1d(array)[..., None, :]


def constant(value: Numbers) -> Schedule:
    """a = value. `NonUniform(value)` makes this for you."""
    return Constant(non_negative(value, "the reactivity a"))


def ramp(start: Numbers, end: Numbers, duration: Numbers) -> Schedule:
    """A straight line from `start` at t = 0 to `end` at t = `duration`, then constant."""
    return Ramp(
        non_negative(start, "start"), non_negative(end, "end"), positive(duration, "duration")
    )


def periodic(level: Numbers, amplitude: Numbers, period: Numbers, phase: Numbers = 0.0) -> Schedule:
    """a = level · (1 + amplitude · sin(2π t / period + phase)), with |amplitude| ≤ 1."""
    return Waves(
        non_negative(level, "level"),
        _one_wave(_amplitude(amplitude)),
        _one_wave(1 / positive(period, "period")),
        _one_wave(as_real(phase, "phase") / (2 * np.pi)),
    )


def piecewise(times: Numbers, values: Numbers) -> Schedule:
    """a = values[0] until times[0], then values[1], and so on.

    Args:
        times: The k - 1 jumps, in rising order, shape (..., k - 1).
        values: Shape (..., k, m), or (k,) for the same value on every edge.
    """
    times, values = jnp.atleast_1d(as_real(times, "times")), non_negative(values, "values")
    values = values[:, None] if values.ndim == 1 else values
    if values.shape[-2:-1] != (times.shape[-1] + 1,):
        raise ValueError(
            f"{times.shape[-1]} jump times need values of shape (..., {times.shape[-1] + 1}, m), "
            f"one row for each piece, but values has shape {values.shape}."
        )
    refuse_where(times, lambda t: np.diff(t, prepend=0) < 0, "times", "times must rise from 0")
    return Piecewise(times, values)


def decay(start: Numbers, rate: Numbers, end: Numbers = 0.0) -> Schedule:
    """a = end + (start - end) · exp(-rate · t)."""
    return Decay(non_negative(start, "start"), non_negative(end, "end"), non_negative(rate, "rate"))


def noise(
    key: PRNGKeyArray,
    level: Numbers,
    amplitude: Numbers = 0.5,
    timescale: Numbers = 10.0,
    *,
    shape: tuple[int, ...] | None = None,
    modes: int = 4,
) -> Schedule:
    """Smooth noise within level · (1 ± amplitude): the mean of sine waves of random phase.

    Args:
        key: The source of randomness.
        level: The mean reactivity.
        amplitude: At most 1.
        timescale: Periods are log-uniform between half and twice this.
        shape: The shape (..., m) of independent signals; by default that of the parameters.
        modes: The number of waves in each signal.
    """
    level, amplitude = non_negative(level, "level"), _amplitude(amplitude)
    timescale = positive(timescale, "timescale")
    shape = np.broadcast_shapes(shape or (1,), level.shape, amplitude.shape, timescale.shape)
    size = (*shape[:-1], modes, shape[-1])
    pitch, phase = jax.random.uniform(key, (2, *size), dtype())
    weight = _one_wave(amplitude) * jnp.full((modes, 1), 1 / modes)
    return Waves(level, weight, 2 ** (2 * pitch - 1) / _one_wave(timescale), phase)


def function(a: Callable[[Scalar, Array], Numbers], jumps: Numbers = ()) -> Schedule:
    """Your own a(t, x), with the times at which it jumps. At a jump, return the new value."""
    return Function(UserFunction.wrap(a), jnp.atleast_1d(as_real(jumps, "jumps")))
