import contextlib
import errno
import html.parser
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest
import scipy.stats
from polars.testing import assert_frame_equal
from references import compilations, optimum

import physarum_jax as pj
from physarum_jax.study import store, survival

ROOT = Path(__file__).resolve().parents[2]
TITLE = "<script>alert(1)</script> & [b]$x$"
FILE = f"""
title = "{TITLE}"
instances = 40
gaps = [1e-2, 1e-5]
max_time = 300

[problem]
family = "gaussian"
n = 2
m = 5

[dynamics]
kind = "non-uniform"
spread = [1, 100]
"""
QUIET = {"report": False, "progress": False}


def study(**changes):
    import tomllib

    return pj.study.Study(**tomllib.loads(FILE) | changes)


def rows(folder):
    return pl.read_parquet(Path(folder) / "results/*.parquet").sort("setting", "instance", "gap")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    pj.study.run(study(), folder, shard_size=8, **QUIET)
    return folder


def assert_same(folder, unbroken):
    exact = not pj.kernel.library().obstacle
    assert_frame_equal(rows(folder), rows(unbroken), check_exact=exact)


def test_rows_are_complete_paired_and_censored_not_dropped(unbroken):
    table = rows(unbroken)
    assert table.select("spread", "instance", "gap").n_unique() == len(table) == 2 * 40 * 2
    late = table.filter(pl.col("time").is_infinite())
    assert (
        0 < len(late) < 80
        and set(late["status"]) == {"max_time"}
        and set(late["stop_time"]) == {300}
    )
    assert table["max_lyapunov_rate"].max() <= 0
    for row in (
        table.filter(pl.col("gap") == 1e-5, pl.col("time").is_finite()).sample(5, seed=0).to_dicts()
    ):
        problem, dynamics = pj.study.rebuild(unbroken, row["setting"], row["instance"])
        other = pj.study.rebuild(unbroken, 1 - row["setting"], row["instance"])[0]
        np.testing.assert_array_equal(problem.A, other.A)
        assert row["objective"] == pytest.approx(optimum(problem.A, problem.b, problem.c), rel=2e-5)
        assert row["time"] == pytest.approx(
            float(pj.convergence_time(problem, dynamics, [1e-2, 1e-5]).time[1]), rel=1e-6
        )


def test_an_instance_depends_only_on_its_seed_settings_and_index():
    sweep = study(problem={"m": [7, 5], "n": 2, "family": "gaussian"}, dynamics={})
    A = study().rebuild(0, 3)[0].A
    np.testing.assert_array_equal(sweep.rebuild(1, 3)[0].A, A)
    assert not np.any(study(seed=1).rebuild(0, 3)[0].A == A)
    a = np.asarray(study().settings[1].draw(np.arange(400))[1].reactivity.value)
    assert scipy.stats.kstest(np.log10(a).ravel(), "uniform", (-1, 2)).pvalue > 0.01


def test_extending_in_other_shard_sizes_gives_the_same_rows(unbroken, tmp_path):
    pj.study.run(study(instances=13), tmp_path, shard_size=5, **QUIET)
    pj.study.run(study(title="Renamed"), tmp_path, **QUIET)
    assert_same(tmp_path, unbroken)


def test_sweeping_values_compiles_nothing(unbroken, tmp_path):
    with compilations() as seen:
        swept = study(seed=5, dynamics={"kind": "non-uniform", "spread": [2, 3.5], "level": [1, 2]})
        pj.study.run(swept, tmp_path, shard_size=8, **QUIET)
    assert not seen


def test_a_full_disk_loses_nothing(unbroken, tmp_path, monkeypatch):
    calls = iter(range(100))

    def fsync(_):
        if next(calls) == 4:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match="No space"):
            pj.study.run(study(), tmp_path, shard_size=8, **QUIET)
    assert len(list((tmp_path / "results").iterdir())) == 3
    pj.study.run(study(), tmp_path, shard_size=8, **QUIET)
    assert_same(tmp_path, unbroken)


@contextlib.contextmanager
def started(*arguments, **options):
    process = subprocess.Popen(
        [sys.executable, "-m", *map(str, arguments)], stderr=subprocess.DEVNULL, **options
    )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_a_second_process_is_refused_and_a_killed_one_is_finished(unbroken, tmp_path, cli):
    (tmp_path / "s.toml").write_text(FILE)
    command = "study", tmp_path / "s.toml", "--out", tmp_path / "out"
    with started("physarum_jax", *command, "--shard-size", 1) as first:
        wait_for(lambda: store.shards_in(tmp_path / "out"))
        first.send_signal(signal.SIGSTOP)
        code, _, err = cli(*command)
        assert code == 2 and "Another process" in err
    assert len(store.shards_in(tmp_path / "out")) < 80
    (tmp_path / "out/results/.00001-0-9.parquet.partial").write_bytes(b"PAR1")
    code, out, _ = cli(*command)
    assert code == 0 and TITLE in out and "largest dL/dt" in out and "device: cpu" in out
    assert_same(tmp_path / "out", unbroken)


