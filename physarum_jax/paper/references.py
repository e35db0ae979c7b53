"""Values that owe nothing to the engine: enumeration, SciPy's Radau, and 50-digit arithmetic."""

import itertools
from typing import Any, NamedTuple

import jax
import mpmath
import numpy as np
from jaxtyping import Float
from scipy.integrate import Radau

import physarum_jax as pj


def basic_solutions(problem: pj.Problem) -> tuple[np.ndarray, np.ndarray]:
    """Every basic f, (batch, bases, m), and its cost, cheapest first. For A in general position."""
    A, b, c = (np.asarray(v) for v in (problem.A, problem.b, problem.c))
    bases = list(itertools.combinations(range(problem.m), problem.n))
    flows = np.zeros((len(A), len(bases), problem.m))
    for index, basis in enumerate(bases):
        flows[:, index, basis] = np.linalg.solve(A[:, :, basis], b[..., None])[..., 0]
    costs = np.sum(np.abs(flows) * c[..., None, :], axis=-1)
    order = np.argsort(costs, axis=1)
    return np.take_along_axis(flows, order[..., None], 1), np.take_along_axis(costs, order, 1)


def largest_subdeterminant(A: Float[np.ndarray, "batch n m"]) -> Float[np.ndarray, " batch"]:
    n, m = A.shape[1:]
    minors = [
        np.linalg.det(A[:, rows][:, :, columns])
        for size in range(1, n + 1)
        for rows in itertools.combinations(range(n), size)
        for columns in itertools.combinations(range(m), size)
    ]
    return np.abs(minors).max(axis=0).round()


class Rerun(NamedTuple):
    outcome: str  # "slow", "stuck", "extinct" or "undecided"
    time: float
    error: float
    rise: float  # the largest relative rise of L above an earlier value


def rerun(
    problem: pj.Problem,
    dynamics: pj.Dynamics,
    x0: Any,
    gap: float,
    horizon: float,
    most: int = 6000,
) -> Rerun:
    """One instance by Radau at 1e-11, with no floor, and a QR solve in place of Cholesky."""
    A, b, c = (np.asarray(v) for v in (problem.A, problem.b, problem.c))
    rate = jax.jit(lambda *state: dynamics.growth_rate(*state))

    def state(u: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        x = np.exp(np.clip(u, -300, 300))
        heavy = np.argsort(-x / c)  # Householder QR is accurate on rows of falling weight
        upper: Any = np.linalg.qr((A * np.sqrt(x / c)).T[heavy], mode="r")
        p = np.linalg.solve(upper, np.linalg.solve(upper.T, b))
        return x, (A.T @ p if problem.directed else np.abs(A.T @ p)) / c, b @ p

    def field(t: float, u: np.ndarray) -> np.ndarray:
        return np.asarray(rate(np.float64(t), *state(u)[:2]))

    run = Radau(field, 0.0, np.log(np.broadcast_to(x0, c.shape)), horizon, rtol=1e-11, atol=1e-11)
    lowest, rise, error, outcome = np.inf, 0.0, np.inf, "undecided"
    try:
        for _ in range(most):
            x, stress, energy = state(run.y)
            objective, level = c @ np.abs(x * stress), energy + c @ x
            error = max(
                abs(1 - energy / stress.max() / objective), c @ np.abs(x - x * stress) / objective
            )
            lowest = min(lowest, level)
            rise = max(rise, level / lowest - 1)
            if error <= gap or run.status != "running":
                died = run.status == "failed" and field(run.t, run.y).min() < -1e6
                ended = "stuck" if run.status == "finished" else "extinct" if died else "undecided"
                outcome = "slow" if error <= gap else ended
                break
            run.step()
    except (np.linalg.LinAlgError, ValueError):
        pass  # singular in double precision, which decides nothing
    return Rerun(outcome, float(run.t), float(error), float(rise))


def exact_euler_step(problem: pj.Problem, x: Any, reach: Any) -> tuple[float, float]:
    """The relative change of L in the step x + reach·(|q| - x), and its least capacity."""
    with mpmath.workdps(50):
        A, b, c, x, reach = (
            mpmath.matrix(np.asarray(v).tolist())
            for v in (problem.A, problem.b, problem.c, x, reach)
        )

        def solved(x: Any) -> tuple[Any, Any]:
            weights = mpmath.diag([x[e] / c[e] for e in range(len(c))])
            p = mpmath.lu_solve(A * weights * A.T, b)
            return (b.T * p + c.T * x)[0], weights * A.T * p

        before, q = solved(x)
        after = x + mpmath.diag(reach) * (q.apply(abs) - x)
        return float(solved(after)[0] / before - 1), float(min(after))
