"""Derivatives of a trajectory."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from ..batch import over_batch, with_fields
from ..energy import SOLVERS
from ..integrate.engine import on_platform
from ..integrate.plan import Plan
from ..kernel import call, laws
from ..member import Member
from ..sparse import SparseMatrix
from ..status import Status
from ..system import System
from .attach import Mode, Rule, attach

# Reverse mode keeps this many states and recomputes the rest, however long the horizon.
_CHECKPOINTS = 192


def log_path(
    plan: Plan, member: Member, failed: Bool[Array, ""], mode: Mode
) -> Float[Array, "k m"]:
    """ln x at the member's marks, differentiable in all but the marks."""
    import diffrax

    from ..integrate.single import trace

    ts = jnp.where(failed, 0, jax.lax.stop_gradient(member.marks))
    adjoint = {
        "forward": diffrax.ForwardMode(),
        "reverse": diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS),
        "forward over reverse": diffrax.DirectAdjoint(),
    }[mode]
    return trace(plan, with_fields(member, marks=ts), adjoint).first


def drifted(system: System, t: Array, u: Float[Array, " m"], delay: Array) -> Float[Array, " m"]:
    """u a moment later, by the midpoint rule: exact to second order in the delay."""
    half = u + delay / 2 * system.rate_at(t, system.state(u))
    return u + delay * system.rate_at(t + delay / 2, system.state(half))


def _capacities(plan: Plan, member: Member, known: tuple, mode: Mode) -> Array:
    return jnp.exp(log_path(plan, member, known[1], mode))


def _pull_back(plan: Plan, member: Member, known: tuple, cotangent: Array, slow: Callable) -> Any:
    x, failed = known
    x0 = member.x0
    assert x0 is not None

    def in_kernel() -> Member:
        still = with_fields(member, marks=jnp.where(failed, 0, member.marks))
        A, b, c, a, u0 = call.pull_back(plan, still, cotangent * x)
        zeros = jax.tree.map(jnp.zeros_like, member)
        dynamics = jax.tree.map(
            lambda like: a if like.shape == a.shape else a.sum().reshape(like.shape), zeros.dynamics
        )
        return with_fields(zeros, A=A, b=b, c=c, dynamics=dynamics, x0=u0 / x0)

    return on_platform(plan, in_kernel, slow)


def _retimed(plan: Plan, member: Member, x: Array, failed: Array) -> Array:
    """x, with derivatives in the save times too. Only a caller who asks for those pays for them."""

    def change(inputs: tuple[Member, Array], ts: Array, mode: Mode) -> Array:
        member, x = inputs
        system = System(member, SOLVERS[plan.linear_solver])
        u = jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny ** 0.5))
        later = jax.vmap(functools.partial(drifted, system))(ts, u, member.marks - ts)
        return x * jnp.exp(later - u)

    @jax.custom_jvp
    def retimed(member: Member, x: Array, failed: Array) -> Array:
        return x

    @functools.partial(retimed.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        if isinstance(tangents[0].marks, SymbolicZero):
            return retimed(*primals), _instantiated(tangents[1])
        member, x, failed = primals
        return jax.jvp(
            lambda *inputs: attach(Rule(change), inputs, member.marks, x, failed),
            (member, x),
            jax.tree.map(_instantiated, tangents[:2]),
        )

    return retimed(member, x, failed)


def _instantiated(tangent: Any) -> Any:
    return np.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


def _lyapunov(plan: Plan, inputs: tuple[Member, Array], known: None, mode: Mode) -> Array:
    from ..integrate.single import lyapunov_along

    return lyapunov_along(plan, *inputs)


@eqx.filter_jit
def differentiable(
    plan: Plan, member: Member, x: Array, level: Array, rate: Array, status: Array
) -> tuple[Array, Array, Array]:
    """`simulate`'s x, L and dL/dt, with their derivatives."""
    constant = laws.law_of(member.dynamics) == laws.CONSTANT
    quick = plan.kernel and constant and not isinstance(member.A, SparseMatrix)
    path = Rule(
        functools.partial(_capacities, plan), functools.partial(_pull_back, plan) if quick else None
    )

    def one(member: Member, x: Array, both: Array, failed: Array) -> tuple[Array, Array]:
        still = with_fields(member, marks=jax.lax.stop_gradient(member.marks))
        x = _retimed(plan, member, attach(path, still, (x, failed), x, failed), failed)
        return x, attach(Rule(functools.partial(_lyapunov, plan)), (member, x), None, both, failed)

    x, both = over_batch(one, member, x, jnp.stack([level, rate], -1), status != Status.SUCCESS)
    return x, both[..., 0], both[..., 1]
