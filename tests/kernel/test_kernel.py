"""The kernel against the JAX path, which defines it."""

import json
import os
import runpy
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from references import assert_solved, needs_kernel, optima, python, standard
from scipy.integrate import solve_ivp

import physarum_jax as pj
from physarum_jax.calls.gathering import gather
from physarum_jax.engine.planning import make_plan
from physarum_jax.integrate.plan import Goal
from physarum_jax.kernel import loader

ROOT = Path(__file__).resolve().parents[2]


@needs_kernel
@pytest.mark.filterwarnings("ignore:physarum-jax is computing in float32")
@pytest.mark.parametrize(("x64", "rtol"), [(True, 1e-6), (False, 5e-3)])
def test_the_two_paths_agree_on_an_odd_batch_with_a_nan_member(x64, rtol):
    A, b, c, a = standard(5, 13, 37)
    b[3, 1] = np.nan
    with jax.enable_x64(x64):
        problem, dynamics = pj.Problem(A, b, c), pj.NonUniform(pj.schedules.ramp(a, 1, 3))
        runs = {
            "objective": lambda **k: pj.solve(problem, dynamics, **k),
            "lyapunov": lambda **k: pj.simulate(problem, dynamics, [0.5, 4, 30], **k),
        }
        if x64:
            runs["time"] = lambda **k: pj.convergence_time(problem, dynamics, [1e-1, 1e-3], **k)
        for name, run in runs.items():
            kernel, definition = run(backend="kernel"), run(backend="jax")
            assert getattr(kernel, name).dtype == (np.float64 if x64 else np.float32)
            np.testing.assert_array_equal(kernel.status, np.eye(37)[3] * pj.Status.INVALID)
            np.testing.assert_array_equal(kernel.status, definition.status)
            np.testing.assert_allclose(getattr(kernel, name), getattr(definition, name), rtol=rtol)
            assert np.median(np.abs(kernel.steps - definition.steps)) == 0


@needs_kernel
def test_a_members_result_does_not_depend_on_its_batch():
    A, b, c, a = standard(5, 13, 37, log_spread=4)
    whole = pj.solve(pj.Problem(A, b, c), pj.NonUniform(a))
    part = pj.solve(pj.Problem(A[:4:-1], b[:4:-1], c[:4:-1]), pj.NonUniform(a[:4:-1]))
    np.testing.assert_array_equal(part.x, whole.x[:4:-1])


@needs_kernel
@pytest.mark.parametrize("level", ["baseline", "avx2", "avx512"])
def test_each_instruction_set_that_was_built_gives_the_optimum(level):
    if not (Path(loader.__file__).parent / f"lib{level}.so").exists():
        pytest.skip("not built: PHYSARUM_JAX_BUILD lists the instruction sets")
    code = """
import jax, physarum_jax as pj
jax.config.update("jax_enable_x64", True)
problem = pj.random.gaussian(jax.random.key(0), 9, 70, batch=5)
print(pj.solve(problem, backend="kernel").objective.tolist())
"""
    found = json.loads(python(code, PHYSARUM_JAX_KERNEL=level).stdout)
    np.testing.assert_allclose(
        found, optima(pj.random.gaussian(jax.random.key(0), 9, 70, batch=5)), rtol=2e-6
    )


@needs_kernel
@pytest.mark.parametrize("rows", ["independent", "dependent", "ill conditioned", "inconsistent"])
@pytest.mark.parametrize("directed", [False, True])
def test_a_large_matrix_in_blocks_gives_the_optimum(rows, directed):
    A, _, c, a = standard(45, 131, 3)
    if rows != "independent":
        A[:, 7] = A[:, 3] - A[:, 20] + 1e-5 * A[:, 7] * (rows == "ill conditioned")
    b = np.einsum("bnm,bm->bn", A, a)
    b[:, 7] += rows == "inconsistent"
    problem = pj.Problem(
        A * 10.0 ** (np.arange(45) % 3)[:, None], b * 10.0 ** (np.arange(45) % 3), c, directed
    )
    found = pj.solve(problem, pj.NonUniform(a), backend="kernel")
    if rows == "inconsistent":
        assert np.all(found.status == pj.Status.INFEASIBLE)
    else:
        assert_solved(found, optima(problem))


