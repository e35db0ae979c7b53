"""Reduces a study's rows to small tables, streaming, so that their number does not matter."""

from typing import Any

import numpy as np
import polars as pl

from .survival import Curve, kaplan_meier

BINS_PER_DECADE = 1000  # times are rounded to 0.12%
# dL/dt counts as positive above this share of the objective; below, it is rounding error.
ROUNDING = {"float64": 1e-9, "float32": 1e-3}
_HOPELESS = ("infeasible", "invalid", "extinct")


def collected(frame: pl.LazyFrame) -> pl.DataFrame:
    return frame.collect(engine="streaming")


def curves(rows: pl.LazyFrame) -> dict[tuple[int, float], Curve]:
    """For each setting and gap. A run that can never converge stays at risk for ever."""
    met = pl.col("time").is_finite()
    until = pl.when(pl.col("status").is_in(_HOPELESS)).then(np.inf).otherwise("stop_time")
    time = pl.when(met).then("time").otherwise(until)
    counts = collected(
        rows.group_by("setting", "gap", bin=(time.log10() * BINS_PER_DECADE).round())
        .agg(events=met.sum(), censored=(~met).sum())
        .sort("setting", "gap", "bin")
    )
    return {
        key: kaplan_meier(
            10 ** (part["bin"].to_numpy() / BINS_PER_DECADE),
            part["events"].to_numpy(),
            part["censored"].to_numpy(),
        )
        for key, part in counts.partition_by("setting", "gap", as_dict=True).items()
    }


def rising(precision: str) -> pl.Expr:
    rate = pl.col("max_lyapunov_rate").fill_nan(None)
    return rate > ROUNDING[precision] * pl.col("objective").fill_nan(None).abs()


def final(rows: pl.LazyFrame, gaps: list[float] | None) -> pl.LazyFrame:
    """One row for each run, with the column `converged`. For times, that of the finest gap."""
    if gaps is None:
        return rows
    finest = rows.filter(pl.col("gap") == min(gaps))
    return finest.with_columns(converged=pl.col("time").is_finite())


def overview(runs: pl.LazyFrame, precision: str) -> list[dict[str, Any]]:
    """For each setting."""
    totals = {"runs": pl.len(), "converged": pl.sum("converged"), "steps": pl.mean("steps")}
    if {"objective", "max_lyapunov_rate"} <= set(runs.collect_schema()):
        totals["largest_rate"] = pl.col("max_lyapunov_rate").fill_nan(None).max()
        totals["violations"] = rising(precision).sum()
    return collected(runs.group_by("setting").agg(**totals).sort("setting")).to_dicts()
