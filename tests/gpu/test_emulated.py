"""The source that a GPU gets, run on the host with emulated threads."""

import functools
import re
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from parity import assert_parity, crossing, dense, optimum, path
from references import assert_solved, optima, radau, standard

import physarum_jax as pj
from physarum_jax.gpu import emulator, launch
from physarum_jax.gpu.source import HEADERS

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error:physarum-jax is running")


@pytest.mark.parametrize("goal", [optimum, path, pytest.param(crossing, marks=slow)])
@pytest.mark.parametrize("directed", [False, pytest.param(True, marks=slow)])
def test_it_takes_the_steps_of_the_pure_jax_path(launches, goal, directed):
    assert_parity(dense(directed=directed), goal)
    assert launches


@slow
def test_it_does_so_through_rejected_steps_and_refits_of_the_floor(launches):
    def stiff(problem, a, backend):
        found = pj.solve(problem, pj.NonUniform(a**5), gap=1e-4, backend=backend)
        assert np.max(found.steps) > 64
        return found, found.x, 1e-6

    assert_parity(dense(12, 40), stiff)


@pytest.mark.parametrize(
    ("n", "m"), [(11, 45), *(pytest.param(*s, marks=slow) for s in [(1, 2), (17, 33), (32, 128)])]
)
def test_optima_agree_with_highs_at_sizes_that_fill_no_warp(launches, n, m):
    A, b, c, _ = standard(n, m, 3)
    problem = pj.Problem(A[0], b, c)
    assert_solved(pj.solve(problem, backend="kernel"), optima(problem))
    source, inputs = launches[-1]
    assert dict(zip(dict(source.inputs), inputs, strict=True))["A"].shape == (1, n * m)


@slow
def test_an_infeasible_or_invalid_member_says_so(launches):
    A, b, c, _ = standard(4, 9, 3)
    A[1, 3], A[2, 2, 7] = A[1, 0], np.nan
    found = pj.simulate(pj.Problem(A, b, c), None, [1.0], backend="kernel")
    assert [pj.Status(int(s)).label for s in found.status] == ["converged", "infeasible", "invalid"]


@slow
@pytest.mark.filterwarnings("ignore:physarum-jax is computing in float32")
def test_float32(launches):
    problem = dense(7, 35)
    expected = optima(problem)
    with jax.enable_x64(False):
        found = pj.solve(
            pj.Problem(*map(np.asarray, (problem.A, problem.b, problem.c))), backend="kernel"
        )
    assert launches and found.converged.all()
    np.testing.assert_allclose(found.objective, expected, rtol=2e-3)


@slow
def test_a_users_law_agrees_with_scipy(launches):
    A, b, c, _ = standard(3, 37)

    def a(t, x):
        return 2 + jnp.sin(t) / (1 + x + x.mean())

    found = pj.simulate(pj.Problem(A, b, c), pj.NonUniform(a), [1.0, 3.0], x0=1.0, backend="kernel")
    expected = radau(A, b, c, lambda t, x, q: np.asarray(a(t, x)) * (abs(q) - x), [1.0, 3.0])
    np.testing.assert_allclose(found.x, expected, rtol=1e-4)
    assert launches


@slow
def test_a_degenerate_member_gets_the_true_dynamics(launches):
    problem = pj.random.sparse_recovery(jax.random.key(0), 6, 14, 1, batch=3)
    ours, theirs = (pj.simulate(problem, None, [80.0], backend=b) for b in ("kernel", "jax"))
    assert launches and not ours.status.any()
    np.testing.assert_allclose(ours.log_x, theirs.log_x, atol=1e-6)
    assert ours.log_x.min() < -40  # far below any floor


@slow
def test_a_member_that_would_outlast_its_launch_is_handed_on(launches, monkeypatch):
    monkeypatch.setattr(launch, "step_budget", lambda _: 5)
    problem = dense(4, 9, directed=True)
    assert_solved(pj.solve(problem, backend="kernel"), optima(problem))
    assert launches


@slow
def test_what_does_not_fit_in_shared_memory_lies_in_a_workspace(launches, monkeypatch):
    monkeypatch.setattr(launch, "most_shared", lambda: 3000)
    problem = dense(5, 19)
    assert_solved(pj.solve(problem, backend="kernel"), optima(problem))
    assert launches[0][0].workspace > 0


@slow
@pytest.mark.parametrize(
    "goal",  # with few steps, as 32 real threads take long to meet
    [
        functools.partial(pj.solve, gap=0.1),
        functools.partial(pj.simulate, ts=[0.1, 0.3], tol=1e-3),
        functools.partial(pj.convergence_time, gaps=[0.9], tol=1e-2),
    ],
)
def test_sanitizers_find_no_fault_until_a_barrier_is_removed(launches, tmp_path, monkeypatch, goal):
    given, launcher = [], emulator.launcher

    def noting(source):
        return lambda *arguments: given.append(arguments) or launcher(source)(*arguments)

    monkeypatch.setattr(emulator, "launcher", noting)
    goal(dense(6, 37).member(0), pj.NonUniform(lambda t, x: 1 + x / x.sum()), backend="kernel")
    source, (_, strides, *inputs) = launches[0][0], given[0]
    sizes = [size for _, size in source.results] + [1]
    arrays = [np.ravel(a[:1]).tolist() for a in inputs] + [[0] * size for size in sizes]
    lines = [f"std::vector<double> a{k}{{{str(a)[1:-1]}}};" for k, a in enumerate(arrays)]
    addresses = "".join(f", a{k}.data()" for k in range(len(arrays)))
    status = len(inputs) + list(dict(source.results)).index("status")
    program = emulator.host_text(source) + (
        f"int main() {{ {re.sub(r'(?<=[{ ])inf', 'INFINITY', ' '.join(lines))}"
        f"int strides[{len(strides)}] = {{}}; void* arrays[] = {{strides{addresses}}};"
        f"a{status}[0] = 1; physarum_launch(1, arrays); return a{status}[0] != 0; }}"
    )

    def run(sanitizer, headers=HEADERS):
        flags = "-O1", "-DPHYSARUM_REAL_THREADS", f"-fsanitize={sanitizer}", "-fno-sanitize-recover"
        emulator.build(program, tmp_path / "run", *flags, headers=headers)
        # ThreadSanitizer cannot cope with the widest layouts of addresses.
        return subprocess.run(["setarch", "-R", tmp_path / "run"], capture_output=True, text=True)

    for sanitizer in ("thread", "address,undefined"):
        assert (done := run(sanitizer)).returncode == 0, done.stderr
    spoiled = shutil.copytree(HEADERS, tmp_path / "src") / "circuits/dense/in_warp.h"
    barrier = "    L::sync();\n    PHYSARUM_EACH(e, m) out[e]"
    assert barrier in spoiled.read_text()
    spoiled.write_text(spoiled.read_text().replace(barrier, "PHYSARUM_EACH(e, m) out[e]"))
    assert "data race" in run("thread", tmp_path / "src").stderr
