"""Follow the dynamics accurately, and save along the way."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..batching.inputs import Member
from ..batching.mapping import over_batch, with_fields
from ..batching.meshes import on_any_mesh
from ..dynamics import Dynamics
from ..energy.choice import as_needed, narrowed
from ..engine import dispatch
from ..engine.planning import make_plan
from ..integrate.plan import Goal, Outcome, Plan
from ..kernel import call
from ..precision import Number, Numbers, is_traced
from ..problems.problem import Problem
from ..results import Trajectory
from . import limits
from .gathering import gather, refuse_zero_costs
from .lookout import with_stops
from .repeats import planned_once

if TYPE_CHECKING:
    from diffrax import AbstractSolver


@planned_once
@on_any_mesh
def simulate(
    problem: Problem,
    dynamics: Dynamics | None,
    ts: Numbers,
    *,
    x0: Numbers | None = None,
    tol: Number | None = None,
    dtmax: Number | None = None,
    max_steps: int = 100_000,
    solver: "AbstractSolver | None" = None,
    linear_solver: str = "auto",
    backend: str = "auto",
) -> Trajectory:
    """The capacities, L and dL/dt at the times `ts`, from x(0) = `x0`.

    It is differentiable, in forward and reverse mode and to second order, in A, b, c, `x0`, `ts`
    and every parameter of the dynamics.

    Args:
        problem: A (..., n, m), b (..., n) and positive c (..., m).
        dynamics: Its batch axes broadcast against the problem's.
        ts: Save times, shape (k,), in rising order from 0 or later.
        x0: Shape (..., m), by default ones.
        tol: The error allowed in each step of ln x: by default 1e-6, or 1e-4 in float32.
        dtmax: The longest step. Set it below the width of any narrow pulse in a law of your own.
        max_steps: The most steps that one member may try.
        solver: Any diffrax solver, in place of the Rosenbrock method.
        linear_solver: "auto", "cholesky", "cg" or "sparse".
        backend: "kernel" insists on the C++ kernel, or on a GPU the fused one. "jax" avoids both.
    """
    refuse_zero_costs(problem)
    ts, tol = limits.checked_times(ts), limits.checked_tolerance(tol)
    x0 = np.ones(getattr(problem, "m", 1)) if x0 is None else x0
    dtmax = limits.checked_dtmax(dtmax)
    member, decay = gather(problem, dynamics, x0, save_times=ts, tolerance=tol, dtmax=dtmax)
    if is_traced(ts):  # too late for an error, so times out of order make every member invalid
        rising = jnp.all(jnp.diff(ts, prepend=0) >= 0) & jnp.isfinite(ts[-1])
        start = member.x0 * jnp.where(rising, 1, jnp.nan)  # type: ignore[operator]
        member = with_fields(member, save_times=jnp.where(rising, ts, 0), x0=start)
    max_steps = limits.checked_max_steps(max_steps)
    member, plan = make_plan(
        with_stops(member), Goal.TRACE, solver, linear_solver, max_steps, backend
    )
    (x, u, level, rate, status, steps, saved), fell_back = dispatch.run(plan, member, _observed)
    if is_traced(member):
        from ..sensitivity.path import differentiable

        plan = plan.using(narrowed(plan.method, fell_back))
        u, level, rate = differentiable(plan, member, u, level, rate, status, fell_back)
        # A save that was not reached must not spoil the derivatives of a loss that leaves it out.
        reached = ~jnp.isnan(u)
        x = jnp.exp(jnp.where(reached, u, 0)) + jnp.where(reached, 0, u)
    if decay is not None:
        decay = jnp.atleast_1d(decay)[..., None, :]
        x, u = x / decay, u - jnp.log(decay)
    return Trajectory(ts if is_traced((ts, saved)) else saved, x, level, rate, status, steps, u)


def _observed(plan: Plan, member: Member, outcome: Outcome, fell_back: Any) -> tuple[Array, ...]:
    u = outcome.found.log_x
    if fell_back is None:  # in the kernel, which sees to that itself
        both = over_batch(lambda one, u: call.lyapunov_along(plan, one, u), member, u)
    else:
        from ..integrate.devices import lyapunov_in_chunks

        both = as_needed(
            plan.method, fell_back, lambda how: lyapunov_in_chunks(plan.using(how), member, u)
        )
    level, rate = both[..., 0], both[..., 1]
    return jnp.exp(u), u, level, rate, outcome.status, outcome.steps, member.save_times
