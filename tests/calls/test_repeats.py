"""A repeated call means what a first call means, whatever its numbers."""

import jax
import numpy as np
import pytest
from references import assert_solved, needs_kernel, optimum, standard

import physarum_jax as pj
from physarum_jax.calls import repeats
from physarum_jax.engine import dispatch

pytestmark = needs_kernel
CALLS = [
    pj.solve,
    lambda *given: pj.simulate(*given, np.array([0.5, 2.0]), tol=1e-5),
    lambda *given: pj.convergence_time(*given, [1e-2, 1e-3]),
]


@pytest.mark.parametrize("call", CALLS)
def test_a_repeat_skips_the_planning_and_gives_the_same_bits(call, monkeypatch):
    A, b, c, a = standard(4, 9, 5)
    A[2, 1], A[3, 0, 4], b[4] = A[2, 0], np.nan, 0  # infeasible, invalid and idle
    cases = [(pj.Problem(A[k], b[k], c[k]), pj.NonUniform(a[k])) for k in range(5)]
    expected = [repeats._programs.clear() or call(*case) for case in cases]
    monkeypatch.setattr(dispatch, "run", None)
    for case, first in zip(cases, expected, strict=True):
        jax.tree.map(np.testing.assert_array_equal, call(*case), first)


def test_numbers_that_change_the_plan_are_not_repeated():
    A, b, c, _ = standard(4, 9)
    pj.solve(pj.Problem(A, b, c))
    assert pj.solve(pj.Problem(abs(A), -abs(b), c, directed=True)).status == pj.Status.INFEASIBLE
    free, apart = np.r_[0, c[1:]], A * (np.arange(4)[:, None] // 2 == np.arange(9) % 2)
    assert_solved(pj.solve(pj.Problem(A, b, free)), optimum(A, b, free))
    tiny = b * [1, 1, 1e-12, 1e-12]
    small = np.sum((c * np.abs(pj.solve(pj.Problem(apart, tiny, c)).flow))[1::2])
    assert small * 1e12 == pytest.approx(optimum(apart[2:], b[2:], c), rel=2e-6)


def test_options_are_compared_by_value():
    problem, ts = pj.Problem(*standard(4, 9)[:3]), np.array([0.5, 2.0])
    first = pj.simulate(problem, None, ts, tol=1e-5)
    ts[:] = 2.0, 3.0
    np.testing.assert_allclose(pj.simulate(problem, None, ts, tol=1e-5).x[0], first.x[1], 1e-3)
    ts[:] = 3.0, 2.0
    with pytest.raises(ValueError, match="must rise"):
        pj.simulate(problem, None, ts, tol=1e-5)


def test_a_problem_keeps_its_own_copy_of_an_array():
    A, b, c, _ = standard(4, 9)
    problem, before = pj.Problem(A, b, c), A.copy()
    A[:] = 0
    np.testing.assert_array_equal(problem.A, before)
