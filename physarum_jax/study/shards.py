"""The unit of work: a range of one setting's instances, integrated and encoded as Parquet."""

import io
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import polars as pl

from ..calls.convergence import convergence_time
from ..energy.certificate import is_convex
from ..status import Status
from . import floored
from .definition import Setting, Study

_ENTRIES = 2**22  # of A in one shard: 32 MB, and a few seconds of work
_MOST_ENTRIES = 2**27  # that a shard of large instances stores
_LARGEST = 2**15
_STATUS_LABELS = pl.Series([status.label for status in Status])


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
    gaps: list[float]
    max_steps: int
    max_time: float
    x64: bool

    @classmethod
    def of(cls, study: Study) -> "Job":
        labels = [row | {"setting": index} for index, row in enumerate(study.labels())]
        limits = study.values["max_steps"], study.values["max_time"]
        return cls(
            study.settings,
            pl.DataFrame(labels, infer_schema_length=None),
            study.gaps,
            *limits,
            study.x64,
        )

    def run(self, shard: Shard) -> Done:
        began, count, gaps = time.perf_counter(), shard.count, len(self.gaps)
        # Padded to a few sizes, so that the odd shard at the end seldom compiles anew.
        n, m = self.settings[shard.setting].source.shape
        grain = max(2 ** (count.bit_length() - 4), 8 if n * m < _ENTRIES else 1)
        indices = np.minimum(shard.start + np.arange(-(-count // grain) * grain), shard.stop - 1)
        with jax.enable_x64(self.x64):
            problem, dynamics = self.settings[shard.setting].draw(indices)
            limits: dict[str, Any] = {"max_steps": self.max_steps, "max_time": self.max_time}
            found = jax.device_get(convergence_time(problem, dynamics, self.gaps, **limits))
            convex = np.asarray(jax.vmap(is_convex, axis_size=len(indices))(dynamics))

        def column(values: Any, per_gap: bool = True) -> np.ndarray:
            values = values if per_gap else values[..., None]
            return np.broadcast_to(values, (len(indices), gaps))[:count].ravel()

        met = np.where(column(convex, False), Status.CONVERGED, Status.STATIONARY)
        status = np.where(np.isfinite(column(found.time)), met, column(found.status, False))
        rows = pl.DataFrame(
            {
                "instance": column(indices.astype(np.int64), False),
                "gap": column(np.array(self.gaps)),
                "time": column(found.time),
                "status": _STATUS_LABELS.gather(status),
                "objective": column(found.objective),
                "lower_bound": column(found.lower_bound),
                "steps": column(found.steps),
                "max_lyapunov_rate": column(found.max_lyapunov_rate, False),
                "stop_time": column(found.stop_time, False),
                floored.COLUMN: column(np.array(False)),
            }
        )
        buffer = io.BytesIO()
        self.labels.slice(shard.setting, 1).join(
            rows, how="cross", maintain_order="right"
        ).write_parquet(buffer, compression="snappy")
        return Done(shard, buffer.getvalue(), time.perf_counter() - began)


def missing(study: Study, done: Sequence[Shard], size: int | None, workers: int) -> Iterator[Shard]:
    """Shards for all that `done` does not cover, whatever sizes it was cut into."""
    covered: dict[int, list[Shard]] = {}
    for shard in sorted(done):
        covered.setdefault(shard.setting, []).append(shard)
    for index, setting in enumerate(study.settings):
        (n, m), each = setting.source.shape, setting.problem.get("commodities", 1)
        # Enough shards to keep every worker busy and the progress bar moving.
        even = max(study.instances * len(study.settings) // (8 * workers), 1024)
        fewest = min(max(_MOST_ENTRIES // setting.source.entries, 1), 16)
        most = min(max(_ENTRIES // ((n + 1) * m * each), fewest), _LARGEST, even)
        step, start = size or 2 ** (most.bit_length() - 1), 0
        for shard in [*covered.get(index, []), Shard(index, study.instances, study.instances)]:
            for first in range(start, shard.start, step):
                yield Shard(index, first, min(first + step, shard.start))
            start = shard.stop
