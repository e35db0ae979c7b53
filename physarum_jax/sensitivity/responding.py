"""The linear solve behind derivatives that come from optimality conditions."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..batching.inputs import Member
from ..energy import SOLVERS, Basis, EnergyMatrix, Mesh, Rows, independent_rows
from ..energy.choice import LARGEST_TABLEAU
from ..energy.rows import ground_network
from ..integrate.plan import Plan
from ..problems.sparse import Matrix, SparseMatrix, times, transpose_times


def change(value: Array) -> Array:
    """Zero, with the derivatives of `value`."""
    return value - jax.lax.stop_gradient(value)


def has_exact_circuit(A: Matrix) -> bool:
    network = isinstance(A, SparseMatrix) and A.pattern.is_network
    return network or math.prod(A.shape) <= LARGEST_TABLEAU


def responder(plan: Plan, member: Member, logs: Array) -> Callable:
    """(v, s) ↦ y and Aᵀy, where A diag(w) Aᵀ y = A (w v) + s, for the weights w = exp(logs)."""
    A, b, ones = member.A, jnp.zeros_like(member.b), jnp.ones_like(logs)
    network = isinstance(A, SparseMatrix) and A.pattern.is_network
    if has_exact_circuit(A):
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

        return exactly

    solver = SOLVERS[plan.method.linear_solver]
    rows, weight = independent_rows(A, member.b, solver), jnp.exp(logs)
    inverse = solver.inverse(EnergyMatrix(rows.A, weight, rows.ground))

    def plainly(voltage: Array, supply: Array) -> tuple[Array, Array]:
        supply = supply if rows.transform is None else times(rows.transform, supply)
        y = inverse(times(rows.A, weight * voltage) + supply)
        return rows.restore(y), transpose_times(rows.A, y)

    return plainly
