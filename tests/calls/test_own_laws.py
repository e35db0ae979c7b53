"""Laws that users write: changing values, pulses, cusps and switches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import compilations
from scipy.integrate import quad, solve_ivp

import physarum_jax as pj
from physarum_jax.dynamics.switches import Switches

ROADS = pj.Problem([[1, 1]], [1], [1, 1.25])
EDGE = pj.Problem([[1]], [1])  # here 1 - x falls as exp(-∫a)
BACKENDS = pytest.mark.parametrize("backend", ["auto", "jax"])


def roads(a, end, cost=1.25, **options):
    """x at the end, by SciPy."""

    def field(t, x):
        w = x / [1, cost]
        return a(t, x) * (w / w.sum() - x)

    return solve_ivp(field, (0, end), [1, 1], "DOP853", rtol=1e-12, atol=1e-13, **options).y[:, -1]


@BACKENDS
def test_a_function_sees_a_variable_as_it_is_now_and_compiles_once(backend):
    def first_flow():
        return pj.solve(ROADS, pj.Feedback(f), gap=1e-9, backend=backend).flow[0]

    def f(q):
        return q**mu

    mu = 0.5
    np.testing.assert_allclose(first_flow(), 1 / (1 + 0.8 ** (1 / (1 - mu))), rtol=1e-6)
    mu = 0.8
    with compilations() as seen:
        np.testing.assert_allclose(first_flow(), 1 / (1 + 0.8 ** (1 / (1 - mu))), rtol=1e-6)
    assert not seen


def test_arrays_integers_and_branches_are_seen_as_they_are_now():
    level, order = np.array([1.0, 7.0]), np.array([0])

    def a(t, x):
        return (
            jax.lax.cond(t < 9, lambda: scale * level[order], lambda: x) + count + jax.nn.relu(-x)
        )

    def integral():
        return -np.log(1 - pj.simulate(EDGE, pj.NonUniform(a), [0.1], x0=0.5).x[0, 0]) - np.log(2)

    scale, count = 2.0, 1
    assert integral() == pytest.approx(0.3, rel=1e-4)
    scale, count, level[0] = 3.0, 2, 1.5
    with compilations() as seen:
        assert integral() == pytest.approx(0.65, rel=1e-4)
    assert not seen


def test_a_changed_index_or_operation_is_seen():
    def end():
        return pj.simulate(ROADS, pj.NonUniform(lambda t, x: 1 + shape(x[order])), [2.0]).x[0]

    for order, shape in [([0, 1], jnp.sin), ([1, 0], jnp.sin), ([1, 0], jnp.cos)]:
        order = np.array(order)
        expected = roads(lambda t, x: 1 + getattr(np, shape.__name__)(x[order]), 2)  # noqa: B023
        np.testing.assert_allclose(end(), expected, rtol=1e-5)


def test_a_subclass_sees_a_variable_as_it_is_now():
    class Scaled(pj.Dynamics):
        def growth_rate(self, t, x, stress):
            return speed * (stress - 1)

    for speed in (1.0, 2.0):
        found = pj.simulate(EDGE, Scaled(), [1.0], x0=0.5).x[0, 0]
        assert found == pytest.approx(1 - 0.5 * np.exp(-speed), rel=1e-5)
        assert pj.lyapunov_rate(EDGE, Scaled(), [0.5]) == pytest.approx(-1.5 * speed)


def pulse(t, x, width=0.5):
    return 0.001 + 2 * jnp.exp(-(((t - 70) / width) ** 2))


@BACKENDS
@pytest.mark.parametrize("ts", [np.linspace(0, 100, 1001), [100.0]], ids=["saves", "none"])
def test_a_pulse_is_not_stepped_over(ts, backend):
    found = pj.simulate(ROADS, pj.NonUniform(pulse), ts, backend=backend)
    np.testing.assert_allclose(found.x[-1], [0.66036, 0.49338], atol=2e-5)


@BACKENDS
def test_a_very_narrow_pulse_is_found_at_a_save_or_with_dtmax(backend):
    def end(ts, **options):
        law = pj.NonUniform(lambda t, x: pulse(t, x, 0.01))
        return pj.simulate(EDGE, law, ts, x0=0.5, backend=backend, **options)

    expected = 1 - 0.5 * np.exp(-0.1 - 0.02 * np.pi**0.5)
    assert end([70.005, 100.0]).x[-1, 0] == pytest.approx(expected, rel=1e-4)
    capped = end([69.0, 100.0], dtmax=0.02)
    assert capped.steps >= 5000 and capped.x[-1, 0] == pytest.approx(expected, rel=1e-4)


def test_a_pulse_counts_in_a_convergence_time_and_in_a_gradient():
    def time(height):
        law = pj.NonUniform(lambda t, x: 0.001 + height * jnp.exp(-(((t - 70) / 0.5) ** 2)))
        return pj.convergence_time(EDGE, law, [1e-2], x0=0.5).time[0]

    area = 0.5 * np.pi**0.5
    value, slope = jax.value_and_grad(time)(2.0)
    # The gap 1 - x is met once ∫a = ln 50.
    assert value == pytest.approx(1000 * (np.log(50) - 2 * area), rel=1e-3)
    assert slope == pytest.approx(-1000 * area, rel=1e-3)


@BACKENDS
@pytest.mark.parametrize(
    ("a", "expected"),
    [
        (lambda t, x: 1 + jnp.sqrt(t), [0.77719, 0.22437]),
        (lambda t, x: 1 + jnp.linalg.norm(x - 1), [0.70965, 0.29992]),
    ],
    ids=["t", "x"],
)
def test_a_law_with_no_derivative_at_the_start(a, expected, backend):
    def end(cost):
        problem = pj.Problem([[1, 1]], [1], jnp.array([1, cost]))
        return pj.simulate(problem, pj.NonUniform(a), [3.0], backend=backend).x[0]

    np.testing.assert_allclose(end(1.25), expected, atol=2e-5)
    slope = (roads(a, 3, 1.2501) - roads(a, 3, 1.2499))[1] / 2e-4
    assert jax.grad(lambda cost: end(cost)[1])(1.25) == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("mode", [jax.grad, pytest.param(jax.jacfwd, marks=pytest.mark.slow)])
def test_the_derivative_through_a_switch_in_x(mode):
    def end(values):
        law = pj.NonUniform(lambda t, x: jnp.where(x > values[1], 1, 3))
        return pj.simulate(pj.Problem([[1, 1]], [1], jnp.array([1, values[0]])), law, [2.0]).x[0, 1]

    np.testing.assert_allclose(mode(end)(jnp.array([1.25, 0.7])), [-0.53509, -0.48104], rtol=2e-4)


SWITCHES_IN_TIME = {
    "where": lambda t, T: jnp.where(t < T, 1.0, 3.0),
    "twice": lambda t, T: 1.0 * (t < T) + 3.0 * (t >= T),
    "cond": lambda t, T: jax.lax.cond(t < T, lambda: 1.0, lambda: 3.0),
    "window": lambda t, T: 1 + 2.0 * ((t > T) & (t < 1.1 * T)),
    "square wave": lambda t, T: jnp.where(t % T < 0.3 * T, 0.2, 1.0),
    "sign": lambda t, T: 1 + 0.5 * jnp.sign(jnp.sin(4 * t / T + 0.1)),
    "stairs": lambda t, T: 1 + t // T,
    "table": lambda t, T: jnp.array([1.0, 0.2, 2.0])[(t / T).astype(int)],
    "search": lambda t, T: jnp.array([1.0, 0.2, 2.0])[jnp.searchsorted(T * jnp.array([1, 2.0]), t)],
    "kink": lambda t, T: jnp.where(t < T, 1 + T - t, 1.0),
    "declared": lambda t, T: jnp.where(t < T, 1.0, 3.0),
}


def _switched(name, T):
    jumps = [T] * (name == "declared")
    law = pj.schedules.function(lambda t, x: SWITCHES_IN_TIME[name](t, T), jnp.array(jumps))
    return jnp.log(1 - pj.simulate(EDGE, pj.NonUniform(law), [2.0], x0=0.5, tol=1e-8).x[0, 0])


def _area(name, T):
    a = jax.jit(SWITCHES_IN_TIME[name])
    cuts = [0.3, 1, 1.1, 1.3, 2, 2.3, *((np.pi * np.arange(1, 4) - 0.1) / 4)]
    return quad(a, 0, 2, (T,), points=[T * cut for cut in cuts if T * cut < 2], epsabs=1e-13)[0]


@pytest.mark.parametrize(
    "name",
    [
        n if n == "square wave" else pytest.param(n, marks=pytest.mark.slow)
        for n in SWITCHES_IN_TIME
    ],
)
def test_the_derivative_in_the_time_of_a_switch(name):
    expected = -(_area(name, 0.8001) - _area(name, 0.7999)) / 2e-4
    assert jax.grad(lambda T: _switched(name, T))(0.8) == pytest.approx(
        expected, rel=2e-4, abs=1e-6
    )


@pytest.mark.slow
def test_the_second_derivative_in_the_time_of_a_switch():
    def end(T):
        law = pj.NonUniform(lambda t, x: jnp.where(t**2 < T, 1.0, 3.0))
        return pj.simulate(EDGE, law, [2.0], x0=0.5, tol=1e-8).x[0, 0]

    expected = jax.hessian(lambda T: 1 - 0.5 * jnp.exp(2 * jnp.sqrt(T) - 6))(0.8)
    np.testing.assert_allclose(jax.hessian(end)(0.8), expected, rtol=1e-3)


@pytest.mark.slow
def test_edges_that_switch_at_once_each_get_their_own_derivative():
    def end(T):
        law = pj.NonUniform(lambda t, x: jnp.where(t < T, 1.0, 3.0))
        return pj.simulate(pj.Problem(np.eye(2), [1, 1]), law, [2.0], x0=0.5).x[0] @ np.array(
            [1, 2]
        )

    np.testing.assert_allclose(
        jax.grad(end)(jnp.ones(2)), -np.exp(-4) * np.array([1, 2]), rtol=1e-3
    )


@pytest.mark.parametrize(
    ("name", "jump"), [("argmax", jnp.argmax), ("eq", lambda x: jnp.where(x == x.max(), 1, 0))]
)
def test_a_jump_that_cannot_be_located_gets_a_warning(name, jump):
    def end(cost):
        law = pj.NonUniform(lambda t, x: 1.0 + jump(x))
        problem = pj.Problem([[1, 1]], [1], jnp.array([1, cost]))
        return pj.simulate(problem, law, [1.0], backend="jax").x[0, 0]

    with pytest.warns(UserWarning, match=f"`{name}`.*leaves out"):
        jax.jit(jax.jacfwd(end)).lower(1.25)


def test_the_guard_in_a_built_in_response_is_not_taken_for_a_switch():
    """A switch would send the gradient to pure JAX."""
    root = pj.responses.power(0.5)

    def made(factor):
        return pj.Refined(pj.responses.varying(lambda t, x, y: root(t, x, y) ** factor(t, x)))

    assert not Switches(made(lambda t, x: 1 + x), 2)
    assert Switches(made(lambda t, x: 1.0 + (x > 1)), 2).moves


@BACKENDS
def test_a_law_that_is_flat_in_x_where_every_edge_shrinks(backend):
    """Its slope in x is then -0 on every edge, which must not pass for a negative limit on h."""

    def a(t, x):
        return 1 + jnp.maximum(x - 2, 0)

    found = pj.simulate(ROADS, pj.NonUniform(a), [1.0], backend=backend)
    np.testing.assert_allclose(found.x[0], roads(a, 1), rtol=1e-5)
