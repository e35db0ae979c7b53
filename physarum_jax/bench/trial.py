"""The kernel's trial: on this machine's device, does it agree with XLA's program?

Run as a program, it prints each comparison, and exits with 1 if any fails.
"""

import sys
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import precision
from ..batching.mapping import with_fields
from ..calls.gathering import gather
from ..dynamics import Dynamics, NonUniform, schedules
from ..engine import dispatch
from ..engine.planning import make_plan
from ..gpu import emulator, trust
from ..integrate.plan import Goal
from ..problems.problem import Problem

_MEMBERS = 64
# The goal, the rows and columns, whether it is directed, the law, and whether it is in float64.
_CASES = (
    (Goal.CERTIFY, 8, 32, False, "constant", True),
    (Goal.CERTIFY, 32, 128, True, "constant", True),
    (Goal.CERTIFY, 5, 37, False, "constant", False),
    (Goal.TRACE, 11, 45, False, "coupled", True),
    (Goal.CROSS, 3, 7, False, "ramp", True),
)
_CALLS = {Goal.CERTIFY: "solve", Goal.TRACE: "simulate", Goal.CROSS: "convergence_time"}


def _dynamics(name: str, a: np.ndarray) -> Dynamics:
    if name == "coupled":
        return NonUniform(lambda t, x: 2 + jnp.sin(t) / (1 + x + x.mean()))
    return NonUniform(schedules.ramp(a, 1, 3) if name == "ramp" else a)


def _outcome(plan: Any, member: Any, outcome: Any, fell_back: Any) -> Any:
    return outcome


def _run(goal: Goal, n: int, m: int, directed: bool, law: str, backend: str) -> tuple[Any, ...]:
    """The statuses, what the goal is after, and whether any member was handed on."""
    rng, gap = np.random.default_rng(0), precision.current().gap
    A, c, a = rng.normal(size=(_MEMBERS, n, m)), *rng.uniform(1, 2, (2, _MEMBERS, m))
    b = np.einsum("knm,km->kn", A, rng.uniform(0, 1, (_MEMBERS, m)))
    settings: dict[Goal, Any] = {
        Goal.CERTIFY: {"gaps": [gap], "tolerance": 6e-2},
        Goal.TRACE: {"save_times": [0.5, 5.0], "tolerance": 1e-6},
        Goal.CROSS: {"gaps": [1e-2], "tolerance": 1e-5},
    }
    member, _ = gather(Problem(A, b, c, directed), _dynamics(law, a), 1.0, **settings[goal])
    member = with_fields(member, floor=member.floor + 0.1 * gap / m * (goal == Goal.CERTIFY))
    member, plan = make_plan(member, goal, None, "auto", 2000, backend)
    plan = plan if directed else plan.using(plan.method.carrying())
    outcome, handed_on = jax.device_get(dispatch.run(plan, member, _outcome))
    values = outcome.found[0]
    return outcome.status, (c * values).sum(-1) if goal == Goal.CERTIFY else values, handed_on


def comparisons() -> Iterator[tuple[str, bool]]:
    kernel = "the fused kernel" if trust.has_cuda() else "the CPU kernel"
    kernel = "the fused kernel, emulated," if emulator.is_wanted() else kernel
    for goal, n, m, directed, law, x64 in _CASES:
        with jax.enable_x64(x64):
            ours, theirs = (_run(goal, n, m, directed, law, way) for way in ("kernel", "jax"))
        error = np.max(np.abs(ours[1] - theirs[1]) / (1 + np.abs(theirs[1])))
        agrees = not (ours[0].any() or theirs[0].any()) and error <= (1e-4 if x64 else 1e-2)
        agrees = bool(agrees and ours[2] <= theirs[2])
        kind = f"{n} x {m}{', directed' * directed}, {'float64' if x64 else 'float32'}"
        verdict = "agrees with" if agrees else "DIFFERS from"
        yield f"{_CALLS[goal]} ({kind}): {kernel} {verdict} XLA's program ({error:.0e})", agrees


def main() -> int:
    # A kernel that cannot run warns, and leaves the call to XLA. That must not count as agreeing.
    warnings.filterwarnings("error", "physarum-jax is running")
    warnings.filterwarnings("ignore", "physarum-jax is computing in float32")
    failures = []
    for line, agrees in comparisons():
        print(line, flush=True)
        failures += [line] * (not agrees)
    print(f"Failed: {failures[0]}" if failures else trust.PASSED)
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
