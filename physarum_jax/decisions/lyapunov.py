"""The Lyapunov function. Every path takes dL/dt from this by autodiff.

It depends on the dynamics, so the kernel gets it at run time, together with the law.
"""

import jax.numpy as jnp

from ..dynamics import Dynamics
from ..dynamics.nonlinear import Nonlinear
from .signature import Edges, Real, decision


@decision
def energy_of(c: Edges, x: Edges, slope: Edges) -> Real:
    """bᵀp, from the drops along the edges, which keep more digits than the potentials do."""
    return jnp.sum(c * x * slope**2)


def level(dynamics: Dynamics, c: Edges, log_x: Edges, x: Edges, slope: Edges) -> Real:
    """L = bᵀp + cᵀx. A nonlinear dynamics has an upkeep of its own in place of x."""
    upkeep = dynamics.upkeep(log_x) if isinstance(dynamics, Nonlinear) else x
    return energy_of(c, x, slope) + jnp.sum(c * upkeep)
