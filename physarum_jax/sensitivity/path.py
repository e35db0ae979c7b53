"""Derivatives of a trajectory."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from ..batching.inputs import Member
from ..batching.mapping import over_batch, with_fields
from ..dynamics.switches import Switches
from ..dynamics.user_functions import is_users
from ..energy.choice import as_needed
from ..energy.system import System
from ..engine.planning import report_slow_route
from ..integrate.plan import Goal, Plan
from ..kernel import call, law_of
from ..status import Status
from .attach import Mode, Rule, attach

_LOOPS: dict[Mode, Any] = {
    "forward": "lax",
    "reverse": "checkpointed",
    "forward over reverse": "bounded",
}


def log_path(
    plan: Plan, member: Member, failed: Bool[Array, ""], mode: Mode
) -> Float[Array, "k m"]:
    """ln x at the member's save times, differentiable in all but those."""
    from ..integrate.path import trace

    ts = jnp.where(failed, 0, jax.lax.stop_gradient(member.save_times))
    return trace(plan, with_fields(member, save_times=ts), _LOOPS[mode]).found.log_x


def drifted(system: System, t: Array, u: Float[Array, " m"], delay: Array) -> Float[Array, " m"]:
    """u a moment later, by the midpoint rule: exact to second order in the delay."""
    half = u + delay / 2 * system.rate_at(t, system.state(u))
    return u + delay * system.rate_at(t + delay / 2, system.state(half))


def by_need(function: Callable[[Plan, Any, Any, Mode], Array], plan: Plan) -> Callable:
    """A rule's function, whose `known` comes with whether the run needed the plan's fallback."""

    def chosen(inputs: Any, known: tuple, mode: Mode) -> Array:
        # Under `vmap` all members must take one branch, or the checkpointed loop cannot run back.
        fell_back = eqxi.unvmap_any(known[1])
        return as_needed(
            plan.method, fell_back, lambda how: function(plan.using(how), inputs, known[0], mode)
        )

    return chosen


def _switches_stand_still(member: Member, wanted: Member) -> bool:
    """The kernel's adjoint follows a fixed grid of steps, and so cannot move a switch."""
    if not is_users(member.dynamics):
        return True
    switches = Switches(member.dynamics, member.m, jax.tree.leaves(wanted.dynamics))
    if switches.hidden:
        warnings.warn(
            f"This dynamics may jump inside its `{switches.hidden}`, and the derivative leaves out "
            "that the instant of such a jump can move. Write the switch with jnp.where, or "
            "smooth it.",
            stacklevel=2,
        )
    return not switches.moves


def rule_of(plan: Plan, member: Member, function: Callable, pull_back: Callable) -> Rule:
    """With the kernel's adjoint for reverse mode, wherever that covers the problem and the law."""
    covered = member.is_linear or (plan.goal == Goal.TRACE and not member.commodities)
    law = law_of(member, plan.goal, True) if plan.kernel and covered else None
    if isinstance(law, str):
        report_slow_route(f"{law} in its derivative")
    quick = functools.partial(pull_back, plan) if law and not isinstance(law, str) else None
    return Rule(by_need(function, plan), quick, True, _switches_stand_still)


def _pull_back(
    plan: Plan, member: Member, known: tuple, cotangent: Array, wanted: Member
) -> Member:
    still = with_fields(member, save_times=jnp.where(known[0], 0, member.save_times))
    return call.pull_back(plan, still, cotangent, any(jax.tree.leaves(wanted.A)))


def _later(plan: Plan, inputs: tuple[Member, Array], ts: Array, mode: Mode) -> Array:
    member, u = inputs
    return jax.vmap(functools.partial(drifted, System(member, plan.method)))(
        ts, u, member.save_times - ts
    )


def _retimed(plan: Plan, member: Member, u: Array, failed: Array, fell_back: Array) -> Array:
    """u, with derivatives in the save times too. Only a caller who asks for those pays for them."""

    @jax.custom_jvp
    def retimed(member: Member, u: Array, failed: Array, fell_back: Array) -> Array:
        return u

    @functools.partial(retimed.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        if isinstance(tangents[0].save_times, SymbolicZero):
            return retimed(*primals), _instantiated(tangents[1])
        member, u, failed, fell_back = primals
        rule = Rule(by_need(_later, plan))
        return jax.jvp(
            lambda *inputs: attach(rule, inputs, (member.save_times, fell_back), u, failed),
            (member, u),
            jax.tree.map(_instantiated, tangents[:2]),
        )

    return retimed(member, u, failed, fell_back)


def _instantiated(tangent: Any) -> Any:
    return np.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


def _lyapunov(plan: Plan, inputs: tuple[Member, Array], known: None, mode: Mode) -> Array:
    from ..integrate.path import lyapunov_along

    return lyapunov_along(plan, *inputs)


@eqx.filter_jit
def differentiable(
    plan: Plan, member: Member, u: Array, level: Array, rate: Array, status: Array, fell_back: Array
) -> tuple[Array, Array, Array]:
    """`simulate`'s ln x, L and dL/dt, with their derivatives."""
    path = rule_of(plan, member, log_path, _pull_back)

    def one(member: Member, u: Array, both: Array, failed: Array) -> tuple[Array, Array]:
        still = with_fields(member, save_times=jax.lax.stop_gradient(member.save_times))
        u = attach(path, still, (failed, fell_back), u, failed)
        u = _retimed(plan, member, u, failed, fell_back)
        rule = Rule(by_need(_lyapunov, plan))
        return u, attach(rule, (member, u), (None, fell_back), both, failed)

    u, both = over_batch(one, member, u, jnp.stack([level, rate], -1), status != Status.SUCCESS)
    return u, both[..., 0], both[..., 1]
