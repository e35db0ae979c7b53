"""Why the kernel runs its own loop: what diffrax's loop would cost if it drove each step.

The solver here does no arithmetic, so its time is a floor under that design. It leaves out moving
A into vector lanes, and starting and joining the threads, at every step.
"""

import functools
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


def idle_step(width: int, m: int, saves: int) -> float:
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

    run, starts = jax.jit(jax.vmap(one)), jnp.ones((width, m))
    return timed(lambda: run(starts), 5).seconds / width / STEPS


def profile(name: str, call: Any, m: int, saves: int) -> None:
    whole = timed(call)
    steps = np.asarray(whole.result.steps)
    kernel = whole.seconds / steps.sum()
    loop = min(idle_step(width, m, saves) for width in (64, 256, 1024))
    # A member that finishes keeps its place until the round of eight steps is over.
    waste = np.sum(np.ceil(steps / 8) * 8) / steps.sum()
    print(f"{name}: a step takes {kernel * 1e6:.2f} µs, and the idle loop {loop * 1e6:.2f} µs")
    print(f"  rounds add {waste - 1:.0%}: at least {(1 + loop / kernel) * waste:.2f} times as long")


if __name__ == "__main__":
    heading(__doc__)
    for n, batch in ((8, 4096), (32, 1024)):
        problem, a = standard(n, 4 * n, batch)
        inputs = problem, pj.NonUniform(a)
        profile(f"solve at {n} × {4 * n}", functools.partial(pj.solve, *inputs), 4 * n, 0)
        if n == 8:
            ts = np.linspace(0, 20, 41)
            profile("simulate at 8 × 32", functools.partial(pj.simulate, *inputs, ts), 32, 41)