@needs_kernel
def test_a_large_matrix_in_blocks_gives_the_path_and_its_gradient():
    A, b, c, a = standard(64, 150)

    def field(t, x, a):
        return a * (np.abs(x / c * (A.T @ np.linalg.solve(A * (x / c) @ A.T, b))) - x)

    def expected(a):
        return solve_ivp(field, (0, 5), np.ones(150), args=(a,), rtol=1e-10, atol=1e-12).y[:, -1]

    def found(a):
        return pj.simulate(
            pj.Problem(A, b, c), pj.NonUniform(a), [5.0], tol=1e-8, backend="kernel"
        ).x[0]

    np.testing.assert_allclose(found(a), expected(a), rtol=1e-5)
    slope = (expected(a + 1e-4 * c) - expected(a - 1e-4 * c)).sum() / 2e-4
    np.testing.assert_allclose(jax.grad(lambda a: found(a).sum())(a) @ c, slope, rtol=1e-3)


@pytest.mark.parametrize("backend", ["auto", "jax"])
def test_members_that_carried_potentials_lose_are_solved_again(backend):
    # About two in a thousand stall under so steep a response.
    problem = pj.random.gaussian(jax.random.split(jax.random.key(0))[0], 8, 32, batch=1500)
    found = pj.solve(problem, pj.Refined(pj.responses.power(4.0)), backend=backend)
    assert_solved(found, optima(problem))


@needs_kernel
@pytest.mark.parametrize("library", ["os", "polars"])  # which puts a handler before Python's
def test_ctrl_c_ends_the_kernel_and_the_next_call_runs(library):
    # Left alone, this integration would take hours.
    code = """
import os, signal, threading, jax, physarum_jax as pj
jax.config.update("jax_enable_x64", True)
signal.signal(signal.SIGINT, signal.default_int_handler)
import LIBRARY
problem = pj.random.grid(jax.random.key(0), 9, 9, batch=64)
dynamics = pj.NonUniform(pj.schedules.periodic(1, 0.9, 0.01, range(problem.m)))
run = lambda end: pj.simulate(problem, dynamics, [end], max_steps=10**9).status.block_until_ready()
run(0.01)
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
signal.alarm(120)
try:
    run(1e6)
except KeyboardInterrupt:
    print(run(0.01).max())
"""
    assert python(code.replace("LIBRARY", library)).stdout == "0\n"


@pytest.mark.parametrize(
    ("compiler", "reason"),
    [("no-such-compiler", "no C++ compiler (no-such-compiler)"), ("false", "false failed")],
)
def test_a_failed_build_is_no_failed_install_and_says_why_once(
    compiler, reason, tmp_path, monkeypatch
):
    shutil.copytree(ROOT / "physarum_jax/kernel/src", tmp_path / "physarum_jax/kernel/src")
    monkeypatch.setitem(os.environ, "CXX", compiler)
    (record,) = runpy.run_path(ROOT / "scripts/build_kernel.py")["build"](tmp_path)
    monkeypatch.setattr(loader, "_loaded", [loader._load(record.parent)])
    loader.report_absence.cache_clear()
    member, _ = gather(pj.Problem([[1]], [1]), None, None, gaps=[1e-6], tolerance=1e-2, end=1.0)
    with pytest.warns(UserWarning, match="--force-reinstall") as said:
        plans = [make_plan(member, Goal.CERTIFY, None, "auto", 9, "auto")[1] for _ in range(2)]
    assert len(said) == 1 and reason in str(said[0].message) and not plans[1].kernel


@needs_kernel
def test_a_kernel_that_xla_refuses_names_both_versions(monkeypatch):
    def refuse(*_, **__):
        raise RuntimeError("incompatible API version")

    monkeypatch.setattr(jax.ffi, "register_ffi_target", refuse)
    obstacle = loader._load(Path(loader.__file__).parent).obstacle
    assert "built for jaxlib 0." in obstacle and f"jaxlib {jax.lib.__version__} refuses" in obstacle


def test_info_names_the_path(cli):
    code, out, _ = cli("info")
    assert code == 0 and (loader.library().instruction_set or "unavailable") in out


def test_float32_is_the_default_of_jax_and_is_announced_once():
    code = """
import sys, warnings, jax, pytest
before = dict(jax.config.values)
import physarum_jax as pj
assert dict(jax.config.values) == before
assert not {"diffrax", "matplotlib", "polars", "optax", "scipy.sparse"} & set(sys.modules)
warnings.simplefilter("always")
problem = pj.random.gaussian(jax.random.key(0), 8, 32, batch=512)
for _ in range(2):
    found = pj.solve(problem)
assert found.converged.all() and found.x.dtype == "float32" and found.gap.max() <= 1e-3
with pytest.raises(ValueError, match="float32 cannot reach"):
    pj.solve(problem, gap=1e-6)
"""
    assert python(code).stderr.count("computing in float32") == 1
