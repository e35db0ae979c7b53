"""The part of a report that draws each measure against the swept parameters."""

from typing import Any

import numpy as np
import polars as pl
from scipy import stats

from ..host.files import write_atomically
from ..plot.page import Page, shown
from ..plot.style import literal, panels
from . import summary
from .series import Labels, legend, line, numeric, series


def means(rows: pl.LazyFrame, name: str) -> pl.DataFrame:
    """For each setting, the mean over the runs that converged, with a 95% interval.

    That is Wilson's for a share, and Student's otherwise. `converged` itself counts every run.
    """
    counted = pl.col(name) if name == "converged" else pl.col(name).filter("converged")
    values = counted.cast(float)
    table = summary.collected(
        rows.group_by("setting")
        .agg(
            runs=pl.len(),
            failed=(~pl.col("converged")).sum(),
            count=values.len(),
            mean=values.mean(),
            spread=values.std(),
        )
        .sort("setting")
    )
    count, mean, spread = (table[k].cast(float).to_numpy() for k in ("count", "mean", "spread"))
    with np.errstate(all="ignore"):
        centre, half = mean, stats.t.ppf(0.975, count - 1) * spread / np.sqrt(count)
        if rows.collect_schema()[name] == pl.Boolean:
            pull = 1.96**2 / count
            centre = (mean + pull / 2) / (1 + pull)
            half = np.sqrt(pull * mean * (1 - mean) + pull**2 / 4) / (1 + pull)
        ends = {"low": centre - half, "high": centre + half}
    return table.select("setting", "runs", "failed", mean=mean, **ends)


def _curves(panel: Any, labels: Labels, found: dict[int, dict], across: str) -> None:
    every = series(labels, across)
    ticks = list(dict.fromkeys(value for points in every.values() for value, _ in points))
    on_scale = all(map(numeric, every.values()))
    for index, (rest, points) in enumerate(every.items()):
        mean, low, high, failed = (
            np.array([found[s][k] for _, s in points], float)
            for k in ("mean", "low", "high", "failed")
        )
        places = np.array([v if on_scale else ticks.index(v) for v, _ in points], float)
        style = line(index) | ({} if on_scale else {"linestyle": ""})
        errors = np.maximum(np.nan_to_num([mean - low, high - mean], posinf=0), 0)
        panel.errorbar(
            places, mean, errors, marker="o", ms=4, capsize=2, label=literal(rest), **style
        )
        top = np.ones(np.count_nonzero(failed))
        edge = {"transform": panel.get_xaxis_transform(), "clip_on": False}
        panel.plot(places[failed > 0], top, "x", color=style["color"], **edge)
    if not on_scale:
        panel.set_xticks(range(len(ticks)), [literal(shown(tick)) for tick in ticks], rotation=30)
    elif ticks and 0 < 30 * min(ticks) < max(ticks):
        panel.set_xscale("log")
    panel.set_xlabel(literal(across))


def _heat_map(panel: Any, labels: Labels, found: dict[int, dict], value: Any, title: str) -> None:
    names = list(next(iter(labels.values())))
    ticks = [list(dict.fromkeys(label[name] for label in labels.values())) for name in names]
    ticks = [sorted(own) if numeric([(v, 0) for v in own]) else own for own in ticks]
    cells = np.full((len(ticks[1]), len(ticks[0])), np.nan)
    for setting, label in labels.items():
        x, y = (own.index(label[name]) for own, name in zip(ticks, names, strict=True))
        cells[y, x] = value(found[setting])
        if failed := found[setting]["failed"]:
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            panel.text(x, y, f"×{failed}", ha="center", va="center", fontsize=7, bbox=box)
    panel.figure.colorbar(panel.imshow(cells, origin="lower", aspect="auto"), ax=panel)
    for axis, own, name in zip((panel.xaxis, panel.yaxis), ticks, names, strict=True):
        places = range(0, len(own), -(-len(own) // 10))
        axis.set_ticks(places, [literal(shown(own[k])) for k in places])
        axis.set_label_text(literal(name))
    panel.grid(False)
    panel.set_title(title)


def add_measures(page: Page, labels: Labels, rows: pl.LazyFrame, names: list[str]) -> None:
    swept, tables = list(next(iter(labels.values()))), []
    for number, name in enumerate(names):
        table = means(rows, name)
        tables.append(table.with_columns(measure=pl.lit(number)))
        found = {
            row["setting"]: row
            for row in table.with_columns(pl.col(float).fill_null(np.nan)).to_dicts()
        }
        stem = name if name.isidentifier() else str(number)
        over = "all runs" if name == "converged" else "the runs that converged"
        page.add("h2", f"Mean of {name}")
        if len(swept) == 2:
            figure, axes = panels(2, size=(4.8, 3.8))
            _heat_map(axes[0], labels, found, lambda row: row["mean"], literal(name))
            width = "width of its 95% interval"
            _heat_map(axes[1], labels, found, lambda row: row["high"] - row["low"], width)
            page.figure(
                f"map-{stem}", figure, f"Over {over}. ×k marks k runs that did not converge."
            )
        for place, across in enumerate(swept if len(swept) != 2 else ()):
            figure, (panel,) = panels(size=(6.4, 3.6))
            _curves(panel, labels, found, across)
            panel.set_ylabel(literal(name))
            legend(figure, panel)
            caption = f"Over {over}, with 95% intervals. × marks runs that did not converge."
            page.figure(f"curve-{stem}-{place}", figure, caption)
        page.table(
            [
                labels[setting]
                | {"runs": row["runs"], "not converged": row["failed"]}
                | {
                    "mean (95% interval)": "{} ({} to {})".format(
                        *map(shown, (row["mean"], row["low"], row["high"]))
                    )
                }
                for setting, row in found.items()
            ]
        )
    # A spreadsheet would run a name that starts like a formula.
    safe = [name if name[:1].isalnum() else f"'{name}" for name in names]
    data = pl.concat(tables).with_columns(pl.col("measure").replace_strict(dict(enumerate(safe))))
    write_atomically(page.folder / "measures.csv", data.write_csv().encode())
