"""Reactivities or a response from observed trajectories."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..calls.simulate import simulate
from ..dynamics import Dynamics, NonUniform, Refined, responses
from ..precision import Numbers, as_real, refuse_where
from ..problems.problem import Problem
from .optimize import Search, minimize, random_starts


def _residuals(
    problem: Problem, ts: Any, observed: Any, x0: Any, resolution: float
) -> Callable[[Dynamics], Array]:
    """Errors in ln(x + resolution): a dying edge counts until it drops below what can be seen."""
    observed = as_real(observed, "observed")
    if observed.shape[-2:] != (len(ts), problem.m):
        raise ValueError(
            f"observed has shape {observed.shape}, but must have shape (..., {len(ts)}, "
            f"{problem.m})."
        )
    refuse_where(observed, lambda x: x < 0, "observed", "capacities cannot be negative")
    seen, target = ~jnp.isnan(observed), jnp.log(jnp.nan_to_num(observed) + resolution)

    def residuals(dynamics: Dynamics) -> Array:
        x = simulate(problem, dynamics, ts, x0=x0).x
        return seen * (jnp.log(x + resolution) - target)

    return residuals


def fit_reactivities(
    problem: Problem,
    ts: Numbers,
    observed: Numbers,
    *,
    x0: Numbers | None = None,
    resolution: float = 1e-3,
    starts: int = 8,
    steps: int = 600,
    key: PRNGKeyArray | None = None,
    **options: Any,
) -> Search:
    """The constant reactivities, one for each edge, that best explain observed capacities.

    `determined` in the result marks the edges for which a 1% change, offset as well as may be by
    the other edges, still moves the data by more than the misfit that is left.

    Args:
        problem: One problem, or a batch that shares its reactivities.
        ts: The times of the observations, (k,).
        observed: Capacities, (..., k, m), with NaN where there is no observation.
        x0: As for `simulate`.
        resolution: The smallest capacity that the observations can tell from zero.
        starts: How many random starts run at once.
        steps: As for `minimize`.
        key: Draws the starts.
        **options: For `minimize`.
    """
    residuals = _residuals(problem, ts, observed, x0, resolution)
    raw = random_starts(key, starts, (problem.m,), 0.5)
    search = minimize(
        lambda log_a: jnp.mean(residuals(NonUniform(jnp.exp(log_a))) ** 2),
        raw,
        steps=steps,
        **options,
    ).mapped(jnp.exp)

    # Probe with a change of the very size in question.
    misfit = np.ravel(residuals(NonUniform(search.best)))
    nudged = np.asarray(search.best) * (1 + 0.01 * np.eye(problem.m))
    moves = np.stack([np.ravel(residuals(NonUniform(a))) - misfit for a in nudged], axis=1)
    noise = max(np.sqrt(np.mean(misfit**2)), 1e-5)
    spread = np.diag(np.linalg.inv(moves.T @ moves / noise**2 + 1e-6 * np.eye(problem.m)))
    return dataclasses.replace(search, determined=spread < 0.25)


def fit_response(
    problem: Problem,
    ts: Numbers,
    observed: Numbers,
    response: Callable[..., Any] = responses.power,
    guess: dict[str, Any] | None = None,
    *,
    x0: Numbers | None = None,
    resolution: float = 1e-3,
    starts: int = 4,
    key: PRNGKeyArray | None = None,
    **options: Any,
) -> Search:
    """The positive parameters of a response that best explain observed capacities.

    Args:
        problem: As for `fit_reactivities`.
        ts: Likewise.
        observed: Likewise.
        response: Makes a response from keyword arguments, as `responses.saturating` does.
        guess: Those arguments' first values, numbers or one for each edge; by default `mu=1`.
        x0: As for `fit_reactivities`.
        resolution: Likewise.
        starts: Likewise.
        key: Likewise.
        **options: For `minimize`.
    """
    residuals = _residuals(problem, ts, observed, x0, resolution)
    guess = guess or {"mu": 1.0} | ({"alpha": 1.0} if response is responses.saturating else {})
    raw = {
        name: np.log(v) + random_starts(key, starts, np.shape(v), 0.3) for name, v in guess.items()
    }

    def values(raw: dict[str, Array]) -> dict[str, Array]:
        return {name: jnp.exp(value) for name, value in raw.items()}

    def loss(raw: dict[str, Array]) -> Array:
        return jnp.mean(residuals(Refined(response(**values(raw)))) ** 2)

    return minimize(loss, raw, **options).mapped(values)
