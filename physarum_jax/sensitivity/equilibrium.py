"""Derivatives of a state at rest, where the flow moves smoothly with the costs.

That is so with commodities, and under a nonlinear dynamics. Each edge has x (ψ - 1) = 0, where ψ is
the capacity at which it would rest, over x.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import precision
from ..batching.inputs import Member
from ..batching.mapping import over_batch, with_fields
from ..dynamics.nonlinear import Feedback, Nonlinear, powers
from ..energy.choice import CircuitChoice
from ..energy.commodities import magnitude, scaled_by
from ..energy.system import System
from ..integrate.plan import Plan
from ..problems.sparse import times
from ..results import Solution
from ..status import Status
from .attach import Mode, Rule, attach

_frozen = jax.lax.stop_gradient


def _log(x: Array) -> Array:
    return jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny))


def _cost(member: Member, log_x: Array, stress: Array) -> tuple[Array, Array]:
    """The objective, and its exponent."""
    nonlinear = isinstance(member.dynamics, Nonlinear)
    exponent = member.dynamics.cost()[0] if nonlinear else jnp.ones((), log_x.dtype)  # type: ignore[attr-defined]
    return jnp.sum(member.c * powers(log_x, exponent, stress, exponent)), exponent


def _at_rest(method: CircuitChoice, member: Member, found: Solution, mode: Mode) -> Array:
    """The objective, x, the flow and the potential, end to end."""
    noise = precision.current().thresholds.consistency
    b = member.b if member.commodities else member.b[:, None]
    shared = with_fields(member, b=b, commodities=True, x0=None, floor=0 * member.floor)
    start, dynamics = _log(found.x), member.dynamics
    system = System(with_fields(shared, tolerance=0 * member.floor + noise), method).near(start)

    def resting(u: Array, stress: Array) -> Array:
        return dynamics.resting(u, stress) if isinstance(dynamics, Nonlinear) else stress

    state, ones = _frozen(system.state(start)), jnp.ones_like(start)
    stress = system.stress(state.slope)
    level, gain = jax.jvp(lambda stress: resting(start, stress), (stress,), (ones,))
    feedback = jax.jvp(lambda u: resting(u, stress), (start,), (ones,))[1]
    level, gain, feedback = _frozen((level, gain, feedback))
    # A dead edge stays dead, since 1 - ψ holds it. A live edge is held by the others alone.
    hold = jnp.where(jnp.abs(1 - level) > 10 * _frozen(member.gaps[0]), jnp.abs(1 - level), noise)
    invert = _frozen(system).implicit(state, gain, hold - feedback)

    # Each pass of the chord method makes one more order of derivatives exact.
    def improve(_: int, u: Array) -> Array:
        excess = resting(u, system.stress(system.state(u).slope)) - hold * (u - start)
        return u + invert(excess - _frozen(excess))

    state = system.state(jax.lax.fori_loop(0, 2, improve, start))
    parts = (
        _cost(member, state.u, system.stress(state.slope))[0],
        state.grown,
        scaled_by(state.grown, state.slope),
        system.circuit.rows.restore(state.potential),
    )
    return jnp.concatenate([part.ravel() for part in parts])


def _envelope(member: Member, found: Solution, cotangent: Array, wanted: Member) -> Member:
    """The Lagrangian is stationary in the flow and the potential, so this needs no solve."""
    traffic = magnitude(found.flow, member.m)

    def lagrangian(member: Member) -> Array:
        cost, exponent = _cost(member, jnp.zeros_like(traffic), traffic)
        unmet = member.b - times(member.A, found.flow)
        return cost + _frozen(exponent) * jnp.sum(found.potential * unmet)

    return jax.vjp(lagrangian, member)[1](cotangent)[0]


@eqx.filter_jit
def differentiable(plan: Plan, member: Member, solution: Solution) -> Solution:
    """`solve`'s result, with the derivatives of its x, flow, potential and bounds."""
    whole = functools.partial(_at_rest, plan.method.safest())
    # The feedback model does not minimize the objective that it reports.
    envelope = None if isinstance(member.dynamics, Feedback) else _envelope
    objective = Rule(lambda *point: whole(*point)[0], envelope)

    def one(member: Member, found: Solution) -> Solution:
        failed = ~found.converged & (found.status != Status.STATIONARY)
        fields = {"objective": attach(objective, member, found, found.objective, failed)}
        fields["lower_bound"] = attach(
            objective, member, found, found.lower_bound, ~found.converged
        )
        vectors = {name: getattr(found, name) for name in ("x", "flow", "potential")}
        flat = jnp.concatenate([vector.ravel() for vector in vectors.values()])
        flat = attach(Rule(lambda *point: whole(*point)[1:]), member, found, flat, failed)
        for name, vector in vectors.items():
            fields[name], flat = flat[: vector.size].reshape(vector.shape), flat[vector.size :]
        return Solution(**(vars(found) | fields))

    return over_batch(one, member, solution)
