"""JAX's transformations, composed over each public call, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import standard

import physarum_jax as pj

A, B, C, R = standard(3, 7, 2, seed=1)
TAILS, HEADS = [0, 0, 1, 1, 2, 0, 2], [1, 2, 2, 3, 3, 3, 1]
SPARSE_SIGNAL = A[..., 0] * 1.5
PROBLEMS = {
    "dense": lambda c: pj.Problem(A, B, c),
    "network": lambda c: pj.Problem.from_edges(TAILS, HEADS, c * np.r_[1, 1, 1, 1, 1, 3, 1], 0, 3),
    "signal": lambda c: pj.Problem(A, SPARSE_SIGNAL, c),
}
X = np.linspace(0.5, 1.5, 7)
CALLS = {
    "simulate": lambda p, d: (pj.simulate(p, d, [0.7, 2.0], tol=1e-10).x ** 2).sum(),
    "solve": lambda p, d: (pj.solve(p, d, gap=1e-9).objective ** 2).sum(),
    "time": lambda p, d: pj.convergence_time(p, d, [0.05], tol=1e-9).time.sum(),
    "lyapunov": lambda p, d: (pj.lyapunov(p, X) + pj.lyapunov_rate(p, d, X)).sum(),
    "flow": lambda p, d: (pj.flow(p, X) ** 2).sum() + pj.gap(p, X).sum(),
    "euler": lambda p, d: (pj.euler(p, d, 0.3, max_steps=5).x ** 2).sum(),
}
POINT, DIRECTION = jnp.array([0.1, -0.2]), jnp.array([0.6, 0.8])
FIRST = {
    "jit of grad": lambda f: jax.jit(jax.grad(f)),
    "grad of jit": lambda f: jax.grad(jax.jit(f)),
    "jacfwd": jax.jacfwd,
    "vmap of jacrev": lambda f: lambda p: jax.vmap(jax.jacrev(f))(jnp.stack([p, p + 0.1]))[0],
    "grad of vmap": lambda f: jax.grad(lambda p: jax.vmap(f)(jnp.stack([p, POINT])).sum()),
}
SECOND = {
    "hessian": lambda f: lambda p: jax.hessian(f)(p) @ DIRECTION,
    "grad of grad": lambda f: jax.grad(lambda p: jax.grad(f)(p) @ DIRECTION),
    "grad of jvp": lambda f: jax.grad(lambda p: jax.jvp(f, (p,), (DIRECTION,))[1]),
    "jacfwd of jacfwd": lambda f: lambda p: jax.jacfwd(jax.jacfwd(f))(p) @ DIRECTION,
    "vmap of jacrev of jacrev": lambda f: (
        lambda p: jax.jit(jax.vmap(jax.jacrev(jax.jacrev(f))))(p[None])[0] @ DIRECTION
    ),
}
QUICK = {
    ("simulate", "dense", "hessian"),
    ("simulate", "network", "grad of vmap"),
    ("time", "network", "jit of grad"),
    ("time", "signal", "vmap of jacrev"),
    ("solve", "dense", "hessian"),
    ("euler", "dense", "jit of grad"),
}


def cases():
    """Every call under every composition, on each kind of problem in turn."""
    every = [
        (call, list(PROBLEMS)[(i + j) % 3], name)
        for i, call in enumerate(CALLS)
        for j, name in enumerate(FIRST | SECOND)
    ]
    return sorted(QUICK) + [
        pytest.param(*case, marks=pytest.mark.slow) for case in every if case not in QUICK
    ]


@pytest.mark.parametrize(("call", "kind", "composition"), cases())
def test_a_composition_matches_finite_differences(call, kind, composition):
    def f(p):
        """p[0] moves one reactivity that the batch shares, and p[1] each member's own costs."""
        costs = C * jnp.exp(p[1] * np.linspace(-0.2, 0.2, 14).reshape(2, 7))
        return CALLS[call](PROBLEMS[kind](costs), pj.NonUniform(R[0] ** (1 + p[0])))

    h = 1e-3

    def gradient(p):
        return np.array([f(p + h * e) - f(p - h * e) for e in np.eye(2)]) / (2 * h)

    if composition in FIRST:
        found, expected = FIRST[composition](f)(POINT), gradient(POINT)
    else:
        found = SECOND[composition](f)(POINT)
        expected = (gradient(POINT + h * DIRECTION) - gradient(POINT - h * DIRECTION)) / (2 * h)
    rtol = 2e-4 if composition in FIRST else 1e-2
    np.testing.assert_allclose(found, expected, atol=rtol * np.linalg.norm(expected))


@pytest.mark.slow
def test_vmap_of_grad_where_only_some_members_need_an_exact_circuit():
    def loss(a, b, backend):
        problem = pj.Problem([[1, 0, 1, 2], [0, 1, 1, -1]], b)
        return pj.simulate(problem, pj.NonUniform(a), [60.0], x0=1, backend=backend).log_x.sum()

    supplies, h = np.array([[1.0, 1], [1, 3]]), 1e-3  # the first is a column, and so degenerate
    found = jax.vmap(jax.grad(lambda a, b: loss(a, b, "jax")))(jnp.ones(2), supplies)
    expected = [(loss(1 + h, b, "auto") - loss(1 - h, b, "auto")) / (2 * h) for b in supplies]
    np.testing.assert_allclose(found, expected, rtol=2e-3)
