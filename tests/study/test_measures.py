"""Studies of other calls, with measures and the user's own laws."""

import runpy
import tomllib
from pathlib import Path

import networkx
import numpy as np
import polars as pl
import pytest
from references import compilations, optimum
from scipy import stats

import physarum_jax as pj
from physarum_jax.study.measure_report import means
from physarum_jax.study.shards import Done, Pace, Shard

EXAMPLES = Path(__file__).parents[2] / "examples"
SMALL = {"family": "gaussian", "n": 3, "m": 7}
FILES = {
    "study.toml": """
        instances = 16
        call = "solve"
        measure = ["own.py:cost", "own.py:on_host", "recovered"]
        [problem]
        function = "own.py:make"
        k = [1, 6]
        [dynamics]
        function = "own.py:law"
        push = [0.5, 2]
        """,
    "own.py": """
import jax, physarum_jax as pj
def make(key, k): return pj.random.sparse_recovery(key, 6, 12, k, with_signal=True)
def law(key, m, push):
    a = 1 + jax.random.uniform(key, (m,))
    return pj.NonUniform(lambda t, x: a + push * x / (1 + x))
def cost(result, problem, truth): return {"planted": problem.c @ abs(truth)}
def on_host(result, problem, truth): return {"entries": len([v for v in truth if v])}
""",
}


def run(out, **keys):
    study = pj.study.Study(**({"instances": 8, "problem": SMALL, "call": "solve"} | keys))
    return pj.study.run(study, out, progress=False, report=False, shard_size=4).collect()


@pytest.mark.parametrize("workers", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_a_file_with_its_own_problem_law_and_measures(file, tmp_path, workers):
    path, _ = (file(name, text) for name, text in FILES.items())
    rows = pj.study.run(path, tmp_path / "out", workers=workers, progress=False).collect()
    assert len(rows) == 64 and rows["converged"].all() and (rows["entries"] == rows["k"]).all()
    for row in rows.gather_every(5).to_dicts():
        problem, dynamics = pj.study.rebuild(tmp_path / "out", row["setting"], row["instance"])
        best = optimum(problem.A, problem.b, problem.c)
        assert row["objective"] == pytest.approx(best, rel=2e-6)
        assert row["recovered"] == (row["planted"] < best * (1 + 1e-9))
    assert pj.solve(problem, dynamics).time == pytest.approx(row["stop_time"])
    assert (tmp_path / "out/figures/map-recovered.png").exists()


def test_a_law_compiles_once_for_all_its_values(tmp_path):
    def law(key, m, speed):
        return pj.NonUniform(lambda t, x: speed + 0 * x)

    counts, dynamics = [], {"function": law, "speed": [1, 2.5, 5.0]}
    study = pj.study.Study(instances=8, gaps=[1e-2], problem=SMALL, dynamics=dynamics)
    with compilations() as seen:
        rows = pj.study.run(
            study, tmp_path, report=False, on_shard=lambda _: counts.append(len(seen))
        )
    assert len(set(counts)) == 1
    scaled = rows.select(pl.col("time") * pl.col("speed")).collect().to_numpy().reshape(3, -1)
    np.testing.assert_allclose(scaled, scaled[[0, 0, 0]], rtol=2e-3)


def test_a_calls_arguments_are_swept_and_failures_are_shown(tmp_path):
    rows = run(tmp_path / "a", call="euler", step=[0.5, 1.9], gap=1e-3, measure="support")
    assert rows["converged"].to_list() == [True] * 8 + [False] * 8
    assert "extinct: 8" in pj.study.report(tmp_path / "a").read_text()

    def last(result, problem, truth):
        return {"until": result.ts[-1]}

    rows = run(tmp_path / "b", call="simulate", ts=[[1, 2], [3]], measure=last)
    assert rows["until"].to_list() == [2] * 8 + [3] * 8


@pytest.mark.parametrize(
    ("late", "message"),
    [
        (lambda: 1 / 0, "raised ZeroDivisionError.*instance 4"),
        (lambda: {"v": np.nan}, "NaN for 'v' on instance 4"),
        (lambda: {"steps": 1}, "reuses the name of the column 'steps'"),
        (lambda: {"w": 1}, "same columns"),
        (lambda: {"v": [1, 2]}, "one number"),
    ],
)
def test_a_bad_measure_is_named_and_can_be_mended(tmp_path, late, message):
    study = pj.study.Study(problem=SMALL)
    early = [float(study.rebuild(0, k)[0].b[0]) for k in range(4)]

    def bad(result, problem, truth):
        return {"v": 1} if float(problem.b[0]) in early else late()

    with pytest.raises(ValueError, match=message):
        run(tmp_path, measure=bad)
    with pytest.warns(match="before it was mended"):
        rows = run(tmp_path, measure=lambda *_: {"v": 2})
    assert rows["v"].to_list() == [1] * 4 + [2] * 4
    with pytest.raises(ValueError, match="differs in measure"):
        run(tmp_path, measure=bad)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"call": "simulate"}, "ts is missing"),
        ({"call": "solve", "step": 0.1}, "step has no effect"),
        ({"measure": "support"}, "needs capacities"),
        ({"call": "solve", "measure": "recovered"}, "planted signal"),
        ({"call": "solve", "measure": "loops"}, "needs a network"),
        ({"call": "solve", "measure": "loop"}, "Did you mean 'loops'"),
    ],
)
def test_what_cannot_work_is_refused_at_once(keys, message):
    with pytest.raises(ValueError, match=message):
        pj.study.Study(problem=SMALL, **keys)


