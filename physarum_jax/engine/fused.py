"""Decides whether a call gets the fused GPU kernel, and says once why it does not."""

import functools
import warnings

import equinox as eqx
import jax
import numpy as np

from ..batching.inputs import Member
from ..batching.mapping import take
from ..gpu import launch, trust
from ..gpu.nvrtc import CompileError
from ..gpu.source import Source
from ..integrate.plan import Outcome, Plan

_SAMPLE = 256  # members, whose steps tell how large a launch may be
_WORK = 2**34  # entries of A times steps in one launch: a fraction of a second, by the estimate
_FEWEST = 2048


@functools.cache
def report(reason: str) -> None:
    warnings.warn(
        "physarum-jax is running XLA's program in place of its fused GPU kernel, because "
        f"{reason}. "
        'The results are the same, but come more slowly. backend="jax" silences this.',
        stacklevel=2,
    )


def source_for(plan: Plan, member: Member) -> Source | None:
    """For a CUDA device or the emulator. `None` if the call is to run as XLA's program."""
    insists = plan.backend == "kernel"
    if not insists and (plan.backend == "jax" or not trust.has_cuda()):
        return None
    try:
        if reason := launch.misfit(plan, member):
            return report(reason) if insists else None
        if not insists and (failure := trust.verdict().failure):
            return report(f"{failure}. `physarum-jax check` tries it again")
        return launch.prepared(plan, member, plan.emulated)
    except CompileError as error:
        return report(str(error))


integrate = eqx.filter_jit(launch.integrate)


def run_on_devices(source: Source, plan: Plan, member: Member) -> Outcome:
    """In launches that are short enough for Ctrl-C, spread over the devices."""
    from ..integrate import devices

    total, (n, m) = int(np.prod(member.batch_shape)), member.A.shape[-2:]
    most = _WORK // (n * m * min(plan.max_steps, launch.step_budget(member)))
    if total > max(most, _FEWEST):
        sample = integrate(source, plan.emulated, plan, take(member, jax.numpy.arange(_SAMPLE)))
        most = _WORK // (n * m * int(sample.steps.mean() + 1))

    def run(plan: Plan, chunk: Member, *_: object) -> Outcome:
        return integrate(source, plan.emulated, plan, chunk)

    return devices.run_on_devices(plan, member, run, max(most, _FEWEST))
