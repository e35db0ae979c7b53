import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from references import assert_solved, compilations, optima, optimum, standard

import physarum_jax as pj
from physarum_jax import Status
from physarum_jax.calls.gathering import gather
from physarum_jax.calls.to_optimum import _certified
from physarum_jax.integrate.plan import Arrival, Outcome

KEY = jax.random.key(0)
BACKENDS = ["auto", "jax"]


@pytest.mark.parametrize("size", [(8, 32), (16, 64)])
def test_all_standard_instances_match_highs(size):
    *data, a = standard(*size, 4096)
    problem = pj.Problem(*data)
    assert_solved(pj.solve(problem, pj.NonUniform(a)), optima(problem))


def test_degenerate_optima_converge():
    problem = pj.random.sparse_recovery(KEY, 11, 37, 2, batch=1001)
    assert_solved(pj.solve(problem), optima(problem))


def test_reactivities_may_spread_over_four_decades():
    *data, a = standard(8, 32, 1001, log_spread=np.log(100))
    problem = pj.Problem(*data)
    assert_solved(pj.solve(problem, pj.NonUniform(a)), optima(problem))


def test_the_certificate_holds_on_the_callers_own_data():
    A, b, c, a = standard(8, 32, 64)
    found = jax.device_get(pj.solve(pj.Problem(A, b, c), pj.NonUniform(a)))
    stress = np.abs(np.einsum("bnm,bn->bm", A, found.potential)) / c
    cost = (c * np.abs(found.flow)).sum(1)
    np.testing.assert_allclose(np.einsum("bnm,bm->bn", A, found.flow), b, atol=1e-9)
    np.testing.assert_allclose(found.objective, cost)
    np.testing.assert_allclose(found.lower_bound, (b * found.potential).sum(1) / stress.max(1))
    assert np.all((c * np.abs(found.x - np.abs(found.flow))).sum(1) <= 1e-6 * cost)
    assert np.all(found.gap <= 1e-6)


def test_directed_problems_match_highs_and_the_infeasible_ones_say_so():
    A, b, c, a = standard(4, 9, 64)
    problem = pj.Problem(A, b, c, directed=True)
    expected, found = optima(problem), pj.solve(problem, pj.NonUniform(a))
    feasible = np.isfinite(expected)
    assert 5 < feasible.sum() < 60
    np.testing.assert_array_equal(found.status, np.where(feasible, 0, Status.INFEASIBLE))
    np.testing.assert_allclose(found.objective[feasible], expected[feasible], rtol=2e-6)


def test_minimum_risk_is_optimal_for_weighted_costs_in_its_own_x():
    A, b, c, a = standard(8, 32, 64)
    found = pj.solve(pj.Problem(A, b, c), pj.MinimumRisk(a))
    assert_solved(found, optima(pj.Problem(A, b, a * c)))
    np.testing.assert_allclose(found.x, np.abs(found.flow) / a, atol=1e-4)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("scaled", "Abc")
def test_scaling_changes_nothing_but_the_units(scaled, factor):
    problem = pj.random.sparse_recovery(KEY, 8, 32, 3, batch=64)
    parts = {name: getattr(problem, name) * (factor if name == scaled else 1) for name in "Abc"}
    plain, found = pj.solve(problem), pj.solve(pj.Problem(**parts))
    assert_solved(found, optima(problem) * (1 / factor if scaled == "A" else factor))
    assert np.median(np.abs(found.steps - plain.steps)) == 0


@pytest.mark.parametrize("backend", BACKENDS)
def test_awkward_members_get_their_own_status_and_leave_the_rest_alone(backend):
    A, b, c, a = standard(4, 9, 11)
    clean = pj.solve(pj.Problem(A, b, c), pj.NonUniform(a), backend=backend)
    A[0, 3], b[0, 3] = A[0, 0] - 2 * A[0, 1], b[0, 0] - 2 * b[0, 1]  # dependent
    A[1, 3] = A[1, 0]  # inconsistent
    b[2] = 0
    A[3, :, 1], c[3, 1], A[3, :, 2], c[3, 2] = b[3], 0.1, b[3], 0.1  # a tie
    A[4, 0, 0], c[5, 0], a[6, 0] = np.nan, np.nan, np.nan
    a[7] = 0
    found = pj.solve(pj.Problem(A, b, c), pj.NonUniform(a), backend=backend)
    expected = [0, Status.INFEASIBLE, 0, 0, *[Status.INVALID] * 3, Status.MAX_TIME, 0, 0, 0]
    np.testing.assert_array_equal(found.status, expected)
    np.testing.assert_array_equal(found.converged, np.equal(expected, 0))
    np.testing.assert_allclose(
        found.objective[np.r_[0, 2, 3]], [optimum(A[0], b[0], c[0]), 0, 0.1], rtol=2e-6
    )
    assert not found.steps[np.r_[1, 4:7]].any()
    for name in ("x", "objective", "steps"):
        np.testing.assert_array_equal(getattr(found, name)[8:], getattr(clean, name)[8:])


