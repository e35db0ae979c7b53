"""How each member of a batch ended."""

from enum import IntEnum

RUNNING = -1  # only ever seen inside an integration


class Status(IntEnum):
    """The values of a result's `status` array. `Status(int(code)).advice` says what to do."""

    CONVERGED = 0
    SUCCESS = 0  # the same value, which reads better for `simulate`
    MAX_STEPS = 1
    MAX_TIME = 2
    INFEASIBLE = 3
    INVALID = 4
    EXTINCT = 5
    STALLED = 6
    LINEAR_SOLVE_FAILED = 7
    UNRESOLVED = 8
    STATIONARY = 9
    UNBOUNDED = 10

    @property
    def label(self) -> str:
        """The name used in JSON, Parquet and tables."""
        return self.name.lower()

    @property
    def advice(self) -> str:
        """The cause, and what to try."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "The run reached its goal.",
    Status.MAX_STEPS: "The step limit came first. Raise max_steps, or ask for less accuracy.",
    Status.MAX_TIME: "The time limit came first. Raise max_time; if the reactivity vanishes, "
    "the dynamics may never arrive.",
    Status.INFEASIBLE: "No flow meets the supplies. Check b, and the directions of the edges.",
    Status.INVALID: "The input holds a NaN, an infinity, or a cost or start that is not positive.",
    Status.EXTINCT: "A capacity reached zero in finite time, where the dynamics ends. Bound the "
    "reactivity; on a directed problem, start from a larger x0.",
    Status.STALLED: "Rounding errors stopped progress. Ask for less accuracy, or use float64.",
    Status.LINEAR_SOLVE_FAILED: "The energy system could not be solved, or the dynamics gave NaN. "
    'With linear_solver="cg", try "cholesky" or "sparse".',
    Status.UNRESOLVED: "The optimum is degenerate, and this matrix is no network and too large for "
    "an exact basis, so the path stops where it would have become inexact. Use `solve` for the "
    "optimum, or a shorter horizon.",
    Status.STATIONARY: "The state has come to rest, but the problem is not convex, so no bound "
    "says that it is optimal. Another start may find a better one.",
    Status.UNBOUNDED: "The cost falls without end, as it does round a cycle of negative cost. "
    "Check the signs of the costs, or bound the flows.",
}
