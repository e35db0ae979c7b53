"""physarum-jax study"""

import collections
import errno
import sys
import tempfile
from pathlib import Path
from typing import Any

_DEFAULT: dict[str, Any] = {
    "title": "Random 8 × 32 problems under six schedules",
    "instances": 512,
    "max_steps": 2_000_000,
    "problem": {"family": "gaussian", "n": 8, "m": 32},
    "dynamics": {
        "kind": "non-uniform",
        "reactivity": ["constant", "ramp", "periodic", "piecewise", "decay", "noise"],
        "period": 500,
        "timescale": 1000,
    },
}


def command(
    file: Path | None = None,
    /,
    *,
    out: Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    shard_size: int | None = None,
    recompute: bool = False,
) -> int:
    """Run a study, or finish one that was interrupted.

    Args:
        file: The study, in TOML. Without one, a few thousand random instances meet six schedules.
        out: The folder for the results and the report; by default out/NAME for NAME.toml.
        workers: Start a local Dask cluster with this many processes.
        scheduler: Join the Dask scheduler at this address.
        shard_size: The instances in one Parquet file.
        recompute: Run anew the rows that version 0.1 stored, and keep those in OUT/floored. Without
            a file, the study is the one in OUT.
    """
    from .. import study as studies
    from ..study.shards import Done, Job, Pace, missing

    if file:
        study = studies.load(file)
    elif not recompute:
        study = studies.Study(**_DEFAULT)
    elif out:
        study = studies.stored(out)
    else:
        raise ValueError("--recompute needs the study's file, or its folder as --out.")
    out = out or (Path("out", file.stem) if file else None)
    in_process = workers is None and scheduler is None
    if file is None and in_process and not recompute:
        # A run this short would be timed mostly on compiling, so that is done first.
        print("Compiling ...", file=sys.stderr)
        brief = Job.of(studies.Study(**_DEFAULT, max_time=1e-9))
        for shard in missing(study, [], Pace(None, 1)):
            brief.run(shard)

    work: dict[int, list[float]] = collections.defaultdict(lambda: [0, 0])

    def tally(done: Done) -> None:
        work[done.shard.setting][0] += done.shard.count
        work[done.shard.setting][1] += done.seconds

    with tempfile.TemporaryDirectory() as scratch:
        try:
            rows = studies.run(
                study,
                out or scratch,
                workers=workers,
                scheduler=scheduler,
                shard_size=shard_size,
                report=out is not None,
                on_shard=tally,
                recompute=recompute,
            )
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise OSError(
                    f"{error.strerror}. Make room: the same command finishes the rest."
                ) from None
            raise
        complete = _print_table(study, rows, work, in_process)
    if out:
        print(f"report: {out / 'report.html'}")
    if not complete:
        print(
            "physarum-jax: some runs were censored or failed; the report lists them.",
            file=sys.stderr,
        )
    return 0


def _print_table(study: Any, rows: Any, work: dict[int, list[float]], in_process: bool) -> bool:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    from ..host.machine import device_name
    from ..plot.page import shown
    from ..study.summary import final, overview

    gaps, labels = study.values.get("gaps"), study.labels()
    table = Table(*study.swept, box=box.SIMPLE_HEAD)
    speed = "instances/s" if in_process else "instances/s per worker"
    for name in ("instances", "converged", "steps", speed, *["largest dL/dt"] * bool(gaps)):
        table.add_column(name, justify="right")
    totals = overview(final(rows, gaps), study.values["precision"])
    for row in totals:
        count, seconds = work[row["setting"]]
        # Rounded down, so that 100% means every run.
        share = f"{10_000 * row['converged'] // row['runs'] / 100:g}%"
        cells = (
            row["runs"],
            share,
            row["steps"],
            count / seconds if count else None,
            *([row["largest_rate"]] if gaps else []),
        )
        table.add_row(*map(shown, (*labels[row["setting"]].values(), *cells)))
    console = Console(
        markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 200
    )
    console.print(study.values["title"] + (f", to gap {min(gaps):g}" if gaps else ""))
    console.print(table)
    console.print(f"device: {device_name()}" + ("" if in_process else ", and the workers' own"))
    return all(row["converged"] == row["runs"] for row in totals)
