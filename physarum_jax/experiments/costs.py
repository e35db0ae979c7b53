"""Edge costs from observed shortest paths."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..calls.simulate import simulate
from ..precision import Numbers, as_real
from ..problems.problem import Problem
from ..problems.sparse import SparseMatrix
from .optimize import Search, minimize, random_starts

_LARGEST_DENSIFIED = 64  # rows; the kernel's gradient is for dense matrices


def smooth_flow(problem: Problem, horizon: float = 10.0) -> Float[Array, "*batch m"]:
    """The capacities of the uniform dynamics at a finite time: a smooth stand-in for |f|.

    The optimal flow is piecewise constant in c, so its derivative teaches nothing. This tends to
    it as the horizon grows, and a route dearer by a share d keeps a flow of about exp(-d·horizon).
    """
    if isinstance(problem.A, SparseMatrix) and problem.n <= _LARGEST_DENSIFIED:
        problem = Problem(problem.A.todense(), problem.b, problem.c, problem.directed)
    return simulate(problem, None, [horizon], tol=1e-4).x[..., 0, :]


def learn_costs(
    problem: Problem,
    observed: Numbers,
    *,
    horizon: float = 10.0,
    starts: int = 4,
    key: PRNGKeyArray | None = None,
    **options: Any,
) -> Search:
    """Costs under which observed flows are optimal. Paths fix them only loosely, and up to scale.

    Args:
        problem: A batch of source-target pairs on one network. Its costs are the first guess.
        observed: The flow seen for each pair, (pairs, m): for a path, 1 on its edges.
        horizon: As for `smooth_flow`.
        starts: How many random starts run at once.
        key: Draws the starts.
        **options: For `minimize`.
    """
    observed = jnp.abs(as_real(observed, "observed"))
    if observed.shape != (*problem.batch_shape, problem.m) or problem.c.ndim != 1:
        raise ValueError(
            f"observed has shape {observed.shape}, but needs "
            f"{(*problem.batch_shape, problem.m)}: a "
            "flow for each pair. All pairs must share one vector of costs."
        )

    def costs(raw: Array) -> Array:
        return problem.c * jnp.exp(raw - raw.mean(axis=-1, keepdims=True))

    def loss(raw: Array) -> Array:
        flow = smooth_flow(Problem(problem.A, problem.b, costs(raw), problem.directed), horizon)
        return jnp.mean((flow - observed) ** 2)

    return minimize(loss, random_starts(key, starts, (problem.m,), 0.1), **options).mapped(costs)
