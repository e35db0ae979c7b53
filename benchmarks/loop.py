"""Why the kernel runs its own loop: what diffrax's loop would cost if it drove each step.

The solver here does no arithmetic, so its time is a floor under that design. It leaves out moving
A into vector lanes at every step, and the steps wasted on members that have finished.
"""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from common import heading, standard

import physarum_jax as pj
from physarum_jax.bench import timed

STEPS = 64


class Idle(diffrax.AbstractAdaptiveSolver):
    """Carries the state that the Rosenbrock method does, and returns a steady error."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return y0, y0, y0[:8]

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return y0

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, state: Any, made_jump: Any
    ) -> Any:
        y1, state = jax.lax.optimization_barrier((y0, state))
        return y1, 1e-6 * y1, {"y0": y0, "y1": y1}, state, diffrax.RESULTS.successful


def idle_step(width: int, saves: int) -> float:
    """Seconds for one member's step."""
    saveat = (
        diffrax.SaveAt(ts=np.linspace(0, STEPS / 2, saves)) if saves else diffrax.SaveAt(t1=True)
    )

    def one(y0: Any) -> Any:
        controller = diffrax.PIDController(rtol=1e-6, atol=1e-6)
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, args: y),
            Idle(),
            0.0,
            1e9,
            y0[0] / 4,
            y0,
            saveat=saveat,
            stepsize_controller=controller,
            max_steps=STEPS,
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys

    run, starts = jax.jit(jax.vmap(one)), jnp.ones((width, 32))
    return timed(lambda: run(starts), 5).seconds / width / STEPS


if __name__ == "__main__":
    heading(__doc__)
    problem, a = standard(8, 32, 4096)
    calls = {
        0: ("solve", lambda: pj.solve(problem, pj.NonUniform(a))),
        41: ("simulate", lambda: pj.simulate(problem, pj.NonUniform(a), np.linspace(0, 20, 41))),
    }
    for saves, (name, call) in calls.items():
        whole = timed(call)
        kernel = whole.seconds / int(whole.result.steps.sum())
        loop = min(idle_step(width, saves) for width in (64, 256, 1024))
        print(
            f"{name}: the kernel takes {kernel * 1e6:.2f} µs a step in all; the idle loop "
            f"{loop * 1e6:.2f} µs"
        )
        print(f"  driven by diffrax it would take at least {1 + loop / kernel:.2f} times as long")
