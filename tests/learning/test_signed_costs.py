"""Costs of any sign, transport and the smooth flow, against HiGHS and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import optima, radau
from scipy.optimize import linear_sum_assignment

import physarum_jax as pj

RNG = np.random.default_rng


def grid(both_ways=False, side=4):
    node = np.arange(side * side).reshape(side, side)
    tails, heads = np.r_[node[:, :-1].flat, node[:-1].flat], np.r_[node[:, 1:].flat, node[1:].flat]
    if both_ways:
        tails, heads = np.r_[tails, heads], np.r_[heads, tails]
    return pj.Problem.from_edges(tails, heads, None, 0, side * side - 1, directed=True)


def paths(count):
    net = grid()
    return net.A, net.b, RNG(0).normal(size=(count, net.m))


def ties(count):
    net = grid()
    return np.asarray(net.A), net.b, RNG(0).integers(-1, 2, (count, net.m)).astype(float)


def cycles(count):
    """Costs with no negative cycle, hidden behind a potential. Some cycles are free."""
    net, rng = grid(True), RNG(0)
    c = rng.integers(0, 4, (count, net.m)) + rng.integers(-4, 5, (count, net.n)) @ np.asarray(net.A)
    return net.A, net.b, c


def assignment(count):
    own = pj.Problem.from_transport(np.ones(5), np.ones(5), np.ones((5, 5)))
    return own.A, own.b, RNG(0).normal(size=(count, 25))


def knapsack(count, items=8):
    weights = RNG(1).uniform(3, 8, (1, items))
    A = np.c_[np.r_[weights, np.eye(items)], np.eye(items + 1)]
    c = np.c_[RNG(0).normal(-1, 1, (count, items)), np.zeros((count, items + 1))]
    return A, np.r_[15, np.ones(items)], c


slow = pytest.mark.slow
FAMILIES = [paths, knapsack, cycles, *(pytest.param(f, marks=slow) for f in (ties, assignment))]


@pytest.mark.parametrize("family", FAMILIES)
def test_optima_and_bounds_are_for_the_callers_costs(family):
    A, b, c = family(64)
    problem = pj.Problem(A, b, c, directed=True)
    found, expected = pj.solve(problem), optima(problem)
    assert found.converged.all(), found
    scale = np.maximum(np.sum(np.abs(c * found.flow), -1), 1)
    assert np.all(np.abs(found.objective - expected) <= 1e-6 * scale)
    assert np.all(found.lower_bound <= expected + 1e-9 * scale) and np.all(found.gap <= 1e-6)
    np.testing.assert_allclose(found.flow @ np.asarray(A).T - b, 0, atol=1e-6)
    assert np.all(found.potential @ np.asarray(A) <= c + 1e-4)


def test_a_member_that_fails_says_so_and_leaves_the_others_alone():
    A, b, c = cycles(64)
    c, b = c.astype(float), np.tile(b, (64, 1))
    c[1, 0], c[2, 0], c[3], b[4, 0] = -100, np.nan, 1, 2
    c[4, 0] = -100  # a negative cycle, but no flow at all

    def total(c, weights):
        found = pj.solve(pj.Problem(A, jnp.asarray(b) + 0 * weights[:, None], c, directed=True))
        return jnp.sum(jnp.where(weights > 0, found.objective, 0)), found

    slope = jax.jit(jax.grad(total, has_aux=True))
    gradient, found = slope(c, np.ones(64))
    assert [pj.Status(int(s)).label for s in found.status[:5]] == [
        "converged", "unbounded", "invalid", "converged", "infeasible"
    ]  # fmt: skip
    assert found.objective[1] == -np.inf and found.objective[3] == pytest.approx(6)
    assert np.isnan(gradient[np.array([1, 2, 4])]).all()
    np.testing.assert_allclose(gradient[5:], found.flow[5:], atol=1e-7)
    assert np.isfinite(slope(c, np.asarray(found.converged, float))[0]).all()


def test_a_cycle_that_is_only_slightly_negative_is_unbounded():
    costs = [[1, -1 + margin] for margin in (-1e-4, 0, 1e-4)]
    found = pj.solve(pj.Problem.from_edges([0, 1], [1, 0], costs, 0, 1, directed=True))
    assert [pj.Status(int(s)).label for s in found.status] == ["unbounded"] + ["converged"] * 2
    np.testing.assert_allclose(found.objective[1:], 1, rtol=2e-6)


def test_a_large_shift_does_not_blunt_the_gap():
    A, b, c = assignment(64)
    c = np.where(
        np.eye(5).ravel() + np.eye(5, k=1).ravel() + np.eye(5, k=-4).ravel(), 1e-3 * c, 1e3
    )
    problem = pj.Problem(A, b, c, directed=True)
    found = pj.solve(problem)
    assert found.converged.all() and np.all(np.abs(found.gap) <= 1e-6)
    np.testing.assert_allclose(found.objective, optima(problem), atol=1e-8)


def test_a_two_way_edge_is_refused_with_the_reason(file):
    with pytest.raises(ValueError, match="two-way edge"):
        pj.Problem.from_edges([0], [1], [-1], 0, 1, reverse_costs=[3])
    edges = file("a.csv", "from,to,cost\na,b,2\nb,c,-3\na,c,1\n")
    with pytest.raises(ValueError, match=r"line 3.*two-way edge"):
        pj.read(edges, source="a", target="c")
    problem = pj.read(edges, source="a", target="c", directed=True)
    assert pj.solve(problem).objective == pytest.approx(-1)
    with pytest.raises(ValueError, match="needs positive costs"):
        pj.simulate(problem, None, [1.0])


def test_the_command_line_takes_a_maximum(cli, file):
    lines = "NAME", "OBJSENSE", " MAX", "ROWS", " N gain", " L room", "COLUMNS", " x gain 3 room 2"
    lines += " y gain 1 room 1", "RHS", " r room 4", "BOUNDS", " UP b x 1", "ENDATA"
    code, out, _ = cli("solve", file("a.mps", "\n".join(lines)))
    assert code == 0 and float(out.split()[3]) == pytest.approx(5, rel=1e-5)
    edges = file("a.csv", "from,to,cost\na,b,2\nb,a,-3\n")
    code, out, _ = cli("solve", edges, "--source", "a", "--target", "b", "--directed")
    assert code == 1 and "unbounded" in out


def histograms(count, bins=6):
    rng = RNG(0)
    masses = rng.random((2, count, bins)) * (rng.random((2, count, bins)) < 0.7) + np.eye(bins)[0]
    return *(masses / masses.sum(-1, keepdims=True)), np.subtract.outer(*[np.arange(bins)] * 2) ** 2


def test_transport_with_empty_bins_zero_costs_and_rounded_totals():
    supply, demand, costs = histograms(64)
    demand[0] = supply[0]
    expected = optima(pj.Problem.from_transport(supply, demand, costs))
    found = pj.solve(pj.Problem.from_transport(supply.astype("f4"), demand.astype("f4"), costs))
    assert found.converged.all() and expected[0] == 0
    np.testing.assert_allclose(found.objective, expected, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(found.flow.reshape(-1, 6, 6).sum(2), supply, atol=1e-6)
    traced = jax.jit(lambda demand: pj.Problem.from_transport(supply, demand, costs).b)
    np.testing.assert_allclose(traced(demand * (1 + 1e-6)).sum(-1), 0, atol=1e-14)
    with pytest.raises(ValueError, match=r"imbalance of 0.1 in member \[0\]"):
        pj.Problem.from_transport(supply, 0.9 * demand, costs)


@slow
def test_transport_has_gradients_in_masses_and_costs():
    def cost(weights, costs):
        supply, demand = jax.nn.softmax(weights)
        return pj.solve(pj.Problem.from_transport(supply, demand, costs), gap=1e-8).objective

    given = RNG(0).normal(size=(2, 5)), RNG(1).normal(size=(5, 5))
    steps = RNG(2).normal(size=(2, 5)), RNG(3).normal(size=(5, 5))
    ends = [cost(*(v + h * s for v, s in zip(given, steps, strict=True))) for h in (1e-4, -1e-4)]
    slope = sum(map(jnp.vdot, jax.grad(cost, (0, 1))(*given), steps))
    assert slope == pytest.approx(float(ends[0] - ends[1]) / 2e-4, rel=1e-3)


def test_the_smooth_flow_is_the_dynamics_itself():
    A, b, c = knapsack(1)
    c = np.abs(c[0]) + 1
    found = pj.smooth_flow(pj.Problem(A, b, c, directed=True), 3.0)
    np.testing.assert_allclose(found, radau(A, b, c, lambda t, x, q: q - x, [3.0])[0], rtol=1e-5)


@pytest.mark.parametrize("family", [knapsack, pytest.param(paths, marks=slow)])
def test_the_smooth_flow_tends_to_the_optimum_and_has_its_true_gradient(family):
    A, b, c = family(3)
    weights = RNG(1).normal(size=c.shape)

    @jax.jit
    def loss(c, scale, horizon):
        flow = pj.smooth_flow(pj.Problem(A, scale * b, c, directed=True), horizon, tol=1e-9)
        return jnp.sum(weights * flow), flow

    expected = optima(pj.Problem(A, b, c, directed=True))
    np.testing.assert_allclose(np.sum(c * loss(c, 1.0, 1e4)[1], -1), expected, rtol=1e-3)
    given = c, 1.0, 4.0
    slopes = jax.grad(loss, (0, 1, 2), has_aux=True)(*given)[0]
    for k, step in enumerate([RNG(2).normal(size=c.shape) * (c != 0), 1.0, 1.0]):
        ends = [loss(*given[:k], given[k] + h * step, *given[k + 1 :])[0] for h in (1e-7, -1e-7)]
        assert jnp.vdot(slopes[k], step) == pytest.approx(float(ends[0] - ends[1]) / 2e-7, rel=1e-4)


def dense_program(count):
    A = RNG(2).normal(size=(4, 12))
    return A, A @ RNG(3).random(12), np.zeros((count, 12))


@pytest.mark.parametrize("family", [paths, pytest.param(dense_program, marks=slow)])
def test_costs_that_are_barely_positive_are_solved_like_zeros(family):
    A, b, c = family(64)
    c = RNG(0).uniform(0.5, 2, c.shape)
    pj.solve(pj.Problem(A, b, c, directed=True), max_steps=300)  # its plan must not be repeated
    problem = pj.Problem(A, b, np.where(RNG(1).random(c.shape) < 0.1, 1e-12, c), directed=True)
    found = pj.solve(problem, max_steps=300)
    assert found.converged.all(), found
    np.testing.assert_allclose(found.objective, optima(problem), rtol=2e-6)


def test_the_smooth_flow_is_the_same_for_a_known_and_a_traced_network():
    A, b, c = paths(3)
    problem = pj.Problem(A, b, c, directed=True)
    np.testing.assert_allclose(jax.jit(pj.smooth_flow)(problem), pj.smooth_flow(problem), 1e-6)


def test_the_smooth_flow_has_no_jump_at_whole_costs():
    A, b, c = ties(8)
    step = 1e-5 * RNG(1).normal(size=c.shape)
    flows = pj.smooth_flow(
        pj.Problem(A, b, c + np.multiply.outer([-1, 0, 1], step), True), tol=1e-9
    )
    np.testing.assert_allclose(flows[2] - flows[1], flows[1] - flows[0], atol=1e-7)
    assert np.abs(flows[2] - flows[1]).max() > 1e-6


def test_no_assignment_lingers_at_its_degenerate_optimum():
    costs = RNG(0).normal(size=(256, 12, 12))
    found = pj.solve(pj.Problem.from_transport(np.ones(12), np.ones(12), costs))
    assert found.converged.all() and found.steps.max() < 200
    expected = [c[linear_sum_assignment(c)].sum() for c in costs]
    np.testing.assert_allclose(found.objective, expected, rtol=2e-6)