@pytest.mark.parametrize(
    "changes", [{"seed": 1}, {"gaps": [1e-2]}, {"dynamics": {}}, {"instances": 39}]
)
def test_a_different_study_is_refused(unbroken, changes):
    before = (unbroken / "manifest.json").read_text()
    with pytest.raises(ValueError, match="different study"):
        pj.study.run(study(**changes), unbroken, **QUIET)
    assert (unbroken / "manifest.json").read_text() == before


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "manifest.json").write_text('{"format_version": 4}')
    with pytest.raises(ValueError, match="Upgrade"):
        pj.study.results(tmp_path)


def test_a_real_cluster_survives_the_loss_of_a_worker(unbroken, tmp_path):
    import distributed

    contact = tmp_path / "scheduler.json"
    loopback = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"
    with contextlib.ExitStack() as stack:
        stack.enter_context(
            started("dask", "scheduler", "--port", 0, "--scheduler-file", contact, *loopback)
        )
        wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        worker = "dask", "worker", address, "--no-nanny", "--nthreads", 1, *loopback
        workers = [stack.enter_context(started(*worker, cwd="/")) for _ in range(2)]
        with distributed.Client(address) as client:
            client.wait_for_workers(2, timeout=120)
        pj.study.run(
            study(),
            tmp_path / "out",
            scheduler=address,
            shard_size=4,
            on_shard=lambda _: workers[0].kill(),
            **QUIET,
        )
        assert workers[0].wait(10) == -signal.SIGKILL
    assert_same(tmp_path / "out", unbroken)


def test_a_scheduler_with_no_workers_is_named_and_waited_for(unbroken, tmp_path, capsys):
    import distributed

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with distributed.LocalCluster(n_workers=0, protocol="tcp", **options) as cluster:
        said = []

        def start_a_worker_once_told():
            try:
                wait_for(lambda: said.append(capsys.readouterr().err) or "Waiting" in said[-1])
            finally:
                cluster.scale(1)

        threading.Thread(target=start_a_worker_once_told).start()
        pj.study.run(study(), tmp_path / "out", scheduler=cluster.scheduler_address, **QUIET)
        assert f"`dask worker {cluster.scheduler_address}`" in said[-1]
    assert_same(tmp_path / "out", unbroken)


def two_links(key, excess):
    return pj.Problem([[1, 1]], [1 + jax.random.uniform(key)], [1, 1 + excess])


def test_the_users_function_travels_to_local_workers_and_the_exponent_is_found(tmp_path):
    # The dearer link dies at the rate excess / (1 + excess), and each link is then off its
    # flow by excess times that link's capacity.
    excess = np.array([0.01, 0.02, 0.04])
    swept = pj.study.Study(
        instances=8, gaps=[1e-7], problem={"function": two_links, "excess": excess}
    )
    table = pj.study.run(swept, tmp_path, workers=1, progress=False).collect()
    times = table.group_by("excess").agg(pl.col("time").median()).sort("excess")["time"]
    expected = np.log(2 * excess / 1e-7) * (1 + excess) / excess
    np.testing.assert_allclose(times, expected, rtol=0.02)
    slope = np.polyfit(np.log(excess), np.log(expected), 1)[0]
    assert f"<td>{slope:.2f} ±" in (tmp_path / "report.html").read_text()


def test_a_file_or_a_numpy_script_stands_in_for_a_family(tmp_path):
    (tmp_path / "roads.csv").write_text("a,b,1\nb,c,2\na,c,4\n")
    (tmp_path / "own.py").write_text(
        "import jax, physarum_jax as pj\n"
        "def make(key):\n    return pj.Problem([[1, 1]], [1], [3, 4 + "
        "float(jax.random.uniform(key))])\n"
    )
    for name, table in (
        ("a", 'file = "roads.csv"\nsource = "a"\ntarget = "c"'),
        ("b", 'function = "own.py:make"'),
    ):
        (tmp_path / "s.toml").write_text(f"instances = 3\ngaps = [1e-6]\n[problem]\n{table}")
        found = pj.study.run(tmp_path / "s.toml", tmp_path / name, **QUIET).collect()
        np.testing.assert_allclose(found["objective"], [3] * 3, rtol=2e-6)
    (tmp_path / "roads.csv").write_text("a,b,1\nb,c,2\na,c,5\n")
    with pytest.raises(ValueError, match="has changed"):
        pj.study.rebuild(tmp_path / "a", 0, 0)