def test_a_problem_without_constraints_has_optimum_zero():
    found = pj.solve(pj.Problem(np.zeros((0, 3)), np.zeros(0)))
    assert found.converged and found.objective == 0 and not found.x.any()


def test_limits_are_reported():
    problem = pj.Problem(*standard(4, 9)[:3])
    short, brief = pj.solve(problem, max_steps=3), pj.solve(problem, max_time=0.5)
    assert (short.status, short.steps, short.converged) == (Status.MAX_STEPS, 3, False)
    assert (brief.status, brief.time, brief.converged) == (Status.MAX_TIME, 0.5, False)


def test_batch_axes_broadcast():
    A, b, c, _ = standard(4, 9, (3, 1))
    a = standard(4, 9, 5)[3]
    found = pj.solve(pj.Problem(A, b, c[0, 0].tolist()), pj.NonUniform(a))
    assert found.x.shape == (3, 5, 9)
    assert_solved(found, np.broadcast_to(optima(pj.Problem(A, b, c[0, 0])), (3, 5)))


@pytest.mark.parametrize("backend", BACKENDS)
def test_jit_and_vmap_give_the_same_answers(backend):
    A, b, c, a = standard(4, 9, 11)

    def run(A, b, c, a):
        return pj.solve(pj.Problem(A, b, c), pj.NonUniform(a), backend=backend)

    plain, inside = run(A, b, c, a), jax.jit(jax.vmap(run))(A, b, c, a)
    np.testing.assert_allclose(inside.x, plain.x, rtol=1e-6, atol=1e-12)
    np.testing.assert_array_equal(inside.steps, plain.steps)


@pytest.mark.parametrize("backend", BACKENDS)
def test_new_values_compile_nothing(backend):
    def run(seed, gap):
        *data, a = standard(4, 9, 11, seed)
        return pj.solve(pj.Problem(*data), pj.NonUniform(a), gap=gap, backend=backend)

    run(0, 1e-6)
    with compilations() as seen:
        assert np.asarray(run(1, 1e-5).converged).all()
        assert not seen
        jax.jit(lambda v: v + 1)(1.0)
        assert seen


@pytest.mark.parametrize(
    "options",
    [
        {"linear_solver": "cg"},
        {"linear_solver": "sparse"},
        {"solver": diffrax.Kvaerno3(), "gap": 1e-4},
    ],
    ids=["cg", "sparse", "implicit"],
)
def test_other_solvers_reach_the_optimum(options):
    problem = pj.Problem(*standard(4, 9, 2)[:3])
    assert_solved(pj.solve(problem, **options), optima(problem), 2 * options.get("gap", 1e-6))


def test_a_state_dependent_reactivity_reaches_the_optimum_on_a_large_dense_problem():
    problem = pj.Problem(*standard(20, 50, 3)[:3])
    dynamics = pj.NonUniform(lambda t, x: 1 + 2 * jnp.tanh(x) + 1 / (1 + t))
    assert_solved(pj.solve(problem, dynamics), optima(problem))


def test_a_sparse_matrix_may_have_dependent_rows():
    A, b, c, _ = standard(4, 9)
    A, b = np.r_[A, [A[0] + A[1]], np.zeros((1, 9))], np.r_[b, b[0] + b[1], 0]
    found = pj.solve(pj.Problem(scipy.sparse.csr_array(A), [b, b + np.eye(6)[4]], c))
    assert found.status.tolist() == [0, Status.INFEASIBLE]
    assert found.objective[0] == pytest.approx(optimum(A, b, c), rel=2e-6)


@pytest.mark.parametrize("directed", [False, True])
def test_zero_costs_in_a_general_matrix(directed):
    A, _, c, _ = standard(4, 9)
    c[:2] = 0
    b = A @ np.arange(9.0)
    found = pj.solve(pj.Problem(A, b, c, directed))
    assert_solved(found, optimum(A, b, c, directed))
    np.testing.assert_allclose(A @ found.flow, b, atol=1e-6)


def test_unbounded_reactivity_dies_out_at_the_time_that_the_paper_gives():
    problem, dynamics = pj.Problem(np.zeros((0, 1)), [], [1]), pj.NonUniform(lambda t, x: 1 / x)
    found = pj.solve(problem, dynamics, x0=[2.0], tol=1e-6)
    assert not found.converged and found.status == Status.EXTINCT
    assert found.time == pytest.approx(2, rel=1e-4)
    assert pj.solve(problem, dynamics, x0=[2.0]).status == Status.EXTINCT
    path = pj.simulate(problem, dynamics, [0, 1, 1.9, 3], x0=[2.0])
    np.testing.assert_allclose(path.x[:, 0], [2, 1, 0.1, np.nan], rtol=1e-4)
    assert path.status == Status.EXTINCT


@pytest.mark.parametrize("a", [pj.schedules.decay(0.5, 1), lambda t, x: jnp.exp(-t) / 2])
def test_vanishing_reactivity_never_arrives(a):
    found = pj.solve(pj.Problem([[1]], [1], [1]), pj.NonUniform(a), x0=[0.5])
    assert not found.converged and found.status == Status.MAX_TIME
    assert 0.5 < found.x[0] < 0.75


