"""Settings as named lines in a figure."""

import math
from typing import Any

from ..plot.page import shown
from ..plot.style import COLOURS

_DASHES = ("-", "--", ":", "-.")

Labels = dict[int, dict[str, Any]]  # the swept parameters of each setting


def named(label: dict[str, Any]) -> str:
    return (
        ", ".join(f"{name} = {shown(v)}" for name, v in label.items() if v is not None)
        or "all runs"
    )


def line(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index // len(COLOURS) % 4]}


def legend(figure: Any, axes: Any) -> None:
    handles, names = axes.get_legend_handles_labels()
    if 1 < len(names) <= 32:
        columns = max(int(figure.get_figwidth() * 13 // (max(map(len, names)) + 8)), 1)
        figure.set_figheight(figure.get_figheight() + 0.2 * math.ceil(len(names) / columns))
        figure.legend(
            handles, names, loc="outside lower center", ncols=columns, frameon=False, fontsize=8
        )


def series(labels: Labels, name: str) -> dict[str, list[tuple[Any, int]]]:
    """The settings that differ in this parameter alone, as (its value, the setting)."""
    lines: dict[str, list[tuple[Any, int]]] = {}
    for setting, label in labels.items():
        if label[name] is not None:
            rest = {other: value for other, value in label.items() if other != name}
            lines.setdefault(named(rest), []).append((label[name], setting))
    return {rest: sorted(points) if numeric(points) else points for rest, points in lines.items()}


def numeric(points: list[tuple[Any, int]]) -> bool:
    return all(type(value) in (int, float) for value, _ in points)
