"""What a study is: its file, its settings and its identity."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np
from pydantic import Field

from ..calls import limits
from ..dynamics import Dynamics
from ..formats.text import read_text
from ..problems.problem import Problem
from . import checks, dynamics, floored, problems

FORMAT_VERSION = 1  # of study files
COLUMNS = (
    *("setting", "instance", "gap", "time", "status", "objective", "lower_bound", "steps"),
    *("max_lyapunov_rate", "stop_time", floored.COLUMN),
)

# Each top-level key's values, and its default.
_KEYS: dict[str, tuple[Any, Any]] = {
    "format_version": (Annotated[int, Field(ge=1, le=FORMAT_VERSION)], FORMAT_VERSION),
    "title": (str, "Convergence study"),
    "seed": (int, 0),
    "instances": (Annotated[int, Field(ge=1, lt=2**32)], 1000),
    "gaps": (Annotated[list[float], Field(min_length=1)], [1e-2, 1e-4, 1e-6]),
    "max_steps": (Annotated[int, Field(ge=1, lt=2**31)], 100_000),
    "max_time": (Annotated[float, Field(gt=0, allow_inf_nan=False)], limits.MAX_TIME),
    "precision": (str, "float64"),
    "problem": (dict[str, Any], {}),
    "dynamics": (dict[str, Any], {}),
}


class Setting(NamedTuple):
    """One point of the sweep."""

    problem: dict[str, Any]
    dynamics: dict[str, Any]
    source: problems.Source

    def draw(self, indices: np.ndarray) -> tuple[Problem, Dynamics]:
        indices = indices.astype(np.uint32)
        m, stream = self.source.shape[1], self.source.stream
        return self.source.draw(indices), dynamics.draw(self.dynamics, m, stream, indices)


class Study:
    """A study, checked in full. The keyword arguments are the keys of a study file.

    `problem["function"]` may be a function `f(key, **parameters)` that returns one `Problem`.

    Attributes:
        values: Every top-level key, with defaults filled in.
        settings: Every point of the sweep. The results' `setting` column indexes this.
        swept: The names of the swept parameters.
    """

    def __init__(self, **keys: Any) -> None:
        checks.known_keys("", keys, _KEYS)
        keys = _plain(keys)
        if isinstance(keys.get("gaps"), float):
            keys["gaps"] = [keys["gaps"]]
        self.values = {
            name: checks.typed(name, keys.get(name, default), kind)
            for name, (kind, default) in _KEYS.items()
        }
        checks.one_of("precision", self.values["precision"], ("float64", "float32"))
        if len(set(self.gaps)) < len(self.gaps):
            raise ValueError(f"gaps is {self.gaps}, which lists a gap twice.")
        self.values["problem"] = problems.anchored(self.values["problem"], Path())
        tables = self.values["problem"], self.values["dynamics"]
        self.swept = [key for table in tables for key in table if isinstance(table[key], list)]
        all_dynamics = dynamics.settings_of(tables[1])
        with jax.enable_x64(self.x64):
            limits.checked_gap(self.gaps, "gaps", vector=True)
            all_problems = problems.settings_of(tables[0])
            checks.few_enough(len(all_problems) * len(all_dynamics))
            sources = [(p, self._source(p)) for p in all_problems]
        self.settings = [Setting(p, d, source) for p, source in sources for d in all_dynamics]
        for name in tables[0]:
            if name in self.swept and (name in COLUMNS or any(name in d for d in all_dynamics)):
                raise ValueError(
                    f"problem.{name} clashes with another column. Rename that parameter."
                )
        for setting in self.settings:
            if setting.source.directed and setting.dynamics["kind"] in ("refined", "branched"):
                kind = setting.dynamics["kind"]
                raise ValueError(
                    f"dynamics.kind is {kind!r}, which has no form for a directed problem."
                )

    def _source(self, setting: Mapping[str, Any]) -> problems.Source:
        try:
            return problems.Source.of(self.values["seed"], setting)
        except ValueError as error:
            raise ValueError(f"In [problem]: {error}") from None

    @property
    def instances(self) -> int:
        return self.values["instances"]

    @property
    def gaps(self) -> list[float]:
        return self.values["gaps"]

    @property
    def x64(self) -> bool:
        return self.values["precision"] == "float64"

    def labels(self) -> list[dict[str, Any]]:
        """The swept parameters of each setting; `None` where one does not apply."""
        rows = [
            {name: problems.label((s.dynamics | s.problem).get(name)) for name in self.swept}
            for s in self.settings
        ]
        for name in self.swept:  # a column has one type
            kinds = {type(row[name]) for row in rows} - {type(None)}
            cast = float if kinds == {int, float} else str if len(kinds) > 1 else None
            for row in rows:
                if row[name] is not None and name in ("file", "function"):
                    row[name] = Path(row[name]).name
                elif row[name] is not None and cast:
                    row[name] = cast(row[name])
        return rows

    def identity(self) -> dict[str, Any]:
        """All that decides the rows. The title and the number of instances do not."""
        free = ("format_version", "title", "instances", "problem", "dynamics")
        known = {id(s.problem): s.problem for s in self.settings}
        known = {key: problems.identity(problem) for key, problem in known.items()}
        settings = [[known[id(s.problem)], s.dynamics] for s in self.settings]
        fixed = {name: value for name, value in self.values.items() if name not in free}
        return fixed | {"swept": sorted(self.swept), "settings": settings}

    def rebuild(self, setting: int, instance: int) -> tuple[Problem, Dynamics]:
        """The problem and dynamics behind a row of the results."""
        if not (0 <= setting < len(self.settings) and 0 <= instance < 2**32):
            raise ValueError(
                f"There is no setting {setting}, instance {instance}: settings run from 0 to "
                f"{len(self.settings) - 1}, and instances from 0."
            )
        with jax.enable_x64(self.x64):
            problem, drawn = self.settings[setting].draw(np.array([instance]))
            return problem.member(0) if problem.batch_shape else problem, jax.tree.map(
                lambda a: a[0], drawn
            )


def _plain(value: Any) -> Any:
    """Tuples, ranges and NumPy values as TOML would give them."""
    if isinstance(value, Mapping):
        return {key: _plain(one) for key, one in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(one) for one in value]
    return value.tolist() if hasattr(value, "tolist") else value


def load(path: str | os.PathLike[str]) -> Study:
    """The study in a TOML file. Paths in it are relative to the file."""
    path = Path(path)
    text = read_text(path, "utf-8")  # as TOML demands, though a byte-order mark is heeded
    try:
        keys = tomllib.loads(text)
        if isinstance(keys.get("problem"), dict):
            keys["problem"] = problems.anchored(keys["problem"], path.parent)
        return Study(**keys)
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None
    except RecursionError:
        raise ValueError(f"{path.name}: its lists or tables are nested too deeply.") from None
