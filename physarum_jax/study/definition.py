"""What a study is: its file, its settings and its identity."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from pydantic import Field

from ..dynamics import Dynamics
from ..formats.text import read_text
from ..problems.problem import Problem
from ..problems.sparse import is_incidence
from . import calls, checks, dynamics, floored, functions, laws, problems
from .measures import Measure

FORMAT_VERSION = 2  # of study files. Version 1 has only `convergence_time` and built-in dynamics.
COLUMNS = ("setting", "instance", "status", "steps", floored.COLUMN)  # those of every call

# Each top-level key's values, and its default. The call's arguments stand beside them.
_KEYS: dict[str, tuple[Any, Any]] = {
    "format_version": (Annotated[int, Field(ge=1, le=FORMAT_VERSION)], 1),
    "title": (str, "Convergence study"),
    "seed": (int, 0),
    "instances": (Annotated[int, Field(ge=1, lt=2**32)], 1000),
    "precision": (str, "float64"),
    "problem": (dict[str, Any], {}),
    "dynamics": (dict[str, Any], {}),
}


class Setting(NamedTuple):
    """One point of the sweep."""

    problem: dict[str, Any]
    dynamics: dict[str, Any]
    source: problems.Source
    arguments: dict[str, Any]  # of the call
    law: laws.Law | None  # if the dynamics is the user's own

    def draw(self, indices: np.ndarray) -> tuple[Problem, Dynamics]:
        """For a built-in dynamics."""
        return self.source.draw(indices.astype(np.uint32))[0], self.draw_dynamics(indices)

    def draw_dynamics(self, indices: np.ndarray) -> Dynamics:
        m, stream = self.source.shape[1], self.source.stream
        return dynamics.draw(self.dynamics, m, stream, indices.astype(np.uint32))

    def for_law(self, indices: np.ndarray) -> tuple[PRNGKeyArray, dict[str, Any]]:
        """The keys and arguments of the user's function."""
        keys = problems.keys_of(jnp.asarray(self.source.stream), 1, jnp.asarray(indices, np.uint32))
        return keys, {name: v for name, v in self.dynamics.items() if name != "function"}


