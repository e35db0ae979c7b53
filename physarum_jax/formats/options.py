"""What a reader is asked for."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Options:
    """The keyword arguments of `read` and `load`. `None` takes the format's own convention.

    Attributes:
        source: A node, or a list of nodes for a batch. A grid's cell is "X,Y".
        target: Likewise.
        directed: Whether edges are one-way, or flows non-negative.
        cost: The cost column, by name or by its number from 1. For Matrix Market, the file of c.
        supply: A table of nodes and supplies, or a mapping. For Matrix Market, the file of b.
        coordinates: A table of nodes, x and y. A TNTP `_node` file beside the network is found.
        encoding: The code page of a text file that is not Unicode.
        decimal: "." or ",", where a table leaves that in doubt.
        sheet: The worksheet of a workbook.
        tail: The column of an edge list in which edges start, by name or by its number from 1.
        head: That in which they end.
        reverse_cost: That of the cost from head to tail.
        direction: That which says whether an edge is one-way.
        demand: A TNTP trips file, or a table of origin, destination and amount. Each origin is
            one commodity.
        zones: A table with node_id and zone_id, if the trips run between zones. For GMNS,
            node.csv beside the links is found.
    """

    source: Any = None
    target: Any = None
    directed: bool | None = None
    cost: str | int | Path | None = None
    supply: str | Path | Mapping[Any, float] | None = None
    coordinates: str | Path | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    tail: str | int | None = None
    head: str | int | None = None
    reverse_cost: str | int | None = None
    direction: str | int | None = None
    demand: str | Path | None = None
    zones: str | Path | None = None

    def one_way(self, convention: bool) -> bool:
        return convention if self.directed is None else self.directed

    def ends(self) -> list[Any]:
        """Every node named as a source or target."""
        given = [
            np.asarray(e).tolist() if hasattr(e, "tolist") else e
            for e in (self.source, self.target)
        ]
        return [
            n for e in given if e is not None for n in (e if isinstance(e, list | range) else [e])
        ]

    def refuse(self, what: str, *names: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(
                    f"--{name.replace('_', '-')} does not apply to {what}. Leave it out."
                )
