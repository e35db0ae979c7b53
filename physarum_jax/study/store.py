"""A study's folder: a manifest, and shards that appear whole or not at all."""

import contextlib
import io
import json
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import polars as pl

from ..host.files import PARTIAL, write_atomically
from ..host.machine import device_name, versions
from . import floored
from .definition import Study
from .functions import label
from .measures import MeasureError
from .shards import Done, Shard

FORMAT_VERSION = 3  # of study folders. A study that fits version 2 is still written in that.
_MANIFEST = "manifest.json"
_FAILED = ".measure-failed"  # while this file is there, the measure may be mended


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / _MANIFEST).read_text(encoding="utf-8"))
        version = int(manifest["format_version"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise ValueError(
            f"{folder} holds no study: its {_MANIFEST} cannot be read ({error})."
        ) from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{folder} is in format {version}, and this physarum-jax reads up to format "
            f"{FORMAT_VERSION}. Upgrade it."
        )
    return manifest


def shards_in(folder: Path) -> list[Shard]:
    names = (re.fullmatch(r"(\d+)-(\d+)-(\d+)", p.stem) for p in folder.glob("results/*.parquet"))
    return sorted(Shard(*map(int, name.groups())) for name in names if name)


def _paths(folder: Path) -> list[Path]:
    return sorted(folder.glob("results/*.parquet"))


def set_aside_floored(folder: Path) -> None:
    floored.set_aside(folder / _MANIFEST, _paths(folder))


def saver(folder: Path) -> Callable[[Done], None]:
    """It refuses a shard whose columns are not those of the others."""
    schemas = [pl.read_parquet_schema(path) for path in _paths(folder)[:1]]

    def save(done: Done) -> None:
        own = pl.read_parquet_schema(io.BytesIO(done.parquet))
        schemas[1:] = [own]
        if odd := dict(own.items() ^ schemas[0].items()):
            raise MeasureError(
                f"A measure must give the same columns, of the same types, in every run, but "
                f"{min(odd)!r} differs. Finished shards are kept."
            )
        name = "{:05d}-{:010d}-{:010d}.parquet".format(*done.shard)
        write_atomically(folder / "results" / name, done.parquet)

    return save


@contextlib.contextmanager
def claimed(folder: Path, study: Study) -> Iterator[None]:
    """Hold the folder for this study. The system frees the lock if the process dies."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(
            f"Another process is running a study in {folder}. Wait for it, or choose another --out."
        ) from None
    try:
        _enter(folder, study)
        yield
    except MeasureError:
        (folder / _FAILED).touch()
        raise
    finally:
        lock.release()


def _enter(folder: Path, study: Study) -> None:
    identity, environments, version = json.loads(json.dumps(study.identity())), [], FORMAT_VERSION
    if (folder / _MANIFEST).exists():
        before = read_manifest(folder)
        earlier = before["identity"]
        changed = [key for key in identity | earlier if identity.get(key) != earlier.get(key)]
        if changed == ["measure"] and (folder / _FAILED).exists():
            (folder / _FAILED).unlink()
            if _paths(folder):
                warnings.warn(
                    "The finished shards keep the values of the measure before it was mended.",
                    stacklevel=2,
                )
        elif changed:
            raise ValueError(
                f"{folder} holds a different study: it differs in {', '.join(changed)}. Only "
                "`instances` and `title` may change. Choose another --out."
            )
        environments, version = before["environments"], int(before["format_version"])
    elif any(folder.glob("results/*")):
        raise ValueError(f"{folder} has results but no {_MANIFEST}. Choose another --out.")
    if (most := max((shard.stop for shard in shards_in(folder)), default=0)) > study.instances:
        raise ValueError(
            f"{folder} already holds {most} instances, and this different study has only "
            f"{study.instances}. Raise `instances`, or choose another --out."
        )
    for leftover in folder.glob(f"results/.*{PARTIAL}"):
        leftover.unlink()
    if version == 1:
        floored.mark(_paths(folder))
    here = {"versions": versions(), "device": device_name()}
    manifest = {
        "format_version": 2 if study.fits_version_one else FORMAT_VERSION,
        "study": study.values,
        "identity": identity,
        "labels": study.labels(),
        "environments": environments + [here] * (here not in environments),
    }
    write_atomically(folder / _MANIFEST, json.dumps(manifest, indent=1, default=label).encode())


def scan(folder: Path) -> pl.LazyFrame:
    version, paths = int(read_manifest(folder)["format_version"]), _paths(folder)
    if not paths:
        raise ValueError(f"{folder} holds no results yet. Run the study first.")
    return floored.scan_unmarked(paths) if version == 1 else pl.scan_parquet(paths, glob=False)
