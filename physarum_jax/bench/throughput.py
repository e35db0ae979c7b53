"""Times `solve` on whatever device is present."""

import json
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

from ..calls.solve import solve
from ..dynamics import NonUniform
from ..engine import fused
from ..gpu import trust
from ..gpu.nvrtc import CompileError
from ..gpu.source import WARP
from ..host.files import write_atomically
from ..host.machine import device_name, versions
from ..host.progress import progress_bar
from ..kernel import library
from ..plot.page import Page
from ..plot.style import COLOURS, panels
from ..problems import random

_PATHS: dict[str, dict[str, Any]] = {
    "kernel": {"backend": "kernel"},  # on the CPU, whatever the default device
    "fused": {"backend": "kernel"},
    "cholesky": {"backend": "jax", "linear_solver": "cholesky"},
    "cg": {"backend": "jax", "linear_solver": "cg"},
}


class Timing(NamedTuple):
    result: Any
    seconds: float  # the best of the repeats
    compile_seconds: float  # what the first call took beyond that


def timed(call: Callable[[], Any], repeats: int = 3) -> Timing:
    spans = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        result = jax.block_until_ready(call())
        spans.append(time.perf_counter() - began)
    return Timing(result, min(spans[1:]), max(spans[0] - min(spans[1:]), 0))


def _is_trusted() -> bool:
    try:
        failure = trust.verdict().failure
    except CompileError as error:
        failure = str(error)
    if failure:
        fused.report(failure)
    return not failure


def _cases(quick: bool) -> list[dict[str, Any]]:
    on_cpu = jax.default_backend() == "cpu"
    runs = {"kernel": not library().obstacle, "fused": trust.has_cuda() and _is_trusted()}
    paths = [path for path in _PATHS if runs.get(path, True)]
    scale = 1 if on_cpu else 32
    batches = (16, 64) if quick else (16, 256, 4096) + (65536, 2**19) * (not on_cpu)
    sizes = {4: 64} if quick else {4: 2048, 8: 1024, 16: 256, 32: 64, 64: 16, 128: 4}
    shapes = [("batch", 4 if quick else 8, batch) for batch in batches]
    shapes += [("size", n, batch * scale) for n, batch in sizes.items()]
    return [
        {"sweep": sweep, "n": n, "m": 4 * n, "batch": batch, "precision": precision, "path": path}
        for precision in ("float64", "float32")
        for path in paths
        for sweep, n, batch in shapes
        if path != "fused" or n <= WARP
    ]


def _measure(case: dict[str, Any]) -> dict[str, Any]:
    device = jax.default_device(jax.devices("cpu" if case["path"] == "kernel" else None)[0])
    with jax.enable_x64(case["precision"] == "float64"), device, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "physarum-jax is computing in float32")
        first, second = jax.random.split(jax.random.key(0))
        problem = random.gaussian(first, case["n"], case["m"], batch=case["batch"])
        dynamics = NonUniform(random.reactivities(second, case["m"], batch=case["batch"]))
        timing = timed(lambda: solve(problem, dynamics, max_steps=500, **_PATHS[case["path"]]), 2)
        found = jax.device_get(timing.result)
    return case | {
        "certified": int(found.converged.sum()),
        "largest_gap": float(found.gap[found.converged].max(initial=0)),
        "mean_steps": float(found.steps.mean()),
        "seconds": timing.seconds,
        "compile_seconds": timing.compile_seconds,
        "certified_per_second": int(found.converged.sum()) / timing.seconds,
    }


def _crossover(rows: list[dict[str, Any]]) -> int | None:
    """The fewest rows at which CG beats Cholesky in float64."""
    rates = {
        (row["n"], row["path"]): row["certified_per_second"]
        for row in rows
        if row["sweep"] == "size" and row["precision"] == "float64"
    }
    return min((n for n, _ in rates if rates[n, "cg"] > rates[n, "cholesky"]), default=None)


def sweep(out: Path, quick: bool = False) -> Path:
    """Write `bench.json`, the plots and a page to the folder `out`. Returns the page's path."""
    out.mkdir(parents=True, exist_ok=True)
    cases, rows = _cases(quick), []
    machine = {"device": device_name(), "kernel": library().instruction_set, "versions": versions()}
    with progress_bar("cases", len(cases)) as advance:
        for case in cases:
            rows.append(_measure(case))
            advance(1)
    record = {
        "format_version": 1,
        **machine,
        "cg_wins_from_rows": _crossover(rows),
        "results": rows,
    }
    write_atomically(out / "bench.json", json.dumps(record, indent=1).encode())

    page = Page(out, f"physarum-jax on {device_name()}")
    figure, axes = panels(2, size=(4.8, 3.8))
    for panel, (name, key, label) in zip(
        axes, (("batch", "batch", "batch size"), ("size", "n", "rows n, with m = 4n")), strict=True
    ):
        for precision, path in dict.fromkeys((row["precision"], row["path"]) for row in rows):
            line = [
                r
                for r in rows
                if (r["sweep"], r["precision"], r["path"]) == (name, precision, path)
            ]
            panel.loglog(
                *([row[column] for row in line] for column in (key, "certified_per_second")),
                "o-" if precision == "float64" else "s--",
                color=COLOURS[list(_PATHS).index(path)],
                label=f"{path}, {precision}",
            )
        panel.set(xlabel=label, ylabel="certified instances per second")
    axes[1].legend(frameon=False, fontsize=7)
    stack = ", ".join(f"{name} {versions()[name]}" for name in ("physarum-jax", "jax", "diffrax"))
    figure.suptitle(f"{device_name()}; {stack}", fontsize=9)
    page.figure(
        "throughput",
        figure,
        "The standard workload at each precision's default gap, compile time apart.",
    )
    page.table(rows)
    return page.write("index.html")
