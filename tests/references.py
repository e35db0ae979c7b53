"""Expected values from outside the engine: HiGHS, SciPy, NetworkX and plain NumPy."""

import contextlib
import itertools
import os
import subprocess
import sys
from pathlib import Path

import highspy
import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import physarum_jax as pj
from physarum_jax.kernel import library

CASES = Path(__file__).parent / "cases"
# In CI these tests run, and so fail, if the kernel is missing.
needs_kernel = pytest.mark.skipif(
    bool(library().obstacle) and not os.environ.get("CI"), reason="the kernel is not built"
)


def standard(n, m, batch=(), seed=0, log_spread=1.0):
    """A, b, c and a of the standard workload."""
    rng, batch = np.random.default_rng(seed), tuple(np.atleast_1d(batch).astype(int))
    A, b = rng.normal(size=(*batch, n, m)), rng.normal(size=(*batch, n))
    a = np.exp(rng.uniform(-log_spread, log_spread, (*batch, m)))
    return A, b, rng.uniform(1, 2, (*batch, m)), a


def optimum(A, b, c, directed=False):
    """By HiGHS; `inf` if infeasible."""
    A, b, c = map(np.asarray, (A, b, c))
    if not directed:
        A, c = np.c_[A, -A], np.r_[c, c]
    (n, m), highs = A.shape, highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    highs.addVars(m, np.zeros(m), np.full(m, np.inf))
    highs.changeColsCost(m, np.arange(m), c)
    highs.addRows(n, b, b, n * m, np.arange(n) * m, np.tile(np.arange(m), n), A.ravel())
    highs.run()
    solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue() if solved else np.inf


def optima(problem):
    shape = problem.batch_shape
    parts = [
        np.broadcast_to(np.asarray(v), shape + np.shape(v)[-core:])
        for v, core in ((problem.A, 2), (problem.b, 1), (problem.c, 1))
    ]
    values = [optimum(*(p[i] for p in parts), problem.directed) for i in np.ndindex(shape)]
    return np.reshape(values, shape)


def assert_solved(solution, expected, rtol=2e-6):
    assert np.all(solution.converged), solution
    assert np.all(solution.status == pj.Status.CONVERGED)
    np.testing.assert_allclose(solution.objective, expected, rtol=rtol)
    assert np.all(solution.lower_bound <= np.asarray(expected) * (1 + 1e-9))


def length(problem):
    """The certified optimum, ready to compare with an expected one."""
    found = pj.solve(problem)
    assert found.converged
    return pytest.approx(float(found.objective), rel=2e-6)


def energy(A, b, c, x):
    """The potential and the slope."""
    p = np.linalg.solve(A * (x / c) @ A.T, b)
    return p, A.T @ p / c


def certificate_error(A, b, c, x):
    p, s = energy(A, b, c, x)
    objective = c @ np.abs(x * s)
    return max(1 - b @ p / np.abs(s).max() / objective, c @ np.abs(x - np.abs(x * s)) / objective)


def radau(A, b, c, velocity, ts, x0=None, jumps=()):
    """x at ts, for dx/dt = velocity(t, x, q), restarted at each jump."""
    x, found = np.ones(len(c)) if x0 is None else x0, []
    edges = [0, *jumps, ts[-1]]
    for start, end in itertools.pairwise(edges):

        def field(t, x, last=end - 1e-12):
            return velocity(min(t, last), x, x * energy(A, b, c, x)[1])

        run = solve_ivp(field, (start, end), x, "Radau", rtol=1e-9, atol=1e-12, dense_output=True)
        found += [run.sol(t) for t in ts[len(found) :] if t <= end]
        x = run.y[:, -1]
    return np.array(found)


@contextlib.contextmanager
def compilations():
    """Yields a list that gains an entry for each XLA compilation."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    return done
