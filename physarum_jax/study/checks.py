"""Refusals that name the key and the nearest valid one, and the expansion of sweeps."""

import difflib
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pydantic

MOST_SETTINGS = 100_000


def few_enough(settings: int) -> None:
    if settings > MOST_SETTINGS:
        raise ValueError(
            f"The sweep has {settings:,} settings, but the limit is {MOST_SETTINGS:,}."
        )


def nearest(word: Any, valid: Iterable[str]) -> str:
    valid = sorted(valid)
    close = difflib.get_close_matches(str(word), valid, n=1, cutoff=0.4)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    return f"{hint}The choices are: {', '.join(valid)}."


def one_of(name: str, value: Any, valid: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in valid:
        raise ValueError(f"{name} is {value!r}, which is unknown. {nearest(value, valid)}")
    return value


def known_keys(table: str, given: Iterable[str], valid: Iterable[str]) -> None:
    for key in given:
        if key not in valid:
            raise ValueError(f"Unknown key {table}{key}. {nearest(key, valid)}")


def typed(name: str, value: Any, kind: Any) -> Any:
    try:
        return pydantic.TypeAdapter(kind).validate_python(value, strict=True)
    except pydantic.ValidationError as error:
        raise ValueError(f"{name} is {value!r}: {error.errors()[0]['msg'].lower()}.") from None


def expand(
    table: str, given: Mapping[str, Any], resolve: Callable[[dict[str, Any]], dict[str, Any]]
) -> list[dict[str, Any]]:
    """Every combination of a table's lists. Those that differ only in unused keys count once."""
    axes = {key: value if isinstance(value, list) else [value] for key, value in given.items()}
    for key, values in axes.items():
        if not values:
            raise ValueError(f"{table}.{key} is an empty list. A sweep needs at least one value.")
    few_enough(math.prod(map(len, axes.values())))
    every = (
        resolve(dict(zip(axes, one, strict=True))) for one in itertools.product(*axes.values())
    )
    settings = list({repr(sorted(setting.items())): setting for setting in every}.values())
    used = {key for setting in settings for key in setting}
    for key in given:
        if key not in used:
            raise ValueError(f"{table}.{key} has no effect here. {nearest(key, used)}")
    return settings
