"""Sends an integration to the kernel or to diffrax."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from ..batch import over_batch
from ..kernel import call
from ..member import Member
from ..precision import inside_jit, is_traced
from .plan import Outcome, Plan, platform_of


def run(plan: Plan, member: Member, finish: Callable[..., Any]) -> Any:
    """Integrate every member, then apply `finish` to the batch. Nothing here is differentiated."""
    if math.prod(member.batch_shape) == 0:
        raise ValueError(f"The batch has shape {member.batch_shape}, so there is nothing to run.")
    if is_traced(member) or inside_jit():
        return _run_traced(plan, jax.lax.stop_gradient(member), finish)
    if plan.kernel and platform_of(member) == "cpu":
        return _run_in_kernel(plan, member, finish)
    from .devices import run_on_devices  # imports diffrax, which the kernel does without

    return _finish(finish, plan, member, run_on_devices(plan, member))


def on_platform(plan: Plan, in_kernel: Callable[[], Any], in_jax: Callable[[], Any]) -> Any:
    """Leave the choice to lowering, so that a program for a GPU never holds the kernel."""
    if not plan.kernel:
        return in_jax()
    return jax.lax.platform_dependent(cpu=in_kernel, default=in_jax)


def _kernel_outcome(plan: Plan, member: Member) -> Outcome:
    return Outcome(*over_batch(lambda one: call.integrate(plan, one), member))


@eqx.filter_jit
def _run_in_kernel(plan: Plan, member: Member, finish: Callable) -> Any:
    return finish(plan, member, _kernel_outcome(plan, member), in_kernel=True)


@eqx.filter_jit
def _finish(finish: Callable, plan: Plan, member: Member, outcome: Outcome) -> Any:
    return finish(plan, member, outcome, in_kernel=False)


@eqx.filter_jit
def _run_traced(plan: Plan, member: Member, finish: Callable) -> Any:
    from .devices import run_traced

    return on_platform(
        plan,
        lambda: _run_in_kernel(plan, member, finish),
        lambda: _finish(finish, plan, member, run_traced(plan, member)),
    )
