"""Running a study, and reading it back."""

import collections
import contextlib
import itertools
import json
import os
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import polars as pl

from ..dynamics import Dynamics
from ..host.progress import progress_bar
from ..problems.problem import Problem
from . import cluster, floored, store
from .definition import Study, load
from .report import report as write_report
from .shards import Done, Job, Pace, Shard, missing

Folder = str | os.PathLike[str]


def run(
    study: Study | Folder,
    out: Folder,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    shard_size: int | None = None,
    report: bool = True,
    progress: bool = True,
    on_shard: Callable[[Done], None] | None = None,
    recompute: bool = False,
) -> pl.LazyFrame:
    """Run whatever the folder `out` lacks of a study, and return all of its rows.

    Args:
        study: A `Study`, or the path of its file.
        out: The folder. After any interruption, the same call finishes the rest.
        workers: Start a Dask cluster of this many processes, on loopback.
        scheduler: Or join the Dask scheduler at this address.
        shard_size: The instances in one Parquet file; by default it follows the time that shards
            take. It has no effect on the rows.
        report: Whether to write `report.html`.
        progress: Whether to show progress on standard error.
        on_shard: Called after each shard is stored.
        recompute: Move any rows computed with a floor to `out/floored`, and run them anew.
    """
    if workers is not None and scheduler is not None:
        raise ValueError("Give --workers or --scheduler, but not both.")
    for name, count in (("workers", workers), ("shard_size", shard_size)):
        if count is not None and count < 1:
            raise ValueError(f"{name} is {count}, but must be at least 1.")
    study, folder = study if isinstance(study, Study) else load(study), Path(out)
    with store.claimed(folder, study), contextlib.ExitStack() as stack:
        if recompute:
            store.set_aside_floored(folder)
        there, job = store.shards_in(folder), Job.of(study)
        total, have = study.instances * len(study.settings), sum(shard.count for shard in there)
        pace = Pace(shard_size, 1)
        if have < total and (workers is not None or scheduler is not None):
            client = stack.enter_context(cluster.connect(workers, scheduler))
            finished = cluster.run_shards(client, job, missing(study, there, pace), pace)
        else:
            pool = stack.enter_context(ThreadPoolExecutor(2))
            finished = _overlapped(pool, job, missing(study, there, pace), pace)
        save = store.saver(folder)
        with progress_bar("instances", total, have, progress) as advance:
            for done in finished:
                save(done)
                advance(done.shard.count)
                if on_shard:
                    on_shard(done)
        if report:
            write_report(folder)
    return results(folder)


def _overlapped(
    pool: ThreadPoolExecutor, job: Job, shards: Iterator[Shard], pace: Pace
) -> Iterator[Done]:
    """Two shards at a time, so that the cores integrate one while the other is drawn or stored."""
    # Settings do not overlap, so that the time counted for each is its own.
    for _, waiting in itertools.groupby(shards, lambda shard: shard.setting):
        last = time.perf_counter()
        running = collections.deque(pool.submit(job.run, s) for s in itertools.islice(waiting, 2))
        while running:
            done, now = running.popleft().result(), time.perf_counter()
            pace.note(done)
            running.extend(pool.submit(job.run, shard) for shard in itertools.islice(waiting, 1))
            yield done._replace(seconds=now - last)
            last = now


def results(out: Folder) -> pl.LazyFrame:
    """A study's rows, one for each setting, instance and timed gap. `.collect()` loads them.

    It warns if some were computed with a floor under x. Those have `floored_dynamics` set.
    """
    rows = store.scan(Path(out))
    if notice := floored.notice(Path(out), rows):
        warnings.warn(notice, stacklevel=2)
    return rows


def stored(out: Folder) -> Study:
    """The study that the folder `out` holds."""
    manifest = store.read_manifest(Path(out))
    study = Study(**manifest["study"])
    if json.loads(json.dumps(study.identity())) != manifest["identity"]:
        raise ValueError(f"A file or function has changed since the study in {out} ran.")
    return study


def rebuild(out: Folder, setting: int, instance: int) -> tuple[Problem, Dynamics]:
    """The problem and dynamics behind a row of the results in the folder `out`."""
    return stored(out).rebuild(setting, instance)