SMALL = pj.Problem([[1, 1, 0], [0, 1, 1]], [1, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pj.Problem([1, 2], [1]), r"A has shape \(2,\)"),
        (lambda: pj.Problem([[1, 2]], [1, 2]), r"b has shape \(2,\)"),
        (lambda: pj.Problem([[1, 2]], [1], [1]), r"c has shape \(1,\)"),
        (lambda: pj.Problem([[1, 2], [1]], [1, 2]), "rectangular"),
        (lambda: pj.Problem([[1]], [1], [1j]), "real numbers"),
        (lambda: pj.Problem([[1, 2]], [1], [1, -3]), r"c\[1\] is -3, but costs cannot be negative"),
        (lambda: pj.Problem(np.ones((2, 1, 2)), np.ones((3, 1))), "do not broadcast"),
        (lambda: pj.NonUniform([1, -1]), "cannot be negative"),
        (lambda: pj.MinimumRisk(0), "must be positive"),
        (lambda: pj.Refined(2), "power"),
        (lambda: pj.schedules.periodic(1, 2, 1), "amplitude"),
        (lambda: pj.schedules.piecewise([1, 2], [1, 2]), "one row for each piece"),
        (lambda: pj.solve(SMALL, pj.NonUniform([1, 2])), "runs over the 3 edges"),
        (lambda: pj.solve(SMALL, pj.NonUniform(lambda t, x: x[:2])), "returned shape"),
        (lambda: pj.solve(SMALL, pj.NonUniform(lambda t, x: 1 if t > 1 else 2)), "jnp.where"),
        (lambda: pj.solve(SMALL, pj.Uniform), "must be one such as"),
        (lambda: pj.solve(SMALL, x0=[1, 0, 1]), "must start positive"),
        (lambda: pj.solve(SMALL, x0=[1, 1]), "x0 has shape"),
        (lambda: pj.solve(SMALL, gap=0), "between 0 and 1"),
        (lambda: pj.solve(SMALL, gap=1e-16), "cannot reach"),
        (lambda: pj.solve(SMALL, max_steps=0), "max_steps"),
        (lambda: pj.euler(SMALL, None, 0.1, max_steps=2**31), "max_steps"),
        (lambda: pj.solve(SMALL, linear_solver="lu"), "cholesky"),
        (lambda: pj.solve(SMALL, solver="Tsit5"), "diffrax.Tsit5"),
        (
            lambda: pj.solve(pj.Problem([[1]], [1], directed=True), pj.Refined(jnp.square)),
            "directed",
        ),
        (lambda: pj.simulate(SMALL, None, [2, 1]), "must rise"),
        (lambda: pj.simulate(pj.Problem([[1, 1]], [1], [0, 1]), None, [1]), "zero costs"),
        (lambda: pj.convergence_time(SMALL, None, []), "at least one"),
        (lambda: pj.random.gaussian(KEY, 8, 4), "m is 4"),
    ],
)
def test_mistakes_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_euler_step_of_minimum_risk_is_in_the_callers_capacities():
    """From x = 1, parallel roads of costs 1 and 3 carry 3/4 and 1/4, and dx/dt = |q| - a x."""
    roads = pj.Problem([[1, 1]], [1], [1, 3])
    found = pj.euler(roads, pj.MinimumRisk([2, 0.5]), 0.1, max_steps=1)
    np.testing.assert_allclose(found.x, [0.875, 0.975], rtol=1e-6)


@pytest.mark.parametrize(
    ("x", "potential", "holds"),
    [([1, 0], 2, True), ([0.5, 0], 1, False), ([0, 1], 3, False)],
    ids=["optimal", "half the flow", "the dear link"],
)
def test_the_final_certificate_refuses_a_wrong_proposal(x, potential, holds):
    """The second has no gap, and fails by its residual alone."""
    A, c = ([[1, 1]], [2, 3]) if potential != 1 else ([[1, 0], [0, 1]], [1, 3])
    b = [1] if potential != 1 else [0.5, 0.5]
    member, _ = gather(pj.Problem(A, b, c), None, None, gaps=[1e-6])
    found = Arrival(
        *map(jnp.asarray, (np.array(x, float), np.eye(len(b))[0] * potential, np.ones(2)))
    )
    outcome = Outcome(jnp.zeros(()), jnp.int32(1), jnp.int32(0), jnp.zeros(()), found)
    assert _certified(None, member, outcome, None).converged == holds


def test_sparse_signals_certify_at_a_fine_gap():
    problem = pj.random.sparse_recovery(KEY, 11, 37, 2, batch=1024)
    found = pj.solve(problem, gap=1e-8, max_steps=300)
    assert found.converged.all(), found
    slowest = int(found.steps.argmax())
    one = problem.member(slowest)
    assert found.objective[slowest] == pytest.approx(optimum(one.A, one.b, one.c), rel=2e-8)
