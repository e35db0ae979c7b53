"""A batched, certified and differentiable ODE engine for the Physarum dynamics."""

import importlib
from typing import Any

from . import aliases, formats
from .calls.convergence import convergence_time
from .calls.euler import Iterates, euler
from .calls.lyapunov import flow, gap, lyapunov, lyapunov_rate
from .calls.simulate import simulate
from .calls.smooth_flow import smooth_flow
from .calls.solve import solve
from .dynamics import (
    Branched,
    Dynamics,
    Feedback,
    MinimumRisk,
    NonUniform,
    Refined,
    Uniform,
    responses,
    schedules,
)
from .formats import read
from .problems import random
from .problems.problem import Problem
from .results import ConvergenceTimes, Solution, Trajectory
from .status import Status

__all__ = [
    "Branched",
    "ConvergenceTimes",
    "Dynamics",
    "Feedback",
    "Iterates",
    "MinimumRisk",
    "NonUniform",
    "Problem",
    "Refined",
    "Solution",
    "Status",
    "Trajectory",
    "Uniform",
    "convergence_time",
    "euler",
    "flow",
    "formats",
    "gap",
    "lyapunov",
    "lyapunov_rate",
    "random",
    "read",
    "responses",
    "schedules",
    "simulate",
    "smooth_flow",
    "solve",
]

aliases.install(__name__)


def __getattr__(name: str) -> Any:
    # These bring in heavy libraries, so they load on first use.
    if name in ("experiments", "plot", "study"):
        return importlib.import_module(f".{name}", __name__)
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("physarum-jax")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
