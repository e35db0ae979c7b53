"""The fastest schedule, or the slowest."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..calls.convergence import convergence_time
from ..dynamics import NonUniform, schedules
from ..precision import Numbers
from ..problems.problem import Problem
from .optimize import Search, minimize, random_starts, within


def design_schedule(
    problem: Problem,
    times: Numbers,
    bounds: tuple[float, float] = (0.1, 10.0),
    *,
    slowest: bool = False,
    gap: float = 1e-3,
    x0: Numbers | None = None,
    starts: int = 4,
    steps: int = 60,
    learning_rate: float = 0.4,
    key: PRNGKeyArray | None = None,
    **options: Any,
) -> Search:
    """A piecewise constant reactivity for each edge that meets `gap` soonest, or latest.

    The loss is the mean of ln(time) over a batch of problems, negated if `slowest`. The result's
    `best` has shape (pieces, m), and `schedules.piecewise(times, search.best)` is the schedule.

    Args:
        problem: One problem, or a batch that shares the schedule.
        times: The times at which the reactivities may change.
        bounds: The least and greatest reactivity, ε and C.
        slowest: Whether to look for the slowest schedule.
        gap: The gap to meet.
        x0: As for `convergence_time`.
        starts: How many random starts run at once.
        steps: As for `minimize`.
        learning_rate: Likewise.
        key: Draws the starts.
        **options: For `minimize`.
    """
    if not 0 < bounds[0] < bounds[1] < jnp.inf:
        raise ValueError(f"bounds is {bounds}, but must be (ε, C) with 0 < ε < C.")

    def loss(raw: Array) -> Array:
        dynamics = NonUniform(schedules.piecewise(times, within(raw, *bounds)))
        log_time = jnp.mean(jnp.log(convergence_time(problem, dynamics, [gap], x0=x0).time))
        return jnp.where(jnp.isfinite(log_time), -log_time if slowest else log_time, jnp.nan)

    raw = random_starts(key, starts, (np.shape(times)[0] + 1, problem.m), 1.0)
    search = minimize(loss, raw, steps=steps, learning_rate=learning_rate, **options)
    return search.mapped(lambda raw: within(raw, *bounds))
