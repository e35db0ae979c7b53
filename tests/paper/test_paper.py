"""Each check of the paper holds for the true dynamics, and fails for one broken on purpose."""

import json

import jax
import numpy as np
import pytest

import physarum_jax as pj
from physarum_jax.paper import checks, discrete, models, references

KEY = jax.random.key(0)
PROBLEM = pj.random.gaussian(KEY, 2, 5, batch=16)
A = pj.random.reactivities(jax.random.key(1), 5, batch=16)
TRUE = pj.NonUniform(A)
# Built past the constructor, which refuses a negative reactivity.
REVERSED = pj.NonUniform(pj.schedules.Constant(-A))
FROZEN = pj.NonUniform(0 * A)


def holding(found):
    return [check.holds for check in found]


def test_bounds():
    problem = pj.random.small_integer(KEY, 2, 5, 1, batch=16)
    assert holding(checks.bounds(problem, TRUE, np.e)) == [True] * 3
    assert not checks.bounds(problem, pj.NonUniform(9 * A), np.e)[0].holds
    assert not checks.bounds(problem, pj.MinimumRisk(A / 50), np.e)[1].holds
    assert not checks.bounds(problem, TRUE, np.e, flow=lambda p, x: 3 * pj.flow(p, x))[2].holds


def test_descent():
    def check(dynamics):
        return checks.descent("", pj.simulate(PROBLEM, dynamics, [0, 0.01, 0.02]))

    assert check(TRUE).holds and check(REVERSED).broken == 16


def test_fixed_points():
    assert holding(checks.fixed_points(PROBLEM, TRUE)) == [True] * 3
    assert holding(checks.fixed_points(PROBLEM, FROZEN)) == [True, False, False]
    assert not checks.fixed_points(PROBLEM, pj.MinimumRisk(A))[0].holds


def test_optimality_and_the_barrier():
    optimum = references.basic_solutions(PROBLEM)[1][:, 0]
    found = [
        checks.optimality("", pj.solve(PROBLEM, d), optimum)
        for d in (TRUE, FROZEN, pj.MinimumRisk(A))
    ]
    assert holding(found) == [True, False, False]
    assert holding(checks.barrier(PROBLEM, d, A, [0, 0.01])[0] for d in (TRUE, REVERSED)) == [
        True,
        False,
    ]


def test_counterexamples():
    x0 = np.array([0.5, 0.3])
    assert checks.unbounded(pj.NonUniform(lambda t, x: 1 / x), x0).holds
    assert checks.vanishing(pj.NonUniform(pj.schedules.decay(0.5, 1)), x0).holds
    assert (
        not checks.unbounded(pj.Uniform(), x0).holds
        and not checks.vanishing(pj.Uniform(), x0).holds
    )


def test_minimum_risk():
    assert holding(checks.minimum_risk(PROBLEM, d, A) for d in (checks.Decaying(A), TRUE)) == [
        True,
        False,
    ]


def test_the_maze_transport_and_snells_law():
    mazes, transport = (
        pj.random.maze(KEY, 3, 3, 2, batch=8),
        pj.random.transportation(KEY, 2, 3, batch=8),
    )
    for problem, best in (
        (mazes, models.maze_lengths(mazes)),
        (transport, models.transport_optima(transport)),
    ):
        found = [
            checks.optimality("", pj.solve(problem, d), best) for d in (None, pj.MinimumRisk(1.1))
        ]
        assert holding(found) == [True, False]
    assert models.snell([2.0])[0].holds
    assert not models.snell([2.0], lambda a: pj.MinimumRisk(a**0.3))[0].holds


def test_the_bounds_on_one_euler_step():
    problem = pj.random.gaussian(jax.random.key(0), 2, 5, batch=8)
    tau = np.random.default_rng(0).uniform(0.2, 0.5, (8, 5))
    found = [discrete.step_bounds(problem, pj.NonUniform(k * tau), tau) for k in (1, 0.1)]
    assert [holding(checks) for checks in found] == [[True, True], [False, False]]


def test_euler_steps():
    found = (
        discrete.small_steps(pj.euler(PROBLEM, d, 0.3, max_steps=50)) for d in (TRUE, REVERSED)
    )
    assert holding(found) == [True, False]
    # From x = 2 with |q| = 1, a step of 0.5 takes L = x + 1/x from 5/2 to 13/6.
    assert references.exact_euler_step(pj.Problem([[1]], [1]), [2], [0.5]) == pytest.approx(
        (-2 / 15, 1.5)
    )


def test_the_independent_integrator_tells_slow_from_stuck():
    one = pj.Problem([[1]], [1])
    cases = pj.NonUniform(1e-4), pj.NonUniform(pj.schedules.decay(0.5, 1))
    assert [references.rerun(one, d, 0.5, 1e-3, 1e7).outcome for d in cases] == ["slow", "stuck"]


@pytest.mark.slow
def test_the_whole_paper(cli, tmp_path):
    assert cli("paper", "--out", tmp_path, "--scale", 0.05)[0] == 0
    labels = {
        f["label"] for f in json.loads((tmp_path / "data/findings.json").read_text())["findings"]
    }
    assert labels == {"proved", "holds", "observed", "not found"}
    assert pj.read(tmp_path / "data/directed-rise.npz").directed
