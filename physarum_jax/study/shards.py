"""The unit of work: a range of one setting's instances, integrated and encoded as Parquet."""

import io
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl

from ..energy.certificate import is_convex
from . import calls, floored
from .definition import Setting, Study
from .measures import Measure

_ENTRIES = 2**22  # of A in one batch: 32 MB, and a few seconds of work
_MOST_ENTRIES = 2**27  # that a batch of large instances stores
_LARGEST_BATCH, _LARGEST_SHARD = 2**15, 2**21
_SHARDS_A_SECOND = 30  # a quarter of what the driver can take


class Shard(NamedTuple):
    setting: int
    start: int
    stop: int

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.stop - self.start


class Done(NamedTuple):
    shard: Shard
    parquet: bytes
    seconds: float


class Job(NamedTuple):
    """All that a worker needs, whichever shard it is given."""

    settings: list[Setting]
    labels: pl.DataFrame
    call: str
    measures: list[Measure]
    x64: bool

    @classmethod
    def of(cls, study: Study) -> "Job":
        rows = [row | {"setting": index} for index, row in enumerate(study.labels())]
        labels = pl.DataFrame(rows, infer_schema_length=None)
        return cls(study.settings, labels, study.call, study.measures, study.x64)

    def run(self, shard: Shard) -> Done:
        began, setting, buffer = time.perf_counter(), self.settings[shard.setting], io.BytesIO()
        size = batch_size(setting)
        with jax.enable_x64(self.x64):
            starts = range(shard.start, shard.stop, size)
            rows = pl.concat(self._rows(setting, k, min(size, shard.stop - k)) for k in starts)
        labelled = self.labels.slice(shard.setting, 1).join(
            rows, how="cross", maintain_order="right"
        )
        labelled.write_parquet(buffer, compression="snappy")
        return Done(shard, buffer.getvalue(), time.perf_counter() - began)

    def _rows(self, setting: Setting, start: int, count: int) -> pl.DataFrame:
        # Padded to a few sizes, so that the odd batch at the end seldom compiles anew.
        n, m = setting.source.shape
        grain = max(2 ** (count.bit_length() - 4), 8 if n * m < _ENTRIES else 1)
        indices = start + np.minimum(np.arange(-(-count // grain) * grain), count - 1)
        call = calls.Call.of(self.call, setting.arguments)
        problem, truth = setting.source.draw(indices.astype(np.uint32))
        if setting.law:
            found, convex = jax.device_get(
                setting.law.run(call, problem, *setting.for_law(indices))
            )
        else:
            dynamics = setting.draw_dynamics(indices)
            found = _for_each(jax.device_get(call.result(problem, dynamics)), len(indices))
            convex = jax.vmap(is_convex, axis_size=len(indices))(dynamics)

        columns = {"instance": indices.astype(np.int64)} | calls.columns(
            call, found, np.asarray(convex)
        )
        columns[floored.COLUMN] = np.zeros(1, bool)
        for measure in self.measures:
            own = measure.columns((found, problem, truth), indices, calls.finished(found.status))
            measure.refuse_clashes(own, [*columns, *self.labels.columns, "converged"])
            columns |= own
        shape = len(indices), len(setting.arguments.get("gaps", [0]))
        flat: dict[str, Any] = {
            name: np.broadcast_to(values.reshape(len(values), -1), shape)[:count].ravel()
            for name, values in columns.items()
        }
        return pl.DataFrame(flat | {"status": calls.labelled(flat["status"])})


def _for_each(result: Any, count: int) -> Any:
    """With the axis of instances on every array, also on those that they share."""
    batched = result.status.ndim

    def spread(name: str, array: np.ndarray) -> np.ndarray:
        shared = name in ("ts", "gaps") or not batched
        return np.broadcast_to(array, (count, *array.shape)) if shared else array

    return type(result)(**{name: spread(name, array) for name, array in vars(result).items()})


def _power_of_two(most: float) -> int:
    return 2 ** (max(int(most), 1).bit_length() - 1)


def batch_size(setting: Setting) -> int:
    """The instances that are held in memory at once."""
    (n, m), each = setting.source.shape, setting.problem.get("commodities", 1)
    fewest = min(max(_MOST_ENTRIES // setting.source.entries, 1), 16)
    saved = len(setting.arguments.get("ts", ()))
    return _power_of_two(
        min(max(_ENTRIES // (((n + 1) * each + saved) * m), fewest), _LARGEST_BATCH)
    )


class Pace:
    """Chooses the size of the next shard from the time that earlier ones took.

    A shard should last a second, and longer if the workers would otherwise finish more of them
    than the driver can store. `fixed` overrules that.
    """

    def __init__(self, fixed: int | None, workers: int) -> None:
        self.fixed, self.workers = fixed, workers
        self.rates: dict[int, float] = {}  # instances a second, for each setting

    def note(self, done: Done) -> None:
        # The best counts, since a worker's first shard also compiles.
        rate = done.shard.count / max(done.seconds, 1e-6)
        self.rates[done.shard.setting] = max(rate, self.rates.get(done.shard.setting, 0))

    def size(self, study: Study, index: int) -> int:
        # Enough shards to keep every worker busy and the progress bar moving.
        each = 4 if index in self.rates else 8
        even = max(study.instances * len(study.settings) // (each * self.workers), 1024)
        lasting = self.rates.get(index, 0) * max(1, self.workers / _SHARDS_A_SECOND)
        wanted = max(batch_size(study.settings[index]), 2 * lasting)
        return self.fixed or _power_of_two(min(wanted, even, _LARGEST_SHARD))


def missing(study: Study, done: Sequence[Shard], pace: Pace) -> Iterator[Shard]:
    """Shards for all that `done` does not cover, whatever sizes it was cut into."""
    covered: dict[int, list[Shard]] = {}
    for shard in sorted(done):
        covered.setdefault(shard.setting, []).append(shard)
    for index in range(len(study.settings)):
        start = 0
        for shard in [*covered.get(index, []), Shard(index, study.instances, study.instances)]:
            while start < shard.start:
                stop = min(start + pace.size(study, index), shard.start)
                yield Shard(index, start, stop)
                start = stop
            start = shard.stop
