"""The user's functions in a study: finding them, knowing them again, and their arguments."""

import functools
import hashlib
import importlib
import inspect
import runpy
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from . import checks

# What a function raises when it needs the values that JAX is only tracing.
UNTRACEABLE = (jax.errors.JAXTypeError, jax.errors.JAXIndexError, TypeError)


def anchored(value: Any, folder: Path) -> Any:
    """With the path in any 'file.py:name' made absolute, from the study file's folder."""
    if isinstance(value, list):
        return [anchored(one, folder) for one in value]
    return str((folder / value).absolute()) if isinstance(value, str) and ".py:" in value else value


@functools.cache
def _script(path: str, content: bytes) -> dict[str, Any]:
    return runpy.run_path(path)


def named(key: str, given: Any) -> Callable[..., Any]:
    if callable(given):
        return given
    place, _, name = str(given).rpartition(":")
    if not place:
        raise ValueError(
            f"{key} is {given!r}, but must be like 'family.py:make'. If the study was given a "
            "Python function, use that Study object."
        )
    try:
        if place.endswith(".py"):
            names = _script(place, Path(place).read_bytes())
        else:
            names = vars(importlib.import_module(place))
    except (OSError, ImportError, SyntaxError) as error:
        raise ValueError(f"{key} {given!r} cannot be loaded: {error}") from None
    return names[checks.one_of(key, name, [k for k in names if callable(names[k])])]


def label(value: Any) -> Any:
    """A value as it stands in the results."""
    return getattr(value, "__name__", type(value).__name__) if callable(value) else value


def digest(function: Callable[..., Any]) -> str:
    try:
        source = inspect.getsource(function)
    except (OSError, TypeError):  # typed at a prompt, or not a plain function
        code = getattr(function, "__code__", None)
        source = repr((code.co_code, code.co_names)) if code else label(function)
    return hashlib.sha256(source.encode()).hexdigest()


def traced(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Real numbers become arrays, so that a sweep over them compiles once."""
    return {name: np.array(v) if type(v) is float else v for name, v in arguments.items()}
