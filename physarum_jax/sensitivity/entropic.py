"""Derivatives of the directed uniform dynamics at a time T, with no pass back through its steps.

From x = 1, the state minimizes Σ c x (T - 1 + ln x) under one linear constraint. So for some P,

    c (T + ln x) = AᵀP,        A x = b + e⁻ᵀ (A 1 - b).
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..batching.inputs import Member
from ..batching.mapping import over_batch
from ..integrate.plan import Plan
from ..problems.sparse import times, transpose_times
from .attach import Mode, Rule, attach
from .responding import change, responder


def _state(plan: Plan, member: Member, u: Float[Array, " m"], mode: Mode) -> Float[Array, " m"]:
    """x, after a small change of the problem."""
    still, horizon = jax.lax.stop_gradient(member), member.save_times[0]
    logs = u - jnp.log(still.c)
    largest = jnp.max(logs)
    respond = responder(plan, still, logs - largest)
    P = respond(still.c * (still.save_times[0] + u), 0 * still.b)[0]
    supply = member.b + jnp.exp(-horizon) * (times(member.A, jnp.ones_like(u)) - member.b)

    # Each pass of the chord method makes one more order of derivatives exact.
    for _ in range(1 + (mode == "forward over reverse") + (mode == "forward")):
        slack = change(member.c * (horizon + u) - transpose_times(member.A, P))
        unmet = change(supply - times(member.A, jnp.exp(u)))
        step, drop = respond(slack, unmet * jnp.exp(-largest))
        u, P = u + (drop - slack) / still.c, P + step
    return jnp.exp(u)


def differentiable(
    plan: Plan, member: Member, u: Float[Array, "*batch m"], failed: Bool[Array, "*batch"]
) -> Float[Array, "*batch m"]:
    def one(member: Member, u: Array, failed: Array) -> Array:
        x = jnp.where(failed, jnp.nan, jnp.exp(u))
        return attach(Rule(functools.partial(_state, plan)), member, u, x, failed)

    return over_batch(one, member, u, failed)
