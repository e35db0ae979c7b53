"""The [problem] table: a family, a file or the user's function, and how instances are drawn."""

import contextlib
import dataclasses
import hashlib
import inspect
import json
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray
from pydantic import Field

from .. import formats
from ..dynamics import jaxprs
from ..formats.text import LIMITS
from ..problems import random
from ..problems.problem import Problem
from . import checks, functions
from .instances import Unstacked

FAMILIES = {
    name: getattr(random, name)
    for name in random.__all__
    if name not in ("reactivities", "commodities")
}
KINDS = ("family", "file", "function")
_FILE_KEYS = {field.name for field in dataclasses.fields(formats.Options)} | {"format"}
_PATH_KEYS = ("file", "supply", "demand", "zones", "coordinates")


def anchored(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The table, with its paths made absolute from the study file's folder."""

    def anchor(key: str, value: Any) -> Any:
        if isinstance(value, list):
            return [anchor(key, one) for one in value]
        is_path = "file" in table and key in _PATH_KEYS and isinstance(value, str | Path)
        if is_path:
            return str((folder / value).absolute())
        return functions.anchored(value, folder) if key == "function" else value

    return {key: anchor(key, value) for key, value in table.items()}


def function_of(setting: Mapping[str, Any]) -> Callable[..., Problem]:
    if "family" in setting:
        return FAMILIES[checks.one_of("problem.family", setting["family"], FAMILIES)]
    return functions.named("problem.function", setting["function"])


def _parameters(setting: Mapping[str, Any]) -> dict[str, inspect.Parameter]:
    _, *rest = inspect.signature(function_of(setting)).parameters.values()
    hidden = ("batch", "with_signal", "commodities") if "family" in setting else ()
    return {p.name: p for p in rest if p.name not in hidden and p.kind is not p.VAR_POSITIONAL}


def settings_of(table: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Each problem setting, with its defaults filled in."""
    kinds = [kind for kind in KINDS if kind in table]
    if len(kinds) != 1:
        if not kinds:
            checks.known_keys("problem.", list(table)[:1], KINDS)
        raise ValueError("[problem] needs exactly one of the keys family, file and function.")
    (kind,) = kinds
    if kind == "file":
        checks.known_keys("problem.", table, _FILE_KEYS | {kind, "commodities"})
        return checks.expand("problem", table, dict)
    choices = table[kind] if isinstance(table[kind], list) else [table[kind]]
    accepted = [p for choice in choices for p in _parameters({kind: choice}).values()]
    if not any(p.kind is p.VAR_KEYWORD for p in accepted):
        checks.known_keys("problem.", table, {kind, "commodities", *(p.name for p in accepted)})

    def resolve(given: dict[str, Any]) -> dict[str, Any]:
        setting = {name: given[name] for name in (kind, "commodities") if name in given}
        for name, parameter in _parameters(given).items():
            if parameter.kind is parameter.VAR_KEYWORD:
                setting |= given
            elif name in given:
                kind_of_value = (
                    parameter.annotation if kind == "family" else bool | int | float | str
                )
                setting[name] = checks.typed(f"problem.{name}", given[name], kind_of_value)
            elif parameter.default is parameter.empty:
                raise ValueError(
                    f"problem.{name} is missing, and {functions.label(given[kind])} needs it."
                )
            elif kind == "family":
                setting[name] = parameter.default
        return setting

    return checks.expand("problem", table, resolve)


def identity(setting: Mapping[str, Any]) -> dict[str, Any]:
    """The setting, with files and functions known by their content and not by their place."""
    known = dict(setting)
    if "file" in setting:
        for key in _PATH_KEYS:
            if isinstance(setting.get(key), str):
                known[key] = hashlib.sha256(formats.text.read_bytes(Path(setting[key]))).hexdigest()
    elif "function" in setting:
        known["function"] = functions.digest(function_of(setting))
    return known


def stream_of(seed: int, setting: Mapping[str, Any]) -> np.ndarray:
    """Key data that depends on the seed and the problem's settings, and on nothing else."""
    values = {k: v for k, v in setting.items() if k not in ("function", *_PATH_KEYS)}
    digest = hashlib.sha256(json.dumps([seed, values], sort_keys=True).encode()).digest()
    return np.frombuffer(digest[:8], "<u4").astype(np.uint32)


def keys_of(stream: Array, purpose: int, indices: Int[Array, " k"]) -> PRNGKeyArray:
    key = jax.random.fold_in(jax.random.wrap_key_data(stream, impl="threefry2x32"), purpose)
    return jax.vmap(lambda index: jax.random.fold_in(key, index))(indices)


def _paired(made: Any) -> tuple[Any, Any]:
    """A problem and its truth, which may be `None`."""
    return made if isinstance(made, tuple) and len(made) == 2 else (made, None)


def _stacked(truths: tuple) -> Any:
    with contextlib.suppress(ValueError, TypeError):
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *truths)
        if all(leaf.dtype.kind in "biufc" for leaf in jax.tree.leaves(stacked)):
            return stacked
    return Unstacked(truths)


@eqx.filter_jit
def _draw(function: Callable, digest: bytes, parameters: dict, stream: Any, indices: Any) -> Any:
    """The digest makes `jit` notice that a variable which the function reads has changed."""
    return eqx.filter_vmap(lambda key: _paired(function(key, **parameters)))(
        keys_of(stream, 0, indices)
    )


@eqx.filter_jit
def _with_commodities(problem: Problem, k: int, stream: Any, indices: Any) -> Problem:
    def supplies(key: PRNGKeyArray, A: Any) -> Array:
        return random.commodities(key, Problem(A, jnp.zeros(problem.n)), k).b

    own = 0 if len(problem.A.shape) > 2 else None
    B = jax.vmap(supplies, (0, own))(keys_of(stream, 2, indices), problem.A)
    return Problem(problem.A, B, problem.c, commodities=True)


def _refuse_above(what: str, count: int) -> None:
    if count > LIMITS[what]:
        raise ValueError(f"one instance has {count:,} {what}, but the limit is {LIMITS[what]:,}.")


def _check_size(setting: Mapping[str, Any]) -> None:
    """Before a family lays out anything on the host."""
    size = {
        name: max(v, 0) for name, v in setting.items() if type(v) is int and "family" in setting
    }
    cells = size.get("rows", 0) * size.get("columns", 0)
    nodes = cells + sum(size.get(name, 0) for name in ("n", "nodes", "suppliers", "customers"))
    edges = 2 * cells + size.get("m", 0) + size.get("nodes", 0) * size.get("neighbours", 0)
    edges += size.get("suppliers", 0) * size.get("customers", 0)
    _refuse_above("nodes", nodes)
    _refuse_above("edges", edges)
    _refuse_above("entries", edges * (2 if setting.get("family") == "grid" else nodes))


@dataclasses.dataclass
class Source:
    """Draws a problem setting's instances. Workers get a copy, and so need no files."""

    stream: np.ndarray
    fixed: Problem | None = None
    function: Callable[..., Problem] | None = None
    parameters: dict[str, Any] = dataclasses.field(default_factory=dict)
    traceable: bool = True
    digest: bytes = b""  # of the function's program
    shape: tuple[int, int] = (0, 0)
    entries: int = 1  # that one instance stores
    directed: bool = False
    positive: bool = True  # as far as its costs are known
    has_truth: bool = False
    commodities: int | None = None  # to draw in place of each instance's own supply

    @classmethod
    def of(cls, seed: int, setting: Mapping[str, Any]) -> "Source":
        """Also a dry run, which raises on a bad value."""
        source = cls(stream_of(seed, setting))
        values = {key: value for key, value in setting.items() if key not in KINDS}
        own = "file" not in setting and inspect.signature(function_of(setting)).parameters
        if "commodities" in values and "commodities" not in (own or ()):
            count = Annotated[int, Field(ge=1)]
            source.commodities = checks.typed("commodities", values.pop("commodities"), count)
            if given := {"source", "target", "supply", "demand"} & set(values):
                raise ValueError(f"commodities draws its own supplies. Leave out {min(given)}.")
            values |= {"supply": {}} if "file" in setting else {}
        if "file" in setting:
            sample = source.fixed = jax.device_get(formats.read(setting["file"], **values))
        else:
            _check_size(setting)
            source.function = function = function_of(setting)
            values |= {"with_signal": True} if function is random.sparse_recovery else {}
            source.parameters = functions.traced(values)
            try:
                program, shapes, rest = eqx.filter_make_jaxpr(
                    lambda key, parameters: function(key, **parameters)
                )(jax.random.key(0), source.parameters)
                sample = eqx.combine(shapes, rest)
                source.digest = b"" if "family" in setting else jaxprs.digest(program)
            except functions.UNTRACEABLE:
                source.traceable, source.parameters = False, values
                sample = function(jax.random.key(0), **values)
        sample, truth = _paired(sample)
        source.has_truth = truth is not None
        if not isinstance(sample, Problem) or sample.batch_shape:
            raise ValueError(
                "A study's file or function must give one pj.Problem, with no batch axes."
            )
        source.positive = not (eqx.is_array(sample.c) and np.any(np.asarray(sample.c) <= 0))
        if source.commodities and sample.directed:
            raise ValueError("Commodities share two-way edges only. Set directed = false.")
        stored = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(sample))
        source.entries = stored + (sample.n + sample.m) * (source.commodities or 0)
        _refuse_above("entries", source.entries)
        source.shape, source.directed = (sample.n, sample.m), sample.directed
        return source

    def draw(self, indices: np.ndarray) -> tuple[Problem, Any]:
        """The problems and their truths."""
        problem, truth = self._as_given(indices)
        if self.commodities is None:
            return problem, truth
        return _with_commodities(problem, self.commodities, self.stream, indices), truth

    def _as_given(self, indices: np.ndarray) -> tuple[Problem, Any]:
        if self.function is None:
            assert self.fixed is not None
            return self.fixed, None
        if self.traceable:
            return _draw(self.function, self.digest, self.parameters, self.stream, indices)
        keys = keys_of(jnp.asarray(self.stream), 0, jnp.asarray(indices))
        pairs = [_paired(self.function(key, **self.parameters)) for key in keys]
        drawn, truths = zip(*pairs, strict=True)
        if any(
            (problem.A.shape, problem.b.shape) != (self.shape, drawn[0].b.shape)
            for problem in drawn
        ):
            raise ValueError("problem.function must give instances of one shape for each setting.")
        A, b, c = (np.stack([np.asarray(getattr(p, name)) for p in drawn]) for name in "Abc")
        return Problem(A, b, c, self.directed, commodities=drawn[0].commodities), _stacked(truths)
