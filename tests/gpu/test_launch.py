"""What XLA is asked to launch, and when it is not."""

import re
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from references import standard

import physarum_jax as pj
from physarum_jax.gpu import launch, nvrtc, trust

A, B, C, _ = standard(4, 9, 6)
CALLS = {
    "solve": pj.solve,
    "simulate": lambda problem, **how: pj.simulate(problem, None, [1.0, 2.0], **how),
    "convergence_time": lambda problem, **how: pj.convergence_time(problem, None, [0.1], **how),
}


def launches_in(call, backend, *arguments):
    """The lines of the program for CUDA that launch the kernel."""
    jax.clear_caches()
    traced = jax.jit(lambda *arrays: call(*arrays, backend=backend)).trace(*arguments)
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    return [line for line in program.splitlines() if launch.TARGET in line]


def solving(c, backend):
    return pj.solve(pj.Problem(A[0], B[0], c), backend=backend)


@pytest.mark.parametrize(
    "name", ["solve", *(pytest.param(n, marks=pytest.mark.slow) for n in list(CALLS)[1:])]
)
def test_the_launch_has_the_compiled_kernels_parameters(name, monkeypatch):
    sources, prepared = [], launch.prepared
    monkeypatch.setattr(launch, "prepared", lambda *a: sources.append(prepared(*a)) or sources[-1])

    def call(c, backend):
        return jax.vmap(lambda c: CALLS[name](pj.Problem(A[0], B[:3], c), backend=backend))(c)

    (line,), source = launches_in(call, "kernel", C.reshape(2, 3, 9)), sources[-1]
    given, made = (re.findall(r"tensor<(.*?)>", p) for p in line.rpartition(" : ")[2].split("->"))
    declared = re.search(r"physarum_integrate\((.*?)\)", source.text, re.S)[1].split(",")
    names = [parameter.split()[-1] for parameter in declared]
    types = dict(zip(names, given + made, strict=True))
    parameters = re.findall(r"\.param (.*) physarum_integrate_param_", nvrtc.ptx_of(source.text))
    assert len(parameters) == len(types) and all(p.startswith(".u64") for p in parameters)
    assert "const int*" in declared[0] and types.pop("strides") == f"{len(given) - 1}xi32"
    assert (types["A"], types["b"], types["c"], types["status"]) == (
        "1x36xf64", "6x4xf64", "6x9xf64", "6x1xf64"
    )  # fmt: skip
    for array, size in source.inputs + source.results:
        assert types[array].endswith(f"x{size}xf64")
    assert "grid_x = 6 " in line and "block_x = 32 " in line
    assert set(re.findall(r"dense<(.*?)>", line)) == {"0", "[1, 0]"}  # every layout is row by row


@pytest.fixture
def on_cuda(monkeypatch, tmp_path):
    """A machine that seems to have a GPU, and whose trial is the given program."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(trust, "has_cuda", lambda: True)
    trust.verdict.cache_clear()
    yield lambda code: monkeypatch.setattr(trust, "COMMAND", [sys.executable, "-c", code])
    trust.verdict.cache_clear()


def test_auto_takes_the_kernel_after_one_trial(on_cuda, cli, monkeypatch):
    on_cuda(f"print({trust.PASSED!r})")
    assert "once it passes its trial" in cli("info")[1]
    assert len(launches_in(solving, "auto", C)) == 1
    on_cuda("raise SystemExit('the verdict was not kept')")
    trust.verdict.cache_clear()
    assert not trust.verdict().failure and "has passed its trial" in cli("info")[1]
    assert cli("check")[0] == 1 and "the verdict was not kept" in cli("info")[1]
    monkeypatch.setattr(nvrtc, "version", lambda: (99, 0))
    assert trust.stored() is None


@pytest.mark.parametrize(
    ("trial", "cause"),
    [
        ("import os; os.abort()", "its trial failed"),
        ("print('Failed: it DIFFERS'); raise SystemExit(1)", "it DIFFERS"),
        ("pass", "its trial failed"),
        ("import time; time.sleep(60)", "its trial hung"),
    ],
)
def test_a_bad_trial_is_not_trusted(on_cuda, monkeypatch, trial, cause):
    on_cuda(trial)
    monkeypatch.setattr(trust, "SECONDS", 1.0 if "sleep" in trial else 60.0)
    assert cause in trust.verdict().failure


@pytest.mark.parametrize("cause", ["its trial failed", "NVRTC is missing", "too little shared"])
def test_an_obstacle_gives_one_warning_and_xlas_program(on_cuda, monkeypatch, cause):
    on_cuda("pass" if "trial" in cause else f"print({trust.PASSED!r})")
    if "NVRTC" in cause:
        monkeypatch.setitem(sys.modules, "cuda.pathfinder", None)
        nvrtc._library.cache_clear()
    if "shared" in cause:
        monkeypatch.setattr(launch, "most_shared", lambda: 256)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        assert not launches_in(solving, "auto", C)
    assert [cause in str(warning.message) for warning in seen] == [True]


def test_a_call_that_it_cannot_take_says_why(launches):
    with pytest.warns(match="1 to 32 rows"):
        found = pj.solve(pj.Problem(np.eye(33), np.ones(33), np.ones(33)), backend="kernel")
    assert not launches and found.objective == pytest.approx(33)


@pytest.mark.slow
def test_the_trial_passes_in_the_emulator(launches, cli):
    code, out, _ = cli("check")
    assert code == 0 and out.count("the fused kernel, emulated, agrees") == 5


@pytest.mark.slow
def test_the_notebook_runs(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(Path(__file__).parents[2] / "examples/gpu.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert "image/png" in notebook.cells[-1].outputs[-1].data
