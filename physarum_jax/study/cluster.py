"""Shards on Dask distributed. Workers draw their own instances, and send back Parquet bytes."""

import contextlib
import functools
import itertools
import logging
import pickle
import sys
import time
from collections.abc import Iterator
from typing import Any

from ..host.extras import require
from ..host.machine import cores, versions
from .shards import Done, Job, Pace, Shard


@contextlib.contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    distributed = require("distributed", "cluster", "Running on several workers")
    with contextlib.ExitStack() as stack:
        target: Any = scheduler
        if workers is not None:
            target = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    memory_limit=1 / workers,  # by default it would be one core's share
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    scheduler_kwargs={"dashboard": False},
                    silence_logs=logging.CRITICAL,
                    env={"PHYSARUM_JAX_THREADS": str(max(cores() // workers, 1))},
                )
            )
        try:
            client = distributed.Client(target, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ValueError(
                f"No Dask scheduler answers at {scheduler}: {error}. Start one with `dask "
                "scheduler`."
            ) from None
        with client:
            yield client


def slots(client: Any) -> int:
    return max(sum(client.nthreads().values()), 1)


def _await_any(client: Any, running: Any) -> None:
    """Until a shard is done. Whenever the scheduler is left without workers, say so."""
    said, looked = False, 0.0
    while not running.has_ready():
        time.sleep(0.01)
        if time.monotonic() - looked > 1:
            looked, idle = time.monotonic(), not client.nthreads()
            if idle and not said:
                address = client.scheduler.address
                print(
                    f"Waiting for workers: the scheduler at {address} has none. Start some with "
                    f"`dask worker {address}`, or stop with Ctrl-C; finished shards are kept.",
                    file=sys.stderr,
                    flush=True,
                )
            said = idle


def _packed(job: Job, index: int) -> bytes:
    """One setting's share of the job, with the user's functions by value, not by module."""
    import cloudpickle

    setting = job.settings[index]
    own: list[Any] = [setting.source.function, setting.law and setting.law.make]
    own += [measure.function for measure in job.measures]
    names = {getattr(function, "__module__", None) or "" for function in own}
    names = {name for name in names if name.partition(".")[0] not in ("physarum_jax", "functools")}
    alone: list[Any] = [None] * len(job.settings)
    alone[index] = setting
    with contextlib.ExitStack() as stack:
        for module in filter(None, map(sys.modules.get, names)):
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(job._replace(settings=alone))


# The same objects must serve shard after shard, or each would compile anew.
_unpacked = functools.lru_cache(maxsize=4)(pickle.loads)


def _work(packed: bytes, shard: Shard, version: str) -> Done:
    if (mine := versions()["physarum-jax"]) != version:
        raise ValueError(
            f"A worker has physarum-jax {mine}, and this machine {version}. Match them."
        )
    return _unpacked(packed).run(shard)


def run_shards(client: Any, job: Job, shards: Iterator[Shard], pace: Pace) -> Iterator[Done]:
    """In any order. Dask reruns a lost worker's shards, and few are in flight at a time."""
    import distributed

    pack, version = (
        functools.lru_cache(maxsize=2)(lambda i: _packed(job, i)),
        versions()["physarum-jax"],
    )
    running = distributed.as_completed(loop=client.loop)

    def top_up() -> None:
        pace.workers = slots(client)
        for shard in itertools.islice(shards, max(2 * pace.workers + 2 - running.count(), 0)):
            running.add(client.submit(_work, pack(shard.setting), shard, version, pure=False))

    top_up()
    while not running.is_empty():
        _await_any(client, running)
        future = next(running)
        try:
            done = future.result()
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise OSError(f"The cluster lost a shard for good: {error}") from None
        future.release()
        pace.note(done)
        top_up()
        yield done
