"""A study's report: one HTML page, with its figures and quantiles also as files."""

import json
import math
import os
from pathlib import Path

import numpy as np
import polars as pl

from ..host.files import write_atomically
from ..plot.page import Page, shown
from ..plot.style import literal, panels
from . import calls, floored, store, summary
from .definition import COLUMNS
from .measure_report import add_measures
from .series import Labels, legend, line, named, numeric, series
from .survival import Curve, Quantile, exponent

_LEVELS = {"median": 0.5, "90%": 0.9, "99%": 0.99}
_LISTED = 10

Curves = dict[tuple[int, float], Curve]


def report(out: str | os.PathLike[str]) -> Path:
    """Write `report.html` for the rows that the folder holds so far, and return its path."""
    folder = Path(out)
    manifest, rows = store.read_manifest(folder), store.scan(folder)
    study = manifest["study"]
    timed, last = "gaps" in study, summary.final(rows, study.get("gaps"))
    totals = summary.overview(last, study["precision"])
    labels = {row["setting"]: manifest["labels"][row["setting"]] for row in totals}

    page = Page(folder, study["title"])
    if notice := floored.notice(folder, rows):
        page.add("h2", "Warning: some of these times may be wrong")
        page.add("p", notice)
    runs, converged = (sum(row[name] for row in totals) for name in ("runs", "converged"))
    planned = study["instances"] * len(manifest["labels"])
    unfinished = f" The study is unfinished: {planned:,} runs are planned." * (runs < planned)
    goal = f"met the gap {min(study['gaps']):g}" if timed else "converged"
    rest = "Runs that hit a limit are censored" if timed else "The others are counted"
    page.add(
        "p",
        f"{runs:,} runs in {len(labels)} settings, of which {converged:,} {goal}. "
        f"{rest}, not dropped.{unfinished}",
    )
    own = {*COLUMNS, *calls.COLUMNS[study.get("call", calls.TIMES)], *manifest["labels"][0]}
    measures = [name for name in rows.collect_schema() if name not in own]
    if timed:
        gaps, curves = sorted(study["gaps"], reverse=True), summary.curves(rows)
        _shares(page, labels, gaps, curves)
        _quantiles(page, labels, gaps, curves, totals)
        _exponents(page, labels, gaps, curves)
    if measures or not timed:
        add_measures(page, labels, last, measures + ["converged", "steps"] * (not timed))
    example = _outliers(page, labels, last, totals, study["precision"]) if timed else None
    example = _failures(page, labels, last) or example
    example = example or last.head(1).collect().row(0, named=True)
    page.add("h2", "Rebuilding an instance")
    page.add(
        "pre",
        'import jax\nimport physarum_jax as pj\n\njax.config.update("jax_enable_x64", True)\n'
        f"problem, dynamics = pj.study.rebuild({str(page.folder)!r}, "
        f"setting={example['setting']}, instance={example['instance']})",
    )
    page.add("h2", "The study")
    page.add(
        "pre", "\n".join(f"{k} = {json.dumps(v, ensure_ascii=False)}" for k, v in study.items())
    )
    page.table([{"device": e["device"]} | e["versions"] for e in manifest["environments"]])
    return page.write("report.html")


def _shares(page: Page, labels: Labels, gaps: list[float], curves: Curves) -> None:
    page.add("h2", "Share converged over time")
    figure, axes = panels(min(len(gaps), 3), math.ceil(len(gaps) / 3))
    for panel, gap in zip(axes, gaps, strict=False):
        for index, (setting, label) in enumerate(labels.items()):
            curve = curves[setting, gap]
            kept = (curve.time > 0) & np.isfinite(curve.time)
            time, share, low, high = (values[kept] for values in curve)
            panel.step(time, share, where="post", label=literal(named(label)), **line(index))
            panel.fill_between(
                time, low, high, step="post", alpha=0.15, color=line(index)["color"], lw=0
            )
        if not any(len(drawn.get_xdata()) for drawn in panel.lines):
            panel.set_xlim(0.1, 10)
        panel.set(
            xscale="log",
            xlabel="time t",
            ylabel="share converged",
            title=f"gap {gap:g}",
            ylim=(0, 1.02),
        )
    for unused in axes[len(gaps) :]:
        unused.set_axis_off()
    legend(figure, axes[0])
    page.figure("share-converged", figure, "Kaplan-Meier estimates, with pointwise 95% bands.")


def _interval(quantile: Quantile) -> str:
    value, low, high = (shown(v) if math.isfinite(v) else "∞" for v in quantile)
    return f"{value} ({low} to {high})" if math.isfinite(quantile.value) else "not reached"


