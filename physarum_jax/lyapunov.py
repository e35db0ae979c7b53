"""The Lyapunov function, its rate of change, the flow and the gap, at given capacities."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from . import precision
from .batch import over_batch, with_fields
from .dynamics import Dynamics
from .energy import SOLVERS
from .integrate.plan import choose_linear_solver
from .member import Member, gather, refuse_zero_costs
from .precision import as_real, refuse_where
from .problem import Problem, broadcast_batches
from .status import RUNNING
from .system import State, System


def lyapunov(
    problem: Problem, x: Any, dynamics: Dynamics | None = None, *, linear_solver: str = "auto"
) -> Float[Array, "*batch"]:
    """L(x) = bᵀp + cᵀx, which at the optimum is twice the optimal cost.

    Args:
        problem: The problem.
        x: Capacities, shape (..., m).
        dynamics: Matters only for `MinimumRisk`, whose function is bᵀp + Σ a²cx.
        linear_solver: As for `solve`.
    """
    return _evaluate(problem, dynamics, x, 0.0, linear_solver)[0]


def lyapunov_rate(
    problem: Problem, dynamics: Dynamics, x: Any, t: Any = 0.0, *, linear_solver: str = "auto"
) -> Float[Array, "*batch"]:
    """dL/dt at capacities x (..., m) and time t (...), by autodiff along the vector field."""
    return _evaluate(problem, dynamics, x, t, linear_solver)[1]


def flow(problem: Problem, x: Any, *, linear_solver: str = "auto") -> Float[Array, "*batch m"]:
    """The flow q of least energy at capacities x, shape (..., m)."""
    return _evaluate(problem, None, x, 0.0, linear_solver)[2]


def gap(
    problem: Problem, x: Any, dynamics: Dynamics | None = None, *, linear_solver: str = "auto"
) -> Float[Array, "*batch"]:
    """1 - lower bound / objective at capacities x. `dynamics` matters only for `MinimumRisk`.

    It is always a true bound, but a loose one where a whole region of a network has died out.
    """
    return _evaluate(problem, dynamics, x, 0.0, linear_solver)[3]


def _evaluate(
    problem: Problem, dynamics: Dynamics | None, x: Any, t: Any, linear_solver: str
) -> tuple[Array, ...]:
    refuse_zero_costs(problem)
    x, t = as_real(x, "x"), as_real(t, "t")
    refuse_where(x, lambda x: x < 0, "x", "capacities cannot be negative")
    floor = 100 * precision.current().smallest_floor
    member, _ = gather(problem, dynamics, x, marks=[0], tolerance=0, floor=floor, end=0, x_name="x")
    broadcast_batches({"the problem, dynamics and x": member.batch_shape, "t": t.shape})
    member, name = choose_linear_solver(with_fields(member, end=t), linear_solver)
    return _evaluate_batch(member, name)


@eqx.filter_jit
def _evaluate_batch(member: Member, linear_solver: str) -> tuple[Array, ...]:
    def one(member: Member) -> tuple[Array, ...]:
        system, x = System(with_fields(member, x0=None), SOLVERS[linear_solver]), member.x0
        assert x is not None
        # Only capacities below the floor are lifted, so elsewhere the values are exact.
        lift = jax.lax.stop_gradient(jnp.maximum(system.floor - x, 0))
        potential = system.inverse(x + lift)(system.rows.b)
        state = State(x + lift - system.floor, system.slope(potential), potential)
        q, proof = (x + lift) * state.slope, system.certificate(state)
        values = (*system.lyapunov(member.end, x, lift), q, proof.gap)
        return jax.tree.map(lambda v: jnp.where(system.verdict == RUNNING, v, jnp.nan), values)

    return over_batch(one, member)
