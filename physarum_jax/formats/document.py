"""What a reader is asked for, and what it returns."""

import dataclasses
import re
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ..problem import Problem
from .text import tidy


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
                raise ValueError(f"--{name} does not apply to {what}. Leave it out.")


@dataclasses.dataclass(frozen=True)
class Variables:
    """Takes the standard form's solution z to a file's own variables, `shift + matrix @ z`."""

    names: list[str]
    matrix: Any
    shift: Float[np.ndarray, " variables"]
    sense: int  # -1 if the file maximizes
    constant: float  # the part of the objective that the standard form leaves out

    def values(self, flow: Any) -> Float[np.ndarray, " variables"]:
        return self.shift + self.matrix @ np.asarray(flow)

    def objective(self, value: float) -> float:
        return self.sense * (value + self.constant)


@dataclasses.dataclass(frozen=True)
class Document:
    """All that a file holds.

    Attributes:
        problem: The problem, a batch for a `.scen` file.
        reactivity: An edge list's reactivity column.
        variables: For MPS, the way back to the file's own variables and objective.
        lengths: A `.scen` file's own shortest lengths.
    """

    problem: Problem
    reactivity: Float[np.ndarray, " m"] | None = None
    variables: Variables | None = None
    lengths: Float[np.ndarray, " pairs"] | None = None


def label_of(given: Any, by_text: Mapping[str, Hashable]) -> Any:
    """The file's own label for a node named by the caller, who may have typed 7 for "7"."""
    given = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(given, list | range):
        return [label_of(one, by_text) for one in given]
    text = ",".join(map(str, given)) if isinstance(given, tuple) else tidy(str(given))
    spellings = text, text.replace(" ", ""), re.sub(r"\.0+$", "", text)
    return None if given is None else next((by_text[s] for s in spellings if s in by_text), given)


def network(
    path: Path,
    edges: tuple[Sequence[Hashable], Sequence[Hashable], Any],
    options: Options,
    directed: bool,
    *,
    nodes: Sequence[Hashable] = (),
    supply: Mapping[Any, float] | None = None,
    coordinates: Mapping[Any, Sequence[float]] | None = None,
    zones: Sequence[Hashable] = (),
) -> Problem:
    """The problem on a file's edges. What the caller gives beats what the file does."""
    from .tables import read_node_values

    if not len(edges[0]):
        raise ValueError(f"{path.name}: there are no edges in it.")
    by_text = {str(label): label for group in (nodes, *edges[:2]) for label in group}
    if isinstance(options.supply, str | Path):
        table = read_node_values(Path(options.supply), options, "supply")
        supply = {node: values[0] for node, values in table.items()}
    elif options.supply is not None or options.ends():
        supply = options.supply
    if supply is None and (options.source is None or options.target is None):
        raise ValueError(
            f"{path.name} does not say where the flow starts and ends. "
            "Give --source and --target, or --supply."
        )
    if options.coordinates is not None:
        coordinates = read_node_values(Path(options.coordinates), options, "coordinates")
    return Problem.from_edges(
        *edges,
        label_of(options.source, by_text),
        label_of(options.target, by_text),
        options.one_way(directed),
        supply=supply and {label_of(node, by_text): value for node, value in supply.items()},
        nodes=nodes,
        coordinates=coordinates and {label_of(n, by_text): xy for n, xy in coordinates.items()},
        zones=zones,
    )


def declared_ends(options: Options, count: int) -> list[int]:
    """The named ends among nodes 1 to `count`, which exist even if no edge touches them."""
    texts = (str(end).strip() for end in options.ends())
    return [int(text) for text in texts if text.isdecimal() and 1 <= int(text) <= count]
