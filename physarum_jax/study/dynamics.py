"""The [dynamics] table, and how each instance's dynamics is drawn."""

import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from pydantic import Field

from ..dynamics import (
    Branched,
    Dynamics,
    MinimumRisk,
    NonUniform,
    Refined,
    Uniform,
    responses,
    schedules,
)
from ..problems import random
from . import checks, functions
from .problems import keys_of

_Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]

# Each parameter's values, and its default.
PARAMETERS: dict[str, tuple[Any, Any]] = {
    "spread": (Annotated[float, Field(ge=1, allow_inf_nan=False)], math.exp(2)),
    "level": (_Positive, 1.0),
    "factor": (Annotated[float, Field(ge=0, allow_inf_nan=False)], None),
    "duration": (_Positive, 50.0),
    "amplitude": (Annotated[float, Field(ge=0, le=1)], 0.5),
    "period": (_Positive, 50.0),
    "pieces": (Annotated[int, Field(ge=2, le=1000)], 4),
    "rate": (_Positive, 0.1),
    "timescale": (_Positive, 50.0),
    "mu": (_Positive, 2.0),
    "alpha": (_Positive, 1.0),
    "beta": (Annotated[float, Field(gt=0, lt=2)], 1.0),
}
# The parameters of each schedule, with any default of its own.
_SCHEDULES: dict[str, dict[str, float | None]] = {
    "constant": {},
    "ramp": {"factor": 4.0, "duration": None},
    "periodic": {"amplitude": None, "period": None},
    "piecewise": {"pieces": None, "duration": None},
    "decay": {"factor": 0.25, "rate": None},
    "noise": {"amplitude": None, "timescale": None},
}
_RESPONSES = {"power": ("mu",), "saturating": ("mu", "alpha")}
_KINDS = ("uniform", "non-uniform", "refined", "minimum-risk", "branched")


def _resolve(given: dict[str, Any]) -> dict[str, Any]:
    kind = checks.one_of("dynamics.kind", given.get("kind", "uniform"), _KINDS)
    schedule = checks.one_of("dynamics.reactivity", given.get("reactivity", "constant"), _SCHEDULES)
    response = checks.one_of("dynamics.response", given.get("response", "power"), _RESPONSES)
    setting: dict[str, Any] = {"kind": kind}
    used: dict[str, Any] = dict.fromkeys(
        ("spread", "level") * (kind in ("non-uniform", "minimum-risk"))
    )
    if kind == "non-uniform":
        setting["reactivity"] = schedule
        used |= _SCHEDULES[schedule]
    if kind == "refined":
        setting["response"] = response
        used = dict.fromkeys(_RESPONSES[response])
    if kind == "branched":
        used = {"beta": None, "spread": 1.0, "level": None}
    for name, own_default in used.items():
        values, default = PARAMETERS[name]
        setting[name] = checks.typed(
            f"dynamics.{name}", given.get(name, own_default or default), values
        )
    return setting


def settings_of(table: Mapping[str, Any]) -> list[dict[str, Any]]:
    checks.known_keys(
        "dynamics.", table, {"kind", "function", "reactivity", "response", *PARAMETERS}
    )
    return checks.expand("dynamics", table, _resolve)


def _one(key: PRNGKeyArray, m: int, s: dict[str, Any]) -> Dynamics:
    if s["kind"] == "uniform":
        return Uniform()
    if s["kind"] == "refined":
        make = getattr(responses, s["response"])
        return Refined(make(*(s[name][None] for name in _RESPONSES[s["response"]])))
    first, second = jax.random.split(key)
    a = s["level"] * random.reactivities(first, m, s["spread"])
    if s["kind"] == "minimum-risk":
        return MinimumRisk(a)
    if s["kind"] == "branched":
        return Branched(s["beta"][None], a)
    s = {name: value[None] if eqx.is_array(value) else value for name, value in s.items()}

    def pieces() -> schedules.Schedule:
        later = s["level"] * random.reactivities(second, m, s["spread"], batch=s["pieces"] - 1)
        times = s["duration"] * jnp.arange(1, s["pieces"]) / (s["pieces"] - 1)
        return schedules.piecewise(times, jnp.concatenate([a[None], later]))

    makers: dict[str, Callable[[], Any]] = {
        "constant": lambda: a,
        "ramp": lambda: schedules.ramp(a, s["factor"] * a, s["duration"]),
        "periodic": lambda: schedules.periodic(
            a, s["amplitude"], s["period"], jax.random.uniform(second, (m,), maxval=2 * np.pi)
        ),
        "piecewise": pieces,
        "decay": lambda: schedules.decay(a, s["rate"], s["factor"] * a),
        "noise": lambda: schedules.noise(second, a, s["amplitude"], s["timescale"]),
    }
    return NonUniform(makers[s["reactivity"]]())


@eqx.filter_jit
def _draw(setting: dict[str, Any], m: int, stream: Any, indices: Any) -> Dynamics:
    return jax.vmap(lambda key: _one(key, m, setting))(keys_of(stream, 1, indices))


def draw(setting: Mapping[str, Any], m: int, stream: np.ndarray, indices: np.ndarray) -> Dynamics:
    """The same random numbers serve every dynamics, so comparisons between them are paired."""
    return _draw(functions.traced(setting), m, stream, indices)
