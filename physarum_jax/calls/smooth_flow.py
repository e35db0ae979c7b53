"""A smooth stand-in for the optimal flow, as a layer for learning."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..batching.inputs import Member
from ..batching.mapping import over_batch, with_fields
from ..batching.meshes import on_any_mesh
from ..engine import dispatch
from ..engine.planning import make_plan
from ..engine.platforms import on_each_device
from ..integrate.plan import Goal, Outcome, Plan
from ..precision import Number, as_real, is_traced, refuse_where
from ..problems.problem import Problem
from ..reductions.shifts import Shift, shift_of, shifted_costs, signs_suffice
from ..sensitivity import entropic
from ..sensitivity.attach import Rule, attach
from ..status import Status
from . import limits
from .gathering import gather
from .simulate import simulate
from .to_optimum import cycle_solver


@on_any_mesh
def smooth_flow(
    problem: Problem, horizon: Number = 10.0, *, tol: Number | None = None, backend: str = "auto"
) -> Float[Array, "*batch m"]:
    """The capacities of the uniform dynamics at the time `horizon`, from x = 1.

    The optimal flow is piecewise constant in c, so its derivative teaches nothing. This tends to
    |f| as the horizon grows, and is smooth: a route dearer by a share d keeps about exp(-d·horizon)
    of the flow. It misses the supplies by about exp(-horizon). Start with 10, and raise it for
    sharper decisions or lower it for wider gradients.

    On a directed problem costs may have any sign, and the gradient takes one linear solve. A member
    that is infeasible, unbounded or invalid gives NaN, and so does its gradient.

    Args:
        problem: A (..., n, m), b (..., n) and c (..., m).
        horizon: A positive number.
        tol: As for `simulate`.
        backend: As for `simulate`.
    """
    ts = jnp.reshape(horizon, -1) if is_traced(horizon) else as_real([horizon], "horizon")
    refuse_where(ts, lambda t: ~((t > 0) & (t < float("inf"))), "horizon", "it must be positive")
    if ts.shape != (1,):
        raise ValueError(f"horizon must be one number, but has shape {jnp.shape(horizon)}.")
    if not getattr(problem, "directed", False):
        return simulate(problem, None, ts, tol=tol, backend=backend).x[..., 0, :]
    member, _ = gather(problem, None, 1.0, save_times=ts, tolerance=limits.checked_tolerance(tol))
    return _directed(member, backend, not signs_suffice(member.A))


@eqx.filter_jit
def _directed(member: Member, backend: str, cycles: bool) -> Float[Array, "*batch m"]:
    def shift_for(known: Member) -> Shift:
        solver = cycle_solver(backend) if cycles else None
        return shift_of(known, (known.c <= 0).any(-1), solver, steady=True)

    known = with_fields(member, save_times=member.save_times[:0])
    shift = on_each_device(shift_for, jax.lax.stop_gradient(known))

    def held(one: Member, y: Array, needed: Array) -> Array:
        """How y moves with A is not known, so that derivative is NaN where there is a shift."""
        return attach(Rule(lambda A, y, mode: y), one.A, y, y, needed)

    shift = shift._replace(y=over_batch(held, member, shift.y, shift.needed))
    admissible = member.admissible * ~shift.unbounded
    member = with_fields(member, c=shifted_costs(member, shift), admissible=admissible)
    member, plan = make_plan(member, Goal.TRACE, None, "auto", 100_000, backend)
    (u, failed), _ = dispatch.run(plan, member, _last)
    return entropic.differentiable(plan, member, u, failed)


def _last(plan: Plan, member: Member, outcome: Outcome, fell_back: Any) -> tuple[Array, Array]:
    return outcome.found.log_x[..., 0, :], outcome.status != Status.SUCCESS
