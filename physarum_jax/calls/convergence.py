"""When the dynamics first meets each of several gaps."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import precision
from ..batching.inputs import Member
from ..batching.mapping import over_batch, with_fields
from ..batching.meshes import on_any_mesh
from ..dynamics import Dynamics
from ..energy.certificate import is_convex
from ..energy.choice import narrowed
from ..engine import dispatch
from ..engine.planning import make_plan
from ..integrate.plan import Goal, Outcome, Plan
from ..precision import Number, Numbers, is_traced
from ..problems.problem import Problem
from ..problems.sparse import Matrix, is_incidence
from ..results import ConvergenceTimes
from ..status import Status
from . import limits
from .gathering import gather, refuse_zero_costs
from .lookout import with_stops
from .repeats import planned_once
from .to_optimum import may_be_feasible

if TYPE_CHECKING:
    from diffrax import AbstractSolver


@planned_once
@on_any_mesh
def convergence_time(
    problem: Problem,
    dynamics: Dynamics | None,
    gaps: Numbers,
    *,
    x0: Numbers | None = None,
    tol: Number | None = None,
    dtmax: Number | None = None,
    max_steps: int = 100_000,
    max_time: Number = limits.MAX_TIME,
    solver: "AbstractSolver | None" = None,
    linear_solver: str = "auto",
    backend: str = "auto",
) -> ConvergenceTimes:
    """The first time at which the certificate holds at each of `gaps`, in one pass from t = 0.

    Each crossing is located within its step. A member that meets a limit first is censored: its
    time is `inf`, and `stop_time` says how far it got. `time` is differentiable. Where the
    problem is not convex, the times are those of coming to rest, and the status is `stationary`.

    Args:
        problem: A (..., n, m), b (..., n) and positive c (..., m).
        dynamics: Its batch axes broadcast against the problem's.
        gaps: Shape (k,), in any order.
        x0: Shape (..., m), by default ones.
        tol: The error allowed in each step of ln x: at first 1e-5, or 2e-5 on a network, and
            falling with the gap.
        dtmax: The longest step. Set it below the width of any narrow pulse in a law of your own.
        max_steps: The most steps that one member may try.
        max_time: The time at which to give up.
        solver: Any diffrax solver, in place of the Rosenbrock method.
        linear_solver: "auto", "cholesky", "cg" or "sparse".
        backend: "kernel" insists on the C++ kernel, or on a GPU the fused one. "jax" avoids both.
    """
    refuse_zero_costs(problem)
    gaps = limits.checked_gap(gaps, "gaps", vector=True)
    order = (-gaps).argsort()
    member, _ = gather(
        problem,
        dynamics,
        np.ones(getattr(problem, "m", 1)) if x0 is None else x0,
        gaps=gaps[order],
        tolerance=limits.checked_tolerance(10 * precision.current().tol if tol is None else tol),
        end=limits.checked_max_time(max_time),
        dtmax=limits.checked_dtmax(dtmax),
    )
    if tol is None:
        # Only networks keep their accuracy at this: elsewhere the gap more often dips briefly.
        member = with_fields(member, tolerance=_loosened_on_networks(member.tolerance, member.A))
    max_steps = limits.checked_max_steps(max_steps)
    member, plan = make_plan(
        with_stops(member), Goal.CROSS, solver, linear_solver, max_steps, backend
    )
    if plan.uneven and member.directed:
        member = with_fields(
            member, admissible=member.admissible * may_be_feasible(member, backend)
        )
    (rows, widest_first, *summary), fell_back = dispatch.run(plan, member, _tabulated)
    if is_traced(member):
        from ..sensitivity.crossing import differentiable

        plan = plan.using(narrowed(plan.method, fell_back))
        rows[0] = differentiable(plan, member, rows[0], fell_back)
    if is_traced(order) or (order != np.arange(len(gaps))).any():
        rows = [row[..., order.argsort()] for row in rows]
    elif not is_traced(widest_first):
        gaps = widest_first
    return ConvergenceTimes(precision.as_real(gaps, "gaps"), *rows, *summary)


@jax.jit
def _loosened_on_networks(tolerance: Array, A: Matrix) -> Array:
    return jax.lax.stop_gradient(jnp.where(is_incidence(A), 2 * tolerance, tolerance))


def _tabulated(plan: Plan, member: Member, outcome: Outcome, fell_back: Any) -> tuple[Any, ...]:
    time, objective, bound, steps = outcome.found
    void = (outcome.status == Status.INFEASIBLE) | (outcome.status == Status.INVALID)
    objective, bound = (jnp.where(void[..., None], jnp.nan, v) for v in (objective, bound))
    rows: list[Array] = [time, objective, bound, steps.astype(jnp.int32)]
    convex = over_batch(lambda one, _: is_convex(one.dynamics), member, outcome.status)
    at_rest = (outcome.status == Status.CONVERGED) & ~convex
    status = jnp.where(at_rest, jnp.int32(Status.STATIONARY), outcome.status)
    return rows, member.gaps, status, outcome.time, jnp.where(void, jnp.nan, outcome.max_rate)
