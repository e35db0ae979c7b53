"""Derivatives at the optimum, from the optimality conditions on the edges that are alive.

A f = b,        Aᵀp = sign(f) c  wherever f ≠ 0
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..batching.inputs import Member
from ..batching.mapping import over_batch, with_fields
from ..integrate.plan import Plan
from ..problems.sparse import SparseMatrix, times, transpose_times
from ..results import Solution
from .attach import Mode, Rule, attach
from .responding import change, has_exact_circuit, responder

# By the bytes of a real: the power of an edge's liveness that is its weight, and the least ln of
# that.
_WEIGHTS = {4: (3, -33.0), 8: (12, -280.0)}


def _log_weights(member: Member, found: Solution) -> Array:
    """0 for an edge that is alive, however small its flow, and far below that for a dead one.

    Near an optimum either an edge's share of the flow vanishes or its reduced cost does, so their
    ratio tells the two kinds apart.
    """
    slope, tiny = (
        transpose_times(member.A, found.potential) / member.c,
        jnp.finfo(found.x.dtype).tiny,
    )
    slack = jnp.abs(1 - (slope if member.directed else jnp.abs(slope)))
    share = found.x / jnp.maximum(jnp.max(found.x), tiny)
    power, least = _WEIGHTS[share.dtype.itemsize]
    logs = power * (jnp.log(share + tiny) - jnp.log(slack + tiny))
    return jax.lax.stop_gradient(jnp.clip(logs, least, 0))


def _optimum(plan: Plan, member: Member, found: Solution) -> tuple[Array, Array]:
    """The flow and potential that restore the conditions, after a small change of the problem."""
    still = jax.lax.stop_gradient(member)
    logs = _log_weights(still, found)
    if not has_exact_circuit(member.A):
        # A factor of M resolves far fewer decades, so the weights are the squares of the liveness.
        logs = 2 * logs / _WEIGHTS[logs.dtype.itemsize][0]
        logs = jnp.log(jnp.exp(logs) + jnp.finfo(logs.dtype).eps ** 0.75)
    weight, respond = jnp.exp(logs), responder(plan, still, logs)
    slope = transpose_times(still.A, found.potential) / still.c

    # Each pass of the chord method makes one more order of derivatives exact.
    def improve(_: int, point: tuple[Array, Array]) -> tuple[Array, Array]:
        flow, potential = point
        unmet = change(member.b - times(member.A, flow))
        slack = change(slope * member.c - transpose_times(member.A, potential))
        return flow + weight * respond(0 * slack, unmet)[1], potential + respond(slack, 0 * unmet)[
            0
        ]

    return jax.lax.fori_loop(0, 2, improve, (found.flow, found.potential))


def _vectors(plan: Plan, member: Member, found: Solution, mode: Mode) -> Array:
    return jnp.concatenate(_optimum(plan, member, found))


def _objective(plan: Plan, member: Member, found: Solution, mode: Mode) -> Array:
    """The Lagrangian, which is stationary in the flow and the potential."""
    flow, potential = _optimum(plan, member, found)
    # A dead edge's flow stays at zero, whatever the weights let through.
    alive = jnp.sign(found.flow)
    drop = jax.lax.stop_gradient(transpose_times(member.A, found.potential))
    price = alive * member.c + (drop - jax.lax.stop_gradient(alive * member.c))
    return jnp.sum(price * flow) + jnp.sum(potential * (member.b - times(member.A, flow)))


def _envelope(member: Member, found: Solution, cotangent: Array, wanted: Member) -> Member:
    """∂/∂c = |f|, ∂/∂b = p and ∂/∂A = -p fᵀ, which need no solve."""
    A, p = member.A, cotangent * found.potential
    if isinstance(A, SparseMatrix):
        A = SparseMatrix(-p[A.pattern.rows] * found.flow[A.pattern.columns], A.pattern)
    else:
        A = -jnp.outer(p, found.flow)
    zeros = jax.tree.map(jnp.zeros_like, member)
    return with_fields(zeros, A=A, b=p, c=cotangent * jnp.abs(found.flow))


@eqx.filter_jit
def differentiable(plan: Plan, member: Member, solution: Solution) -> Solution:
    """`solve`'s result, with the derivatives of its x, flow, potential and bounds."""

    def one(member: Member, found: Solution) -> Solution:
        failed, m = ~found.converged, len(found.flow)
        both = jnp.concatenate([found.flow, found.potential])
        both = attach(Rule(functools.partial(_vectors, plan)), member, found, both, failed)
        rule = Rule(functools.partial(_objective, plan), _envelope)
        fields = {
            name: attach(rule, member, found, getattr(found, name), failed)
            for name in ("objective", "lower_bound")
        }
        sign = jnp.where(found.flow < 0, -1, 1)
        x = attach(Rule(lambda f, sign, _: sign * f), both[:m], sign, found.x, failed)
        return Solution(
            **(vars(found) | fields | {"x": x, "flow": both[:m], "potential": both[m:]})
        )

    return over_batch(one, member, solution)


@eqx.filter_jit
def differentiable_with_shift(
    plan: Plan, shifted: Member, solution: Solution, y: Array
) -> Solution:
    """The same, where `shifted` has the costs c - Aᵀy and the solution is for c."""
    own = Solution(**(vars(solution) | {"potential": solution.potential - y}))
    own = differentiable(plan, shifted, own)
    offset = change(jnp.sum(jnp.where(y != 0, shifted.b, 0) * y, axis=-1))
    bounds = {"objective": own.objective + offset, "lower_bound": own.lower_bound + offset}
    return Solution(**(vars(own) | bounds | {"potential": own.potential + y}))