def test_every_kind_and_schedule_can_be_swept_together():
    dynamics = {
        "kind": ["uniform", "non-uniform", "refined", "minimum-risk"],
        "reactivity": ["constant", "ramp", "periodic", "piecewise", "decay", "noise"],
        "response": ["power", "saturating"],
    }
    swept = study(dynamics=dynamics)
    assert len(swept.settings) == 1 + 6 + 2 + 1
    for index in range(10):
        problem, drawn = swept.rebuild(index, 0)
        assert pj.solve(problem, drawn).converged


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("instances", "instanses", "instanses. Did you mean 'instances'"),
        ("spread", "spred", "dynamics.spred. Did you mean 'spread'"),
        ('"gaussian"', '"gausian"', "problem.family is 'gausian'.*Did you mean 'gaussian'"),
        ("family", "famly", "famly. Did you mean 'family'"),
        ("non-uniform", "nonuniform", "Did you mean 'non-uniform'"),
        ("[1, 100]", "[1, 0.5]", "dynamics.spread is 0.5"),
        ("[1, 100]", "[]", "empty list"),
        ("spread", "mu", "dynamics.mu has no effect"),
        ("m = 5", "m = [5, 1]", "m is 1"),
        ("m = 5", "m = 5.5", "problem.m is 5.5"),
        ("m = 5", "", "problem.m is missing"),
        ("= 40", "= 0", "instances is 0"),
        ("1e-2,", "2,", r"gaps\[0\] is 2"),
        ("= 40", "= ", "line 3"),
    ],
)
def test_mistakes_are_refused_before_any_work(tmp_path, old, new, message):
    (tmp_path / "s.toml").write_text(FILE.replace(old, new))
    with pytest.raises(ValueError, match=message):
        pj.study.run(tmp_path / "s.toml", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_example_studies_load():
    assert [len(pj.study.load(p).settings) for p in sorted(ROOT.glob("examples/*.toml"))] == [
        8,
        12,
        5,
        12,
    ]


def test_survival_curves_match_scipy():
    rng = np.random.default_rng(0)
    times, censored = np.sort(rng.exponential(size=60)), np.r_[False, rng.random(58) < 0.3, True]
    ours = survival.kaplan_meier(times, 1 * ~censored, 1 * censored)
    theirs = scipy.stats.ecdf(scipy.stats.CensoredData.right_censored(times, censored)).cdf
    band = theirs.confidence_interval(method="log-log")
    for found, expected in zip(ours[1:], (theirs, band.low, band.high), strict=True):
        np.testing.assert_allclose(found, expected.probabilities, atol=1e-6)
    assert ours.quantile(0.5).value == times[theirs.probabilities >= 0.5][0]
    assert ours.quantile(0.999).value == np.inf


class Tags(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_its_title_stays_text(unbroken, tmp_path):
    report = pj.study.report(unbroken)
    source = report.read_text()
    if browser := shutil.which("chromium"):  # then judge the page as a browser has built it
        flags = (
            "--headless --disable-gpu --disable-quic --no-first-run "
            "--disable-background-networking --disable-component-update --disable-sync --dump-dom"
        )
        root = ["--no-sandbox"] * (os.geteuid() == 0)
        command = [browser, *flags.split(), *root, f"--user-data-dir={tmp_path}", report.as_uri()]
        source = subprocess.run(
            command, capture_output=True, text=True, timeout=120, check=True
        ).stdout
    page = Tags(source)
    assert TITLE in page.text and "script" not in [tag for tag, _ in page.tags]
    links = [a[name] for _, a in page.tags for name in ("src", "href") if name in a]
    assert len(links) == 3 and all(link.startswith("data:") for link in links)
    assert "max_time" in page.text and "pj.study.rebuild" in page.text
    assert len(list(unbroken.glob("figures/*"))) == 4
    median = pl.read_csv(unbroken / "quantiles.csv").filter(setting=0, gap=1e-2, level=0.5)[
        "value"
    ][0]
    assert median == pytest.approx(
        rows(unbroken).filter(setting=0, gap=1e-2)["time"].sort()[19], rel=2e-3
    )


def test_the_default_study_converges(cli):
    code, out, _ = cli("study")
    assert code == 0 and out.count(" 512 ") == out.count("100%") == 6