def _quantiles(
    page: Page, labels: Labels, gaps: list[float], curves: Curves, totals: list[dict]
) -> None:
    page.add("h2", f"Quantiles of the time to gap {gaps[-1]:g}")
    for number, name in enumerate(next(iter(labels.values()))):
        figure, axes = panels(len(_LEVELS))
        lines = series(labels, name)
        ticks = list(dict.fromkeys(value for points in lines.values() for value, _ in points))
        on_scale = all(map(numeric, lines.values()))
        for panel, (title, level) in zip(axes, _LEVELS.items(), strict=True):
            for index, (rest, points) in enumerate(lines.items()):
                found = np.array([curves[s, gaps[-1]].quantile(level) for _, s in points])
                value, low, high = np.where(np.isfinite(found) & (found > 0), found, np.nan).T
                places = [v if on_scale else ticks.index(v) for v, _ in points]
                style = line(index) | ({} if on_scale else {"linestyle": ""})
                errors = np.nan_to_num([value - low, high - value])
                panel.errorbar(
                    places, value, errors, marker="o", ms=4, capsize=2, label=literal(rest), **style
                )
                panel.plot(
                    np.where(np.isnan(high), places, np.nan), value, "^", color=style["color"], ms=9
                )
            if not any(np.isfinite(drawn.get_ydata()).any() for drawn in panel.lines):
                panel.set_ylim(0.1, 10)
                panel.text(0.5, 0.5, "not reached", ha="center", transform=panel.transAxes)
            if on_scale and ticks and min(ticks) > 0:
                panel.set(xscale="log", xlim=(min(ticks) / 1.3, max(ticks) * 1.3))
            names = [literal(shown(tick)) for tick in ticks]
            panel.set_xticks(
                ticks if on_scale else range(len(ticks)), names, rotation=0 if on_scale else 30
            )
            panel.set_xticks([], minor=True)
            panel.set(yscale="log", xlabel=literal(name), ylabel="time t", title=title)
        legend(figure, axes[0])
        caption = (
            f"Against {name}, with 95% intervals. A triangle marks an interval with no upper end."
        )
        page.figure(f"quantiles-{name if name.isidentifier() else number}", figure, caption)
    table = []
    for row in totals:
        curve = curves[row["setting"], gaps[-1]]
        counts = {"runs": row["runs"], "converged": row["converged"], "mean steps": row["steps"]}
        levels = {title: _interval(curve.quantile(level)) for title, level in _LEVELS.items()}
        table.append({"setting": row["setting"]} | labels[row["setting"]] | counts | levels)
    page.table(table)
    data = [
        {"setting": setting, "gap": gap, "level": level} | curve.quantile(level)._asdict()
        for (setting, gap), curve in curves.items()
        for level in _LEVELS.values()
    ]
    write_atomically(page.folder / "quantiles.csv", pl.DataFrame(data).write_csv().encode())


def _exponents(page: Page, labels: Labels, gaps: list[float], curves: Curves) -> None:
    page.add("h2", "Scaling exponents")
    table = []
    for name in next(iter(labels.values())):
        for rest, points in series(labels, name).items():
            if numeric(points) and len(points) > 1:
                row = {"parameter": name, "holding": rest}
                for gap in gaps:
                    medians = [curves[setting, gap].quantile(0.5) for _, setting in points]
                    fit = exponent([value for value, _ in points], medians)
                    row[f"gap {gap:g}"] = (
                        f"{fit.value:.2f} ± {fit.high - fit.value:.2f}" if fit else "–"
                    )
                table.append(row)
    fitted = "The exponent k of median time ∝ parameter^k, by least squares, with a 95% interval."
    page.add("p", fitted if table else "No numeric parameter is swept, so there is nothing to fit.")
    page.table(table)


def _listing(page: Page, labels: Labels, rows: pl.LazyFrame, *columns: str) -> dict | None:
    """Lists the rows that lead in the first column, and returns the first of them."""
    top = rows.top_k(_LISTED, by=columns[0]).sort(columns[0], "instance", descending=True)
    found = summary.collected(top.select("setting", "instance", *columns)).to_dicts()
    page.table([row | {"instance": str(row["instance"])} | labels[row["setting"]] for row in found])
    return found[0] if found else None


def _outliers(
    page: Page, labels: Labels, rows: pl.LazyFrame, totals: list[dict], precision: str
) -> dict | None:
    page.add("h2", "Lyapunov violations")
    count = sum(row["violations"] for row in totals)
    largest = max(
        (row["largest_rate"] for row in totals if row["largest_rate"] is not None), default=None
    )
    page.add(
        "p",
        f"In {count:,} runs, dL/dt exceeded {summary.ROUNDING[precision]:g} times the "
        "objective at some "
        f"step. The largest dL/dt seen was {shown(largest)}. On directed problems L may rise.",
    )
    _listing(page, labels, rows.filter(summary.rising(precision)), "max_lyapunov_rate")
    page.add("h2", "Slowest instances")
    return _listing(page, labels, rows.filter("converged"), "time", "steps")


def _failures(page: Page, labels: Labels, rows: pl.LazyFrame) -> dict | None:
    page.add("h2", "Failed and censored instances")
    failed = rows.filter(~pl.col("converged"))
    statuses = summary.collected(failed.group_by("status").len().sort("status")).rows()
    page.add("p", "; ".join(f"{status}: {n:,}" for status, n in statuses) or "There were none.")
    columns = [name for name in ("stop_time", "steps", "status") if name in rows.collect_schema()]
    return _listing(page, labels, failed, *columns)
