"""The kernel takes its decisions from the Python source, on every instruction set."""

import runpy
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from parity import dense
from references import needs_kernel, python

import physarum_jax as pj
from physarum_jax.decisions import lyapunov
from physarum_jax.integrate import plan
from physarum_jax.kernel import freshness, headers, law, library

pytestmark = needs_kernel
ROOT = Path(__file__).parents[2]


@pytest.fixture
def afresh():
    """Programs that were traced before or after a patch must not be used again."""

    def forget():
        jax.clear_caches()
        law._law.cache_clear()

    yield forget
    forget()


@pytest.mark.skipif(not jax.__version__.startswith("0.10."), reason="others trace a little apart")
def test_the_committed_headers_are_what_the_source_prints():
    for name, text in headers.printed().items():
        assert (freshness.GENERATED / name).read_text(encoding="utf-8") == text


@pytest.mark.slow
def test_both_paths_follow_a_change_of_the_safety_factor(monkeypatch, afresh):
    def steps(backend):
        return pj.simulate(
            dense(), pj.Refined(pj.responses.power(2.0)), [9.0], backend=backend
        ).steps

    before = steps("kernel")
    monkeypatch.setattr(plan, "RODAS4", plan.RODAS4._replace(safety=0.45))
    afresh()
    assert np.all(steps("kernel") > 1.4 * before)
    assert np.mean(steps("kernel") == steps("jax")) > 0.9


@pytest.mark.parametrize("backend", ["kernel", pytest.param("jax", marks=pytest.mark.slow)])
def test_the_lyapunov_check_fails_if_l_is_broken(monkeypatch, afresh, backend):
    def rates():
        dynamics = pj.Refined(pj.responses.power(2.0))
        return pj.convergence_time(dense(), dynamics, [0.1], backend=backend).max_lyapunov_rate

    assert np.all(rates() < 0)
    monkeypatch.setattr(lyapunov, "energy_of", lambda c, x, slope: -2 * (c * x).sum())
    afresh()
    assert np.all(rates() > 0)


@pytest.mark.slow
def test_every_instruction_set_of_this_cpu_builds_and_agrees(tmp_path, monkeypatch):
    names = ["baseline", "avx2", "avx512"]
    names = names[: names.index(library().instruction_set) + 1]
    shutil.copytree(
        ROOT / "physarum_jax",
        tmp_path / "physarum_jax",
        ignore=lambda _, found: [n for n in found if n.endswith(".so")],
    )
    monkeypatch.setenv("PHYSARUM_JAX_BUILD", ",".join(names))
    runpy.run_path(str(ROOT / "scripts/build_kernel.py"))["build"](tmp_path)
    monkeypatch.chdir(tmp_path)
    for name in names:
        python(
            "import jax; jax.config.update('jax_enable_x64', True)\n"
            "from parity import *; from physarum_jax.kernel import library\n"
            f"assert library().instruction_set == {name!r}\n"
            "for circuit in ('dense', 'dense, one at a time', 'sparse'):\n"
            "    assert_parity(CIRCUITS[circuit](), optimum)\n"
            "assert_parity(grid(), path)",
            PYTHONPATH=str(ROOT / "tests"),
            PHYSARUM_JAX_KERNEL=name,
        )
