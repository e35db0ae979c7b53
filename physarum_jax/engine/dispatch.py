"""Sends an integration to the CPU kernel, to the fused GPU kernel or to diffrax."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array

from ..batching.inputs import Member
from ..batching.mapping import over_batch
from ..energy.choice import CircuitChoice, narrowed, platform_of, with_fallback
from ..integrate.plan import Outcome, Plan
from ..kernel import call, heed_interrupts
from ..precision import inside_jit, is_traced
from . import fused, own_scales
from .platforms import on_each_device, on_platform


class Run(NamedTuple):
    """A run of the CPU kernel: `results = program(*leaves)`."""

    program: Callable[..., Any]
    leaves: list[Array]
    results: Any


_runs: ContextVar[list[Run | None]] = ContextVar("runs")


@contextlib.contextmanager
def watched() -> Iterator[list[Run | None]]:
    """Collects the integrations that are made within. Those on any other path appear as `None`."""
    token = _runs.set([])
    try:
        yield _runs.get()
    finally:
        _runs.reset(token)


def run(plan: Plan, member: Member, finish: Callable[..., Any]) -> Any:
    """Integrate every member, then apply `finish` to the batch. Nothing here is differentiated.

    Returns:
        What `finish` gives, and whether any member needed the plan's fallback.
    """
    if math.prod(member.batch_shape) == 0:
        raise ValueError(f"The batch has shape {member.batch_shape}, so there is nothing to run.")
    (runs := _runs.get([])).append(None)
    if plan.kernel:
        heed_interrupts()
    if is_traced(member) or inside_jit():
        return _run_traced(plan, jax.lax.stop_gradient(member), finish)
    if plan.kernel and platform_of(member) == "cpu":
        leaves, structure = jax.tree.flatten(member)
        program = _program(plan, structure, finish)
        results = program(*leaves)
        runs[-1] = Run(program, leaves, results)
        return results
    from ..integrate.devices import run_on_devices  # imports diffrax, which the kernel does without

    source = (
        fused.source_for(plan, member) if plan.emulated or platform_of(member) != "cpu" else None
    )
    first = source and functools.partial(fused.run_on_devices, source)
    return _run_in_jax(run_on_devices, plan, member, finish, first)


@functools.lru_cache(maxsize=256)
def _program(plan: Plan, structure: Any, finish: Callable) -> Callable[..., Any]:
    """It takes bare arrays, for which JAX's dispatch is quickest."""
    jitted = jax.jit(lambda *leaves: _run_in_kernel(plan, structure.unflatten(leaves), finish))

    def program(*leaves: Array) -> Any:
        try:
            results = jitted(*leaves)
            results[1].block_until_ready()  # so that a failure is raised by this call
        except Exception:
            time.sleep(0)  # if Ctrl-C ended the kernel, Python raises KeyboardInterrupt here
            raise
        return results

    return program


def _run_in_kernel(plan: Plan, member: Member, finish: Callable) -> Any:
    scaled, scales = own_scales.prepared(plan, member)
    outcome, fell_back = over_batch(lambda one: call.integrate(plan, one), scaled)
    outcome = own_scales.restored(member, outcome, scales)
    return finish(plan, member, outcome, fell_back=None), fell_back.any()


def _run_in_jax(
    run: Callable, plan: Plan, member: Member, finish: Callable, first: Callable | None = None
) -> Any:
    """`first`, if given, has the first try at every member. `run` takes those that it hands on."""
    method = plan.method
    if first:
        method = method._replace(fallback=method.fallback or method.kind)

    def attempt(how: CircuitChoice, members: Member) -> Outcome:
        return (first if first and how == method else run)(plan.using(how), members)

    scaled, scales = eqx.filter_jit(own_scales.prepared)(plan, member)
    outcome, again = with_fallback(method, scaled, attempt)
    outcome = own_scales.restored(member, outcome, scales)
    fell_back = again.any()
    plan = plan.using(narrowed(plan.method, fell_back))
    return _finish(finish, plan, member, outcome, fell_back), fell_back


@eqx.filter_jit
def _finish(finish: Callable, plan: Plan, member: Member, outcome: Outcome, fell_back: Any) -> Any:
    return finish(plan, member, outcome, fell_back=fell_back)


@eqx.filter_jit
def _run_traced(plan: Plan, member: Member, finish: Callable) -> Any:
    def in_jax(member: Member, may_fuse: bool = plan.emulated) -> Any:
        from ..integrate.devices import run_traced

        source = fused.source_for(plan, member) if may_fuse else None
        first = source and functools.partial(fused.integrate, source, plan.emulated)
        return _run_in_jax(run_traced, plan, member, finish, first)

    if plan.backend == "jax" or plan.emulated:
        return on_each_device(in_jax, member)
    on_cpu = functools.partial(_run_in_kernel, plan, finish=finish) if plan.kernel else in_jax
    return on_platform(on_cpu, in_jax, member, cuda=lambda member: in_jax(member, True))
