"""What an integration is for, how it is to be done, and what it returns."""

import dataclasses
import enum
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int

from ..energy.choice import CircuitChoice
from .tableau import RODAS3, RODAS4, ROS2, Tableau


class Goal(enum.Enum):
    CERTIFY = "certify"  # run until the certificate holds, and give an `Arrival`
    CROSS = "cross"  # time each gap, and give `Crossings`
    TRACE = "trace"  # pass the save times, and give a `Path`


class Plan(eqx.Module):
    solver: Any  # a diffrax solver, or None for the Rosenbrock method
    goal: Goal = eqx.field(static=True)
    method: CircuitChoice = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    kernel: bool = eqx.field(static=True)  # whether a CPU would run this in the kernel
    uneven: bool = eqx.field(static=True, default=False)  # whether A may have independent parts
    backend: str = eqx.field(static=True, default="jax")  # as the caller gave it
    emulated: bool = eqx.field(static=True, default=False)  # whether a CPU runs the GPU's source

    @property
    def carried(self) -> bool:
        return self.method.carried

    @property
    def averaged(self) -> bool:
        """Whether each step sees a schedule's mean over that step."""
        return self.goal == Goal.CERTIFY and self.solver is None

    @property
    def tableau(self) -> Tableau:
        return ROS2 if self.carried else self.exact_tableau

    @property
    def exact_tableau(self) -> Tableau:
        """For steps that solve for the potentials at each stage."""
        return RODAS3 if self.goal == Goal.CERTIFY else RODAS4

    def using(self, method: CircuitChoice) -> "Plan":
        return dataclasses.replace(self, method=method)


class Arrival(NamedTuple):
    x: Float[Array, "*batch m"]
    potential: Float[Array, "*batch n"]
    slope: Float[Array, "*batch m"]


class Crossings(NamedTuple):
    """Where each gap was first met. If it never was, the time is `inf` and the rest is the last."""

    time: Float[Array, "*batch gaps"]
    objective: Float[Array, "*batch gaps"]
    lower_bound: Float[Array, "*batch gaps"]
    steps: Float[Array, "*batch gaps"]


class Path(NamedTuple):
    log_x: Float[Array, "*batch saves m"]


class Outcome(NamedTuple):
    time: Float[Array, "*batch"]
    steps: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    max_rate: Float[Array, "*batch"]  # the largest dL/dt, where gaps are timed
    found: Any  # what the goal gives
