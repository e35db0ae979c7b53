"""The key `call`: which of the engine's calls a study makes, with what, and its columns."""

from collections.abc import Mapping
from typing import Annotated, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import polars as pl
from jaxtyping import Array
from pydantic import Field

from ..calls import limits
from ..calls.convergence import convergence_time
from ..calls.euler import euler
from ..calls.simulate import simulate
from ..calls.solve import solve
from ..dynamics import Dynamics
from ..energy.certificate import is_convex
from ..problems.problem import Problem
from ..status import Status
from . import checks

TIMES = "convergence_time"
_Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
ARGUMENTS: dict[str, Any] = {
    "gaps": Annotated[list[float], Field(min_length=1)],
    "ts": Annotated[list[float], Field(min_length=1)],
    "max_steps": Annotated[int, Field(ge=1, lt=2**31)],
    **dict.fromkeys(("max_time", "step", "gap", "tol", "dtmax", "x0"), _Positive),
}
# For each call: the function, the argument that it needs, and those that it may have.
CALLS: dict[str, tuple[Any, str | None, str]] = {
    TIMES: (convergence_time, "gaps", "max_steps max_time tol dtmax x0"),
    "solve": (solve, None, "gap max_steps max_time tol x0"),
    "simulate": (simulate, "ts", "max_steps tol dtmax x0"),
    "euler": (euler, "step", "gap max_steps x0"),
}
DEFAULTS = {"gaps": [1e-2, 1e-4, 1e-6], "max_steps": 100_000, "max_time": limits.MAX_TIME}
# Beside `status` and `steps`.
COLUMNS = {
    TIMES: ("gap", "time", "objective", "lower_bound", "max_lyapunov_rate", "stop_time"),
    "solve": ("converged", "objective", "lower_bound", "final_gap", "stop_time"),
    "simulate": ("converged", "lyapunov", "max_lyapunov_rate"),
    "euler": ("converged", "objective", "final_gap", "max_lyapunov_rise"),
}
_LABELS = pl.Series([status.label for status in Status])
_CHECKS: dict[str, Any] = {
    "gaps": lambda gaps: limits.checked_gap(gaps, "gaps", vector=True),
    "gap": limits.checked_gap,
    "tol": limits.checked_tolerance,
    "ts": limits.checked_times,
}


def is_swept(name: str, value: Any) -> bool:
    """`ts` is a list already, so a sweep over it is a list of lists."""
    listed = isinstance(value, list) and name != "gaps"
    return listed and (name != "ts" or any(isinstance(one, list) for one in value))


def settings_of(call: str, given: Mapping[str, Any]) -> list[dict[str, Any]]:
    _, needed, optional = CALLS[call]
    for name in given.keys() - {needed, *optional.split()}:
        hint = checks.nearest(name, {needed, *optional.split()} - {None})  # type: ignore[arg-type]
        raise ValueError(f"{name} has no effect on the call {call!r}. {hint}")
    if needed and needed not in given:
        raise ValueError(f"{needed} is missing, and the call {call!r} needs it.")

    def resolve(setting: dict[str, Any]) -> dict[str, Any]:
        typed = {name: checks.typed(name, v, ARGUMENTS[name]) for name, v in setting.items()}
        for name in typed.keys() & _CHECKS.keys():
            _CHECKS[name](typed[name])
        if len(set(gaps := typed.get("gaps", []))) < len(gaps):
            raise ValueError(f"gaps is {gaps}, which lists a gap twice.")
        return typed

    swept = {name: v if is_swept(name, v) else [v] for name, v in given.items()}
    return checks.expand("the study", swept, resolve)


class Call(eqx.Module):
    """A call with its arguments. It also says whether the dynamics' problem is convex."""

    name: str = eqx.field(static=True)
    arguments: dict[str, Any]

    @classmethod
    def of(cls, name: str, arguments: Mapping[str, Any]) -> "Call":
        return cls(name, {k: v if type(v) is int else np.array(v) for k, v in arguments.items()})

    def result(self, problem: Problem, dynamics: Dynamics) -> Any:
        function, needed, _ = CALLS[self.name]
        options = dict(self.arguments)
        return function(problem, dynamics, *([options.pop(needed)] if needed else []), **options)

    def __call__(self, problem: Problem, dynamics: Dynamics) -> tuple[Any, Array]:
        return self.result(problem, dynamics), jnp.asarray(is_convex(dynamics))


def finished(status: np.ndarray) -> np.ndarray:
    """A problem that is not convex can do no better than to come to rest."""
    return (status == Status.CONVERGED) | (status == Status.STATIONARY)


def columns(call: Call, found: Any, convex: np.ndarray) -> dict[str, Any]:
    """Arrays with a row for each instance, and for times a column for each gap."""
    status, own = found.status[:, None], vars(found)
    if call.name == TIMES:
        met = np.where(convex, Status.CONVERGED, Status.STATIONARY)[:, None]
        status = np.where(np.isfinite(found.time), met, status)
        own = own | {"gap": call.arguments["gaps"][None]}
    else:
        own = own | {"final_gap": own.get("gap"), "stop_time": own.get("time")}
        own["converged"] = finished(found.status)
    if call.name == "simulate":
        own["max_lyapunov_rate"] = np.fmax.reduce(found.lyapunov_rate, axis=1)
        own["lyapunov"] = found.lyapunov[:, -1]
    names = list(COLUMNS[call.name])
    names.insert(2 if call.name == TIMES else 0, "status")
    names.insert(5 if call.name == TIMES else len(names), "steps")
    return {name: status if name == "status" else own[name] for name in names}


def labelled(status: np.ndarray) -> pl.Series:
    return _LABELS.gather(status)
