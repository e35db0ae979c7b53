"""Compares a kernel with the pure JAX path, member by member."""

import jax
import jax.numpy as jnp
import numpy as np
from references import standard
from scipy import sparse

import physarum_jax as pj

KEY, COUNT = jax.random.key(0), 40


def dense(n=5, m=13, directed=False):
    A, b, c, a = standard(n, m, COUNT)
    return pj.Problem(A, np.einsum("knm,km->kn", A, a) if directed else b, c, directed)


def scattered():
    rng, (_, b, c, _) = np.random.default_rng(0), standard(9, 25, COUNT)
    extra = rng.normal(size=(9, 16)) * (rng.random((9, 16)) < 0.3)
    return pj.Problem(sparse.csc_array(np.c_[np.eye(9), extra]), b, c)


def shared(problem):
    B = np.random.default_rng(1).normal(size=(COUNT, problem.m, 3))
    return pj.Problem(problem.A, np.asarray(problem.A) @ B, problem.c, commodities=True)


def grid(spread=1.0):
    problem = pj.random.grid(KEY, 3, 4, batch=COUNT)
    return pj.Problem(problem.A, problem.b, problem.c * spread ** (np.arange(problem.m) % 2))


# Under `solve` a network has a floor and a sparse factor, unless its costs spread widely.
CIRCUITS = {
    "dense": dense,
    "dense, directed": lambda: dense(directed=True),
    "dense, one at a time": lambda: dense(42, 70),
    "sparse": scattered,
    "mesh": grid,
    "mesh, wide costs": lambda: grid(1e9),
    "basis": lambda: pj.random.sparse_recovery(KEY, 6, 14, 1, batch=COUNT),
    "commodities, dense": lambda: shared(dense()),
    "commodities, sparse": lambda: shared(scattered()),
    "commodities, mesh": lambda: shared(grid()),
}


def optimum(problem, a, backend):
    found = pj.solve(problem, pj.NonUniform(a), backend=backend)
    return found, found.objective, 2e-6


def path(problem, a, backend):
    found = pj.simulate(
        problem, pj.NonUniform(pj.schedules.ramp(a, 1, 3)), [0.5, 4, 30], backend=backend
    )
    return found, np.c_[found.x.reshape(COUNT, -1), found.lyapunov, found.lyapunov_rate], 1e-5


def crossing(problem, a, backend):
    found = pj.convergence_time(problem, pj.NonUniform(a), [1e-1, 1e-3], backend=backend)
    return found, found.time, 1e-3


def gradient(problem, a, backend):
    def loss(a):
        found = pj.simulate(problem, pj.NonUniform(a), [0.5, 20.0], backend=backend)
        return jnp.sum(found.x**2), found

    slope, found = jax.grad(loss, has_aux=True)(a)
    return found, slope, 2e-3


def assert_parity(problem, goal, backend="kernel"):
    a = standard(1, problem.m, COUNT, seed=2)[3]
    (ours, values, tolerance), (theirs, expected, _) = (
        goal(problem, a, b) for b in (backend, "jax")
    )
    np.testing.assert_array_equal(ours.status, theirs.status)
    assert np.mean(ours.status == pj.Status.SUCCESS) > 0.9
    assert np.mean(np.reshape(ours.steps == theirs.steps, (COUNT, -1)).all(axis=1)) >= 0.95
    if goal is crossing:
        np.testing.assert_allclose(ours.max_lyapunov_rate, theirs.max_lyapunov_rate, 0.1, 1e-12)
    values, expected = (np.reshape(v, (COUNT, -1)) for v in (values, expected))
    assert np.all(np.abs(values - expected).max(axis=1) <= tolerance * np.abs(expected).max(axis=1))
