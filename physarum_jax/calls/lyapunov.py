"""The Lyapunov function, its rate of change, the flow and the gap, at given capacities."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import precision
from ..batching.inputs import Member
from ..batching.mapping import over_batch, with_fields
from ..batching.meshes import on_any_mesh, varying_axes
from ..dynamics import Dynamics
from ..energy.choice import CircuitChoice, CircuitKind, choose_method
from ..energy.commodities import scaled_by
from ..energy.system import System
from ..engine.platforms import on_each_device
from ..precision import Number, Numbers, as_real, refuse_where
from ..problems.problem import Problem, broadcast_batches
from ..reductions.commodities import as_given
from ..sensitivity.attach import Rule, attach
from ..status import RUNNING
from .gathering import gather, refuse_zero_costs


@on_any_mesh
def lyapunov(
    problem: Problem, x: Numbers, dynamics: Dynamics | None = None, *, linear_solver: str = "auto"
) -> Float[Array, "*batch"]:
    """L(x) = bᵀp + cᵀx, which at the optimum is twice the optimal cost.

    Args:
        problem: The problem.
        x: Capacities, shape (..., m).
        dynamics: `MinimumRisk`, `Branched` and `Feedback` have functions of their own.
        linear_solver: As for `solve`.
    """
    return _evaluate(problem, dynamics, x, 0.0, linear_solver)[0]


@on_any_mesh
def lyapunov_rate(
    problem: Problem,
    dynamics: Dynamics,
    x: Numbers,
    t: Number = 0.0,
    *,
    linear_solver: str = "auto",
) -> Float[Array, "*batch"]:
    """dL/dt at capacities x (..., m) and time t (...), by autodiff along the vector field."""
    return _evaluate(problem, dynamics, x, t, linear_solver)[1]


@on_any_mesh
def flow(problem: Problem, x: Numbers, *, linear_solver: str = "auto") -> Float[Array, "*batch m"]:
    """The flow q of least energy at capacities x, shape (..., m) or (..., m, k)."""
    return as_given(problem, _evaluate(problem, None, x, 0.0, linear_solver)[2])


@on_any_mesh
def gap(
    problem: Problem,
    x: Numbers | None = None,
    dynamics: Dynamics | None = None,
    *,
    log_x: Numbers | None = None,
    linear_solver: str = "auto",
) -> Float[Array, "*batch"]:
    """1 - lower bound / objective at capacities x. `dynamics` sets which objective.

    It is always a true bound. Where x has underflowed to zero it is a loose one, so give a
    trajectory's `log_x` in place of its x.
    """
    if (x is None) == (log_x is None):
        raise ValueError("Give either x or log_x.")
    if x is None:
        return _evaluate(problem, dynamics, log_x, 0.0, linear_solver, in_logs=True)[3]
    return _evaluate(problem, dynamics, x, 0.0, linear_solver)[3]


def _evaluate(
    problem: Problem,
    dynamics: Dynamics | None,
    x: Any,
    t: Any,
    linear_solver: str,
    in_logs: bool = False,
) -> tuple[Array, ...]:
    refuse_zero_costs(problem)
    x, t = as_real(x, "x"), as_real(t, "t")
    if not in_logs:
        refuse_where(x, lambda x: x < 0, "x", "capacities cannot be negative")
    member, decay = gather(problem, dynamics, x, x_name="x")
    if in_logs and decay is not None:
        member = with_fields(member, x0=x + jnp.log(decay))
    broadcast_batches({"the problem, dynamics and x": member.batch_shape, "t": t.shape})
    member, method = choose_method(with_fields(member, save_times=t[..., None]), linear_solver)
    return _evaluate_batch(member, method.safest(), in_logs)


@eqx.filter_jit
def _evaluate_batch(member: Member, method: CircuitChoice, in_logs: bool) -> tuple[Array, ...]:
    def one(member: Member) -> tuple[Array, ...]:
        system, u = System(with_fields(member, x0=None), method), member.x0
        assert u is not None
        # Without an exact circuit, capacities too slight to count are raised until M can be solved.
        least = 100 * precision.current().smallest_floor * (method.kind == CircuitKind.PLAIN)
        if in_logs:
            u = jnp.maximum(u, jnp.max(u) + jnp.log(least))
        else:
            lift = jnp.where(u == 0, jnp.finfo(u.dtype).tiny ** 0.5, 0)
            u = jnp.log(u + jax.lax.stop_gradient(jnp.maximum(least * jnp.max(u) - u, lift)))
        near = system.near(u)
        state = near.state(u)
        flow, proof = scaled_by(state.grown, state.slope), near.certificate(state)
        values = (*near.lyapunov(member.save_times[0], u), flow, proof.gap)
        return jax.tree.map(lambda v: jnp.where(system.verdict == RUNNING, v, jnp.nan), values)

    def on_a_device(member: Member) -> tuple[Array, ...]:
        """Inside `shard_map` the circuits' loops are hidden, and their derivatives attached."""
        values = on_each_device(one, jax.lax.stop_gradient(member))
        rules = [Rule(lambda member, *_, k=k: one(member)[k]) for k in range(len(values))]  # type: ignore[misc]
        pairs = zip(rules, values, strict=True)
        return tuple(attach(rule, member, None, value, jnp.array(False)) for rule, value in pairs)

    return over_batch(on_a_device if varying_axes(member) else one, member)
