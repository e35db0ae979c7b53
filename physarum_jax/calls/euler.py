"""The Euler discretization of the dynamics, as an iteration in its own right."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from ..batching.inputs import Member
from ..batching.mapping import over_batch, with_fields
from ..batching.meshes import on_any_mesh
from ..dynamics import Dynamics
from ..dynamics.schedules import positive
from ..energy.certificate import is_convex
from ..energy.choice import CircuitChoice, choose_method, with_fallback
from ..energy.parts import may_have_parts
from ..energy.system import State, System
from ..engine import own_scales
from ..engine.platforms import on_each_device
from ..integrate.plan import Goal, Plan
from ..precision import Number, Numbers, is_traced
from ..problems.problem import Problem, broadcast_batches
from ..sensitivity.attach import Mode, Rule, attach
from ..status import RUNNING, Status
from . import limits
from .gathering import gather, in_callers_capacities, refuse_zero_costs
from .to_optimum import may_be_feasible


class Iterates(eqx.Module):
    """The result of `euler`.

    Attributes:
        x: The last iterate, (..., m).
        objective: cᵀ|q| there.
        gap: The gap there.
        converged: Whether the certificate holds there.
        status: A `Status`: extinct if a step took a capacity to zero or below.
        steps: The steps taken.
        max_lyapunov_rise: The largest relative change of L in one step; positive if L ever rose.
    """

    x: Float[Array, "*batch m"]
    objective: Float[Array, "*batch"]
    gap: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]
    max_lyapunov_rise: Float[Array, "*batch"]


@on_any_mesh
def euler(
    problem: Problem,
    dynamics: Dynamics | None,
    step: Numbers,
    *,
    gap: Number | None = None,
    x0: Numbers | None = None,
    max_steps: int = 10_000,
    linear_solver: str = "auto",
) -> Iterates:
    """Iterate x ← x + step · dx/dt until the certificate holds, or a capacity is not positive.

    This is not a way to solve the differential equation: `solver=diffrax.Euler()` is, and steps
    adaptively in ln x.

    Args:
        problem: A (..., n, m), b (..., n) and positive c (..., m).
        dynamics: Its batch axes broadcast against the problem's.
        step: The step size h. All of its axes are batch axes.
        gap: As for `solve`.
        x0: Shape (..., m), by default ones.
        max_steps: The most steps to take.
        linear_solver: As for `solve`.
    """
    refuse_zero_costs(problem)
    max_steps = limits.checked_max_steps(max_steps)
    gap, step, m = limits.checked_gap(gap), positive(step, "step"), getattr(problem, "m", 1)
    x0 = np.ones(m) if x0 is None else x0
    member, decay = gather(problem, dynamics, x0, gaps=gap[None])
    batches = {"the problem, dynamics and x0": member.batch_shape, "step": step.shape}
    step = jnp.broadcast_to(step, broadcast_batches(batches))
    member = with_fields(member, end=jnp.broadcast_to(member.end, step.shape))
    member, method = choose_method(member, linear_solver)
    if member.directed and may_have_parts(member.A):
        member = with_fields(member, admissible=member.admissible * may_be_feasible(member, "auto"))
    still = jax.lax.stop_gradient((member, step))
    plan = Plan(None, Goal.TRACE, method, max_steps, False, may_have_parts(member.A))

    def iterated(member: Member, step: Array) -> Iterates:
        member = eqx.filter_jit(own_scales.prepared)(plan, member)[0]
        return with_fallback(
            method, member, lambda how, some: _iterate_batch(how, some, step, max_steps)
        )[0]

    iterates = on_each_device(iterated, *still)
    if is_traced((member, step)):
        iterates = _differentiable(method.safest(), member, step, max_steps, iterates)
    return in_callers_capacities(iterates, decay)


@eqx.filter_jit
def _iterate_batch(method: CircuitChoice, member: Member, step: Array, max_steps: int) -> Iterates:
    return over_batch(lambda one, h: _iterate(one, h, method, max_steps, "forward"), member, step)


@eqx.filter_jit
def _differentiable(
    method: CircuitChoice, member: Member, step: Array, max_steps: int, found: Iterates
) -> Iterates:
    """With the derivatives of x, the objective and the gap, at a fixed number of steps."""

    def again(inputs: tuple[Member, Array], known: None, mode: Mode) -> Array:
        last = _iterate(*inputs, method, max_steps, mode)
        return jnp.r_[last.objective, last.gap, last.x]

    def one(member: Member, h: Array, last: Iterates) -> Iterates:
        failed = ~last.converged & (last.status != Status.MAX_STEPS)
        failed &= last.status != Status.STATIONARY
        values = attach(
            Rule(again), (member, h), None, jnp.r_[last.objective, last.gap, last.x], failed
        )
        return dataclasses.replace(last, objective=values[0], gap=values[1], x=values[2:])

    return over_batch(one, member, step, found)


def _iterate(
    member: Member, h: Scalar, method: CircuitChoice, max_steps: int, mode: Mode
) -> Iterates:
    system = System(member, method)
    arrived = jnp.where(is_convex(member.dynamics), Status.CONVERGED, Status.STATIONARY)

    def verdict(state: State, steps: Array) -> Array:
        status = jnp.where(steps < max_steps, RUNNING, Status.MAX_STEPS)
        status = jnp.where(jnp.isfinite(state.slope).all(), status, Status.LINEAR_SOLVE_FAILED)
        met = system.certificate(state).meets(member.gaps[0])
        status = jnp.where(met, arrived, status)
        return jnp.where(system.resolves(state.u), status, Status.UNRESOLVED).astype(jnp.int32)

    def advance(carry: tuple) -> tuple:
        u, state, steps, rise, _ = carry
        # The same iterates as in x, but a dead edge cannot underflow and so can come back.
        growth = h * system.rate_at(steps * h, state)
        alive = jnp.all(growth > -1)
        u = jnp.where(alive, u + jnp.log1p(growth), u)
        after = system.state(u)
        change = (system.level(after) - system.level(state)) / jnp.abs(system.level(state))
        rise = jnp.where(alive, jnp.fmax(rise, change), rise)
        status = jnp.where(alive, verdict(after, steps + 1), jnp.int32(Status.EXTINCT))
        return u, after, steps + alive, rise, status

    u, steps = system.start(member.x0), jnp.int32(0)
    state = system.state(u)
    status = jnp.where(system.verdict == RUNNING, verdict(state, steps), system.verdict)
    start = u, state, steps, jnp.full_like(h, -math.inf), status
    kind: Any = {"forward": "lax", "reverse": "checkpointed"}.get(mode, "bounded")
    _, state, steps, rise, status = eqxi.while_loop(
        lambda carry: carry[-1] == RUNNING, advance, start, max_steps=max_steps, kind=kind
    )
    proof = system.certificate(state)
    return Iterates(state.grown, proof.objective, proof.gap, status == 0, status, steps, rise)