def test_intervals_are_wilsons_and_students_over_the_runs_that_converged():
    values = {"found": [True, True, False, True], "size": [1.0, 2, 4, 99]}
    rows = pl.LazyFrame(values | {"setting": [0] * 4, "converged": [True] * 3 + [False]})
    share, size = (means(rows, name).row(0, named=True) for name in values)
    wilson = stats.binomtest(2, 3).proportion_ci(method="wilson")
    student = stats.ttest_1samp([1, 2, 4], 0).confidence_interval()
    assert (share["low"], share["high"]) == pytest.approx(wilson, abs=1e-4)
    assert (size["low"], size["high"], size["failed"]) == pytest.approx((*student, 1))


def test_shards_grow_until_the_driver_keeps_up():
    study, pace = pj.study.Study(instances=10**9, problem=SMALL), Pace(None, 1000)
    first = pace.size(study, 0)
    pace.note(Done(Shard(0, 0, first), b"", first / 8500))
    assert 1000 * 8500 / first > 120 and 1000 * 8500 / pace.size(study, 0) < 80


@pytest.mark.slow
def test_recovery_fails_at_donoho_and_tanners_threshold(tmp_path):
    example = runpy.run_path(str(EXAMPLES / "phase_diagram.py"))
    known = np.interp([0.25, 0.5], *example["threshold"]())
    np.testing.assert_allclose(known, [0.267, 0.386], atol=1e-3)
    sparsity = [10, 20, 30, 40, 50, 60]
    shares = example["main"](tmp_path, 80, [25, 50], sparsity, 64)
    halves = [np.interp(-0.5, -row, sparsity) / 100 for row in shares]
    np.testing.assert_allclose(halves, known, atol=0.05)


@pytest.mark.slow
def test_loops_go_as_beta_passes_one(tmp_path):
    keys = tomllib.loads((EXAMPLES / "loops.toml").read_text(encoding="utf-8"))
    keys["problem"] |= {"rows": 4, "columns": 4}
    keys["dynamics"]["beta"] = [0.5, 1.0, 1.75]
    rows = run(tmp_path, **keys | {"instances": 4})
    loops = rows["loops"].to_numpy().reshape(3, 4)
    assert rows["converged"].all() and np.all(loops[0] == 9) and np.all(loops[2] <= 3)
    problem, dynamics = pj.study.rebuild(tmp_path, 1, 0)
    x = np.asarray(pj.solve(problem, dynamics).x)
    graph = networkx.Graph([np.flatnonzero(e) for e in np.asarray(problem.A).T[x > 1e-4 * x.max()]])
    assert loops[1, 0] == len(networkx.cycle_basis(graph))
