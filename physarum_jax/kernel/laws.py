"""The built-in dynamics as tables of parameters, for src/law.h."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import responses, schedules
from ..dynamics import Dynamics, NonUniform, Refined, Uniform

CONSTANT = 0


def _waves(w: schedules.Waves) -> list[Any]:
    waves = jnp.stack(jnp.broadcast_arrays(w.weight, w.frequency, w.phase), axis=1)
    return [w.level, *waves.reshape(-1, waves.shape[-1])]


# In the order of the kernel's `Law`. Types match exactly: a subclass may have changed the equation.
_ROWS: dict[type, Callable[[Any], list[Any]]] = {
    schedules.Constant: lambda s: [s.value],
    schedules.Ramp: lambda s: [s.start, s.end, s.duration],
    schedules.Waves: _waves,
    schedules.Decay: lambda s: [s.start, s.end, s.rate],
    schedules.Piecewise: lambda s: [*s.values, *s.times],
    responses.Power: lambda g: [g.mu],
    responses.Saturating: lambda g: [g.mu, g.alpha],
}


def _part(dynamics: Any) -> Any:
    if type(dynamics) is Uniform:
        return schedules.Constant(1.0)  # type: ignore[arg-type]
    if type(dynamics) is NonUniform:
        return dynamics.reactivity
    return dynamics.response if type(dynamics) is Refined else None


def law_of(dynamics: Dynamics) -> int | None:
    kind = type(_part(dynamics))
    return list(_ROWS).index(kind) if kind in _ROWS else None


def table_of(dynamics: Dynamics, like: Float[Array, " m"]) -> Float[Array, " rows*m"]:
    part = _part(dynamics)
    rows = _ROWS[type(part)](part)
    return jnp.concatenate([jnp.broadcast_to(jnp.asarray(r, like.dtype), like.shape) for r in rows])