class Study:
    """A study, checked in full. The keyword arguments are the keys of a study file.

    Wherever a file names a function, a Python function may stand.

    Attributes:
        values: Every top-level key, with defaults filled in.
        settings: Every point of the sweep. The results' `setting` column indexes this.
        swept: The names of the swept parameters.
    """

    def __init__(self, **keys: Any) -> None:
        checks.known_keys("", keys, {*_KEYS, "call", "measure", *calls.ARGUMENTS})
        keys = _anchored(_plain(keys), Path())
        self.values = {
            name: checks.typed(name, keys.get(name, default), kind)
            for name, (kind, default) in _KEYS.items()
        }
        checks.one_of("precision", self.values["precision"], ("float64", "float32"))
        self.call = checks.one_of("call", keys.get("call", calls.TIMES), calls.CALLS)
        arguments: dict[str, Any] = (
            dict(calls.DEFAULTS) if self.call == calls.TIMES else {"call": self.call}
        )
        arguments |= {name: keys[name] for name in calls.ARGUMENTS if name in keys}
        for name in {"gaps", "ts"} & arguments.keys():
            arguments[name] = (
                arguments[name] if isinstance(arguments[name], list) else [arguments[name]]
            )
        self.values |= arguments
        arguments.pop("call", None)
        if given := keys.get("measure"):
            self.values["measure"] = given if isinstance(given, list) else [given]
        self.measures = [Measure.of(one) for one in self.values.get("measure", [])]

        tables = self.values["problem"], self.values["dynamics"]
        self.swept = [key for table in tables for key in table if isinstance(table[key], list)]
        self.swept += [name for name, v in arguments.items() if calls.is_swept(name, v)]
        all_dynamics = (laws if "function" in tables[1] else dynamics).settings_of(tables[1])
        own = {d["function"] for d in all_dynamics if "function" in d}
        made = {one: laws.Law(functions.named("dynamics.function", one)) for one in own}
        with jax.enable_x64(self.x64):
            all_arguments = calls.settings_of(self.call, arguments)
            all_problems = problems.settings_of(tables[0])
            checks.few_enough(len(all_problems) * len(all_dynamics) * len(all_arguments))
            sources = [(p, self._source(p)) for p in all_problems]
            self.settings = [
                Setting(p, d, source, a, made.get(d.get("function")))
                for p, source in sources
                for d in all_dynamics
                for a in all_arguments
            ]
            self._check()

    def _check(self) -> None:
        taken = {*COLUMNS, *calls.COLUMNS[self.call]}
        for table in ("problem", "dynamics"):
            for name, value in self.values[table].items():
                if isinstance(value, list) and (name in taken or self.swept.count(name) > 1):
                    raise ValueError(
                        f"{table}.{name} clashes with another column. Rename that parameter."
                    )
        for setting in self.settings:
            if setting.source.directed and setting.dynamics.get("kind") in ("refined", "branched"):
                kind = setting.dynamics["kind"]
                raise ValueError(
                    f"dynamics.kind is {kind!r}, which has no form for a directed problem."
                )
            if not (setting.source.positive or self.call == "solve"):
                raise ValueError(
                    "In [problem]: The problem has zero costs or negative ones, for which the "
                    'dynamics is not defined. Only call = "solve" takes them.'
                )
        built_in = [measure.name for measure in self.measures if measure.is_built_in]
        if built_in and self.call == calls.TIMES:
            raise ValueError(
                f"The measure {built_in[0]} needs capacities, which convergence_time does not "
                'give. Set call = "solve", "simulate" or "euler".'
            )
        for source in {id(s.source): s.source for s in self.settings}.values():
            if "recovered" in built_in and not source.has_truth:
                raise ValueError(
                    "The measure recovered needs a planted signal. Use the family sparse_recovery, "
                    "or a function that returns a problem and its signal."
                )
            first = np.zeros(1, np.uint32)
            if "loops" in built_in and not is_incidence(source.draw(first)[0].A).all():
                raise ValueError("The measure loops needs a network, and this problem is none.")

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
        rows = []
        for setting in self.settings:
            tables = setting.problem, setting.dynamics, setting.arguments
            given = self.values["problem"], self.values["dynamics"], self.values
            pairs = list(zip(tables, given, strict=True))
            swept = {
                k: v
                for own, table in pairs
                for k, v in own.items()
                if isinstance(table.get(k), list)
            }
            rows.append({name: functions.label(swept.get(name)) for name in self.swept})
        for name in self.swept:  # a column has one type
            kinds = {type(row[name]) for row in rows} - {type(None)}
            cast = (
                float if kinds == {int, float} else str if len(kinds) > 1 or list in kinds else None
            )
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
        digests = {law: functions.digest(law.make) for law in {s.law for s in self.settings} if law}
        settings = [
            [known[id(s.problem)], s.dynamics | ({"function": digests[s.law]} if s.law else {})]
            for s in self.settings
        ]
        fixed = {name: value for name, value in self.values.items() if name not in free}
        if self.measures:
            fixed["measure"] = [measure.identity() for measure in self.measures]
        return fixed | {"swept": sorted(self.swept), "settings": settings}

    @property
    def fits_version_one(self) -> bool:
        """Whether every release can read it."""
        plain = self.values.keys() == {*_KEYS, *calls.DEFAULTS} and self.settings[0].law is None
        return plain and not calls.ARGUMENTS.keys() & set(self.swept)

    def rebuild(self, setting: int, instance: int) -> tuple[Problem, Dynamics]:
        """The problem and dynamics behind a row of the results."""
        if not (0 <= setting < len(self.settings) and 0 <= instance < 2**32):
            raise ValueError(
                f"There is no setting {setting}, instance {instance}: settings run from 0 to "
                f"{len(self.settings) - 1}, and instances from 0."
            )
        with jax.enable_x64(self.x64):
            own, indices = self.settings[setting], np.array([instance], np.uint32)
            problem = own.source.draw(indices)[0]
            problem = problem.member(0) if problem.batch_shape else problem
            if own.law is None:
                return problem, jax.tree.map(lambda a: a[0], own.draw_dynamics(indices))
            keys, arguments = own.for_law(indices)
            return problem, own.law.one(keys[0], problem.m, arguments)


def _anchored(keys: dict[str, Any], folder: Path) -> dict[str, Any]:
    """With every path made absolute."""
    keys = dict(keys)
    for table in ("problem", "dynamics"):
        if isinstance(keys.get(table), dict):
            keys[table] = problems.anchored(keys[table], folder)
    if "measure" in keys:
        keys["measure"] = functions.anchored(keys["measure"], folder)
    return keys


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
        return Study(**_anchored(tomllib.loads(text), path.parent))
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from None
    except RecursionError:
        raise ValueError(f"{path.name}: its lists or tables are nested too deeply.") from None
