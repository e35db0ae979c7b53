"""Watches the steps of an integration for the certificate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from ..decisions.ending import at_goal
from ..energy.system import System
from .stepping import Step, choose


class CrossingSteps(NamedTuple):
    """For each gap, the step in which it was first met."""

    t0: Float[Array, " gaps"]
    t1: Float[Array, " gaps"]
    steps: Float[Array, " gaps"]
    dense: Any


class GapMonitor(NamedTuple):
    status: Int[Array, ""]
    met: Bool[Array, " gaps"]
    max_rate: Scalar
    accepted: Scalar  # steps so far
    crossings: CrossingSteps | None  # kept only for convergence times


def observe(
    monitor: GapMonitor, system: System, gaps: Array, step: Step
) -> tuple[GapMonitor, Bool[Array, ""]]:
    """The monitor after a step, and whether carried potentials suggest that it is done."""
    certificate = system.certificate(step.end)
    met = monitor.met | (certificate.meets(gaps) & step.exact)
    status = at_goal(monitor.status, met.all(), certificate.unreachable)
    seen = monitor._replace(status=status, met=met)
    if monitor.crossings is not None:

        def keep(old: Array, new: Array) -> Array:
            return jnp.where(monitor.met.reshape(-1, *[1] * jnp.ndim(new)), old, new)

        accepted = monitor.accepted + 1
        latest = CrossingSteps(step.t0, step.t1, accepted, step.dense)
        max_rate = jnp.fmax(monitor.max_rate, system.lyapunov(step.t1, step.end.u)[1])
        seen = GapMonitor(
            status, met, max_rate, accepted, jax.tree.map(keep, monitor.crossings, latest)
        )
    hopeful = step.kept & ~step.exact & (certificate.error <= gaps).all()
    return choose(step.kept, seen, monitor), hopeful
