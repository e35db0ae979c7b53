"""Derivatives at the optimum, from the optimality conditions on the edges that are alive.

A f = b,        Aᵀp = sign(f) c  wherever f ≠ 0
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..batching.inputs import Member
from ..batching.mapping import over_batch, with_fields
from ..energy import SOLVERS, Basis, EnergyMatrix, Mesh, Rows, independent_rows
from ..energy.choice import LARGEST_TABLEAU
from ..energy.rows import ground_network
from ..integrate.plan import Plan
from ..problems.sparse import SparseMatrix, times, transpose_times
from ..results import Solution
from .attach import Mode, Rule, attach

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


def _responder(plan: Plan, member: Member, logs: Array) -> tuple[Array, Callable]:
    """The weights w, and (v, s) ↦ y and Aᵀy, where A diag(w) Aᵀ y = A (w v) + s."""
    A, b, ones = member.A, jnp.zeros_like(member.b), jnp.ones_like(logs)
    network = isinstance(A, SparseMatrix) and A.pattern.is_network
    if network or math.prod(A.shape) <= LARGEST_TABLEAU:
        ground = ground_network(A, member.b)[0] if network else b  # type: ignore[arg-type]
        circuit: Any = (Mesh if network else Basis)(Rows(A, b, ground, jnp.array(True)), ones)
        circuit = circuit.near(logs)
        factor = circuit.factor(logs, ones)

        def exactly(voltage: Array, supply: Array) -> tuple[Array, Array]:
            if not network:
                return circuit.respond(factor, voltage, supply, False)
            # The ground of each component takes what does not balance, and keeps its potential.
            part = A.pattern.components  # type: ignore[union-attr]
            supply -= ground * jax.ops.segment_sum(supply, part, len(b))[part]
            y, drop = circuit.respond(factor, voltage, supply, False)
            return y - jax.ops.segment_sum(ground * y, part, len(b))[part], drop

        return jnp.exp(logs), exactly

    # A factor of M resolves far fewer decades, so the weights are the squares of the liveness.
    solver = SOLVERS[plan.method.linear_solver]
    weight = jnp.exp(2 * logs / _WEIGHTS[logs.dtype.itemsize][0])
    rows, weight = independent_rows(A, member.b, solver), weight + jnp.finfo(b.dtype).eps ** 0.75
    inverse = solver.inverse(EnergyMatrix(rows.A, weight, rows.ground))

    def plainly(voltage: Array, supply: Array) -> tuple[Array, Array]:
        supply = supply if rows.transform is None else times(rows.transform, supply)
        y = inverse(times(rows.A, weight * voltage) + supply)
        return rows.restore(y), transpose_times(rows.A, y)

    return weight, plainly


def _optimum(plan: Plan, member: Member, found: Solution) -> tuple[Array, Array]:
    """The flow and potential that restore the conditions, after a small change of the problem."""
    still = jax.lax.stop_gradient(member)
    weight, respond = _responder(plan, still, _log_weights(still, found))
    slope = transpose_times(still.A, found.potential) / still.c

    def change(value: Array) -> Array:
        return value - jax.lax.stop_gradient(value)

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
