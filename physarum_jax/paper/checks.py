"""A check for each claim. Each takes the dynamics to check, so a broken one can be passed."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Scalar

import physarum_jax as pj

from .notebook import Check
from .references import basic_solutions, largest_subdeterminant

TS = np.r_[0, np.geomspace(0.02, 50, 40)]


def bounds(
    problem: pj.Problem, dynamics: pj.Dynamics, most: float, flow: Callable = pj.flow
) -> list[Check]:
    """For integer A, x(0) = 1 and reactivities of at most `most`."""
    ts = np.linspace(0, 6, 13)
    x = np.asarray(pj.simulate(problem, dynamics, ts).x)
    limit = largest_subdeterminant(np.asarray(problem.A)) * np.abs(problem.b).sum(axis=1)
    limit = np.maximum(limit, 1)[:, None, None]
    q = np.asarray(flow(problem, x.swapaxes(0, 1))).swapaxes(0, 1)
    return [
        Check.at_most(
            "x(t) ≥ x(0) exp(-Ct)", np.exp(-most * ts)[:, None] / x, 1 + 1e-5, "bound / x"
        ),
        Check.at_most("x(t) ≤ max(x(0), D‖b‖₁)", x / limit, 1 + 1e-5, "x / bound"),
        Check.at_most("|q| ≤ D‖b‖₁", np.abs(q) / limit, 1 + 1e-5, "|q| / bound"),
    ]


def descent(name: str, path: pj.Trajectory) -> Check:
    level = np.asarray(path.lyapunov)
    # The first is by autodiff. The second, from L itself, is given the integration's tolerance.
    rises = np.c_[path.lyapunov_rate / level, np.diff(level) / level[:, 1:] - 1e-6]
    return Check.at_most(f"dL/dt ≤ 0 and L falls, {name}", rises, 1e-12, "relative rate")


def fixed_points(problem: pj.Problem, dynamics: pj.Dynamics) -> list[Check]:
    """For a dynamics with no batch axes beyond the problem's."""
    flows, _ = basic_solutions(problem)
    corners = np.abs(flows).swapaxes(0, 1)  # (bases, batch, m)
    size = corners.max(axis=-1, keepdims=True)
    # Off the basis x should be zero, and exp(-600) is as near as a start can be.
    later = pj.simulate(
        problem, dynamics, [1e-3], x0=np.maximum(corners, np.exp(-600)), tol=1e-10
    ).x
    moved = np.abs(later[..., 0, :] - corners) / size / 1e-3
    between = np.abs(flows[:, 0] + flows[:, -1]) / 2 + 1e-300
    rate = pj.lyapunov_rate(problem, dynamics, between) / pj.lyapunov(problem, between)
    ends = pj.solve(problem, dynamics, x0=corners + 1e-4 * size, gap=1e-9, max_steps=500).x
    nearest = np.abs(np.asarray(ends)[:, None] - corners).sum(axis=-1).argmin(axis=1)
    return [
        Check.at_most(
            "Every basic solution is at rest", moved.swapaxes(0, 1), 1e-6, "relative speed"
        ),
        Check.at_most(
            "A feasible flow that is not basic is not at rest", rate, -1e-12, "relative dL/dt"
        ),
        Check.at_most(
            "From beside any basic solution, x goes to the cheapest",
            nearest.T,
            0,
            "rank of the one reached",
        ),
    ]


def optimality(name: str, solution: pj.Solution, optimum: Any) -> Check:
    error = np.where(solution.converged, np.abs(solution.objective / optimum - 1), np.inf)
    return Check.at_most(f"The optimum is reached, {name}", error, 2e-6, "relative error")


def barrier(
    problem: pj.Problem, dynamics: pj.Dynamics, a: Any, ts: Any
) -> tuple[Check, np.ndarray]:
    """Beside the second-best basic solution, W rises at least as fast as its excess cost."""
    flows, costs = basic_solutions(problem)
    best, second = np.abs(flows[:, 0]), np.abs(flows[:, 1])
    x = pj.simulate(problem, dynamics, ts, x0=second + 1e-12, tol=1e-9).x
    W = np.sum((best * problem.c / a)[:, None] * np.log(np.maximum(x, 1e-300)), axis=-1)
    shortfall = (costs[:, 1] - costs[:, 0] - (W[:, 1] - W[:, 0]) / ts[1]) / costs[:, 0]
    claim = "Beside a fixed point that is not optimal, dW/dt ≥ its cost - the optimum"
    return Check.at_most(claim, shortfall, 1e-6, "relative shortfall"), np.asarray(W)


def unbounded(dynamics: pj.Dynamics, x0: np.ndarray) -> Check:
    """n = 0 and a = 1/x: x = x(0) - t."""
    found = pj.solve(pj.Problem(np.zeros((0, 1)), []), dynamics, x0=x0[:, None], tol=1e-8)
    error = np.where(found.status == pj.Status.EXTINCT, np.abs(found.time / x0 - 1), np.inf)
    return Check.at_most(
        "With a = 1/x, x dies out at t = x(0), and is not converged", error, 1e-4, "relative error"
    )


def vanishing(dynamics: pj.Dynamics, x0: np.ndarray) -> Check:
    """A = b = c = 1 and a = exp(-t)/2."""
    problem = pj.Problem([[1]], [1])
    exact = 1 - (1 - x0[:, None]) * np.exp(-(1 - np.exp(-TS)) / 2)
    error = np.abs(pj.simulate(problem, dynamics, TS, x0=x0[:, None]).x[..., 0] - exact)
    error = np.where(pj.solve(problem, dynamics, x0=x0[:, None]).converged[:, None], np.inf, error)
    return Check.at_most(
        "With a = exp(-t)/2, x follows its closed form, and is not converged", error, 1e-5, "error"
    )


class Decaying(pj.Dynamics):
    """dx/dt = |q| - a x, written out. `pj.MinimumRisk` uses the very equivalence under test."""

    decay: Array

    def growth_rate(self, t: Scalar, x: Array, stress: Array) -> Array:
        return stress - self.decay

    @property
    def depends_on_state(self) -> bool:
        return False


def minimum_risk(problem: pj.Problem, dynamics: pj.Dynamics, a: Any) -> Check:
    direct = pj.simulate(problem, dynamics, TS, tol=1e-8).x
    weighted = pj.Problem(problem.A, problem.b, a * problem.c)
    y = pj.simulate(weighted, pj.NonUniform(a), TS, x0=a, tol=1e-8).x
    error = np.abs(a[:, None] * direct - y) / y.max(axis=-1, keepdims=True)
    return Check.at_most(
        "a·x follows the non-uniform dynamics with costs a·c", error, 1e-4, "relative error"
    )
