"""Parts of a problem that share no column, at very different scales."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from references import optimum, standard
from scipy import linalg, sparse

import physarum_jax as pj

PAIRS = np.kron(np.eye(2), np.ones(2))


@pytest.mark.parametrize("backend", ["auto", "jax"])
@pytest.mark.parametrize("A", [PAIRS, [[1, 1, 1, 0], [0, 0, 1, 1]]], ids=["apart", "joined"])
def test_a_small_row_of_the_wrong_sign_is_infeasible(A, backend):
    problem = pj.Problem(A, [[1e8, -1], [1e5, -1], [1e8, 1]], directed=True)
    assert pj.solve(problem, backend=backend).status.tolist() == [3, 3, 0]


@pytest.mark.parametrize("form", ["dense", "sparse", "traced"])
@pytest.mark.parametrize(
    ("small", "b", "directed"),
    [([[1, 1], [1, -1]], [1, 2], True), ([[1, 2], [2, 4]], [1, 3], False)],
    ids=["negative flow", "inconsistent"],
)
def test_a_small_part_with_no_flow_is_infeasible(small, b, directed, form):
    A = linalg.block_diag([[1, 2]], small).astype(float)
    supplies = np.array([[1, *np.multiply(b, 1e-10)], [1, *np.dot(small, [1e-10, 2e-10])]])

    def statuses(A):
        problem = pj.Problem(A, supplies, None, directed)
        return pj.solve(problem).status, pj.convergence_time(problem, None, [1e-2]).status

    given = sparse.csc_array(A) if form == "sparse" else A
    for status in (jax.jit(statuses) if form == "traced" else statuses)(given):
        assert status.tolist() == [pj.Status.INFEASIBLE, pj.Status.CONVERGED]


@pytest.mark.parametrize(("flows", "costs"), [(1e-9, 1), (1, 1e-9), (1e-6, 1e6)])
@pytest.mark.parametrize("directed", [False, True])
def test_each_part_gets_its_own_optimum(flows, costs, directed):
    A, _, c, a = standard(3, 8, 2)
    b = np.einsum("knm,km->kn", A, a)
    problem = pj.Problem(
        linalg.block_diag(*A), np.r_[b[0], flows * b[1]], np.r_[c[0], costs * c[1]], directed
    )
    found = pj.solve(problem)
    assert found.converged
    for k, flow in enumerate(np.asarray(found.flow).reshape(2, 8) / [[1], [flows]]):
        assert c[k] @ np.abs(flow) == pytest.approx(optimum(A[k], b[k], c[k], directed), rel=2e-6)
        np.testing.assert_allclose(A[k] @ flow, b[k], atol=1e-6)


def test_a_small_component_that_does_not_balance_is_infeasible():
    supply = {0: 1e9, 1: -1e9, 2: 2, 3: -1}
    with pytest.warns(UserWarning, match="imbalance of 1"):
        problem = pj.Problem.from_edges([0, 2], [1, 3], supply=supply)
    assert pj.solve(problem).status == pj.simulate(problem, None, [1.0]).status == 3


@pytest.mark.parametrize("gap", [1e-12, 1e-6])
@pytest.mark.parametrize("network", [False, True])
def test_the_derivative_of_a_small_live_flow(gap, network):
    A = np.array([[1.0, 0, 1], [0, 1, 1]])
    roads = sparse.csc_array([[1.0, 0, 1], [0, 1, -1], [-1, -1, 0]])

    def flow(b):
        if network:
            return pj.solve(pj.Problem(roads, jnp.r_[b, -b.sum()], [1, 1, 3]), gap=gap).flow
        return pj.solve(pj.Problem(A, b, [1, 1, 3], directed=True), gap=gap).flow

    np.testing.assert_allclose(jax.jacrev(flow)(jnp.array([1, 1e-6])), np.eye(3, 2), atol=1e-6)
