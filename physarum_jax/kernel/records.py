"""What JAX and the kernel exchange. `headers.py` prints each of these as a C++ struct or enum."""

import enum
from typing import Any, NamedTuple

import numpy as np

from ..integrate.tableau import Tableau, padded

MOST_STAGES = 6


class Task(enum.IntEnum):
    INTEGRATE = 0
    OBSERVE = 1  # L and dL/dt along a given path
    ADJOINT = 2


class Options(NamedTuple):
    task: int
    goal: int
    n: int
    m: int  # the columns of A; a complex one has two for each edge
    commodities: int  # 0 unless b has an axis for them
    iterative: bool  # whether their Jacobian is too large to form
    floored: bool
    carried: bool
    directed: bool
    sparse: bool
    network: bool  # whether a sparse A has a network's pattern
    basis: bool  # whether a dense tableau would fit
    in_lanes: bool  # whether a dense A is small enough for a member in each lane
    most_alone: int  # with no more members than this, a sparse one does not share its vectors
    corrections: int
    max_steps: int
    threads: int


class Method(NamedTuple):
    """A `Tableau`, with every row of one length."""

    stages: Any
    order: Any
    gamma: Any
    safety: Any
    first_step: Any
    a: Any
    c: Any
    dense: Any
    nodes: Any
    drift: Any
    weights: Any
    errors: Any

    @classmethod
    def of(cls, tableau: Tableau) -> "Method":
        given: dict[str, Any] = tableau._asdict() | {"stages": len(tableau.nodes)}
        for name in ("a", "c"):
            given[name] += ((),) * (MOST_STAGES - len(given[name]))
        for name in ("a", "c", "dense"):
            given[name] = padded(given[name], MOST_STAGES)
        for name in ("nodes", "drift", "weights", "errors"):
            given[name] = padded((given[name],), MOST_STAGES)[0]
        return cls(*(given[name] for name in cls._fields))


class Routine(enum.IntEnum):
    """Of a law. Each may use what PREPARE left, and CORRECT and PULL also what LINEARIZE left."""

    PREPARE = 0  # for a step: all that needs only the parameters, its start and its length
    RATE = 1  # at a stage
    LINEARIZE = 2  # at the start of a step
    CORRECT = 3  # the change of the rate along a change of ln x, at a fixed stress
    PULL = 4  # the transpose of that, and the same for the parameters
    MEASURE = 5  # what the certificate needs of a nonlinear dynamics
    LYAPUNOV = 6  # L and dL/dt


class Ports(NamedTuple):
    """Where a law's inputs and results start among its registers; -1 if it has no use for one."""

    start: int = -1
    length: int = -1
    time: int = -1
    x: int = -1
    log_x: int = -1
    stress: int = -1
    rate: int = -1
    base_time: int = -1
    base_x: int = -1
    base_log_x: int = -1
    base_stress: int = -1
    base_rate: int = -1
    gain: int = -1  # ∂r/∂stress
    drift: int = -1  # ∂r/∂t
    feedback: int = -1  # ∂r/∂ln x, where each edge reads only its own x
    direction: int = -1
    change: int = -1  # of r along that direction of ln x, where edges read each other's x
    cotangent: int = -1
    pulled_log_x: int = -1
    pulled_parameters: int = -1
    measured_log_x: int = -1
    measured_stress: int = -1
    resting: int = -1
    exponent: int = -1
    convex: int = -1
    level_c: int = -1
    level_log_x: int = -1
    level_x: int = -1
    level_slope: int = -1
    level_growth: int = -1
    level_response: int = -1  # Aᵀ M⁻¹ A (x · slope · growth) / c
    level: int = -1
    level_rate: int = -1


# The arrays that a call may have.
OPERANDS = (
    # A member. After the last argument comes the structure of a sparse A.
    *("A", "b", "c", "ground", "x0", "parameters", "breaks", "gaps", "save_times", "stops"),
    *("tolerance", "floor", "end", "dtmax", "admissible", "path", "cotangent"),
    # What every integration leaves, and the records of integrate/plan.py.
    *("status", "stop_time", "steps_tried", "max_rate", "exact"),
    *("x", "potential", "slope", "time", "objective", "lower_bound", "steps", "log_x"),
    *("level", "level_rate"),
    *("bar_A", "bar_b", "bar_c", "bar_log_x0", "bar_parameters", "bar_breaks", "bar_gaps"),
)


def packed(record: Any, dtype: Any) -> np.ndarray:
    """The memory of the record's struct."""
    return np.concatenate([np.ravel(field) for field in record]).astype(dtype)
