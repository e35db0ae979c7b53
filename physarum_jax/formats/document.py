"""What a reader returns."""

import dataclasses
import re
import unicodedata
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ..problems.problem import Problem
from .demand import supplies_of
from .options import Options
from .tables import read_node_values
from .text import tidy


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
        columns: For an edge list, which columns were taken for what.
    """

    problem: Problem
    reactivity: Float[np.ndarray, " m"] | None = None
    variables: Variables | None = None
    lengths: Float[np.ndarray, " pairs"] | None = None
    columns: str | None = None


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
    reverse_costs: Any = None,
) -> Problem:
    """The problem on a file's edges. What the caller gives beats what the file does."""
    if not len(edges[0]):
        raise ValueError(f"{path.name}: there are no edges in it.")
    by_text = {str(label): label for group in (nodes, *edges[:2]) for label in group}
    _warn_of_twins(path, (text for text, label in by_text.items() if isinstance(label, str)))
    if options.coordinates is not None:
        coordinates = read_node_values(Path(options.coordinates), options, "coordinates")
    places = coordinates and {label_of(n, by_text): xy for n, xy in coordinates.items()}
    if options.demand is not None:
        _check_for_commodities(path, edges, options, directed, zones)
        supplies = supplies_of(path, options, edges, lambda label: label_of(label, by_text))
        return Problem.from_edges(
            *edges, supply=supplies, commodities=True, nodes=nodes, coordinates=places
        )
    options.refuse("a run without --demand", "zones")
    if isinstance(options.supply, str | Path):
        table = read_node_values(Path(options.supply), options, "supply")
        supply = {node: values[0] for node, values in table.items()}
    elif options.supply is not None or options.ends():
        supply = options.supply
    if supply is None and (options.source is None or options.target is None):
        raise ValueError(
            f"{path.name} does not say where the flow starts and ends. "
            "Give --source and --target, or --supply, or --demand."
        )
    return Problem.from_edges(
        *edges,
        label_of(options.source, by_text),
        label_of(options.target, by_text),
        options.one_way(directed),
        supply=supply and {label_of(node, by_text): value for node, value in supply.items()},
        nodes=nodes,
        coordinates=places,
        zones=zones,
        reverse_costs=reverse_costs,
    )


def _check_for_commodities(
    path: Path, edges: tuple, options: Options, directed: bool, zones: Sequence[Hashable]
) -> None:
    """Refuse, or name, all that edges shared by many commodities cannot hold."""
    options.refuse("a run with --demand", "source", "target", "supply")
    if options.one_way(directed):
        raise ValueError(
            f"{path.name} has one-way edges, but commodities share an edge whichever way they "
            "cross it. Give --undirected to make every edge two-way."
        )
    if free := np.flatnonzero(np.asarray(edges[2]) == 0).tolist():
        raise ValueError(
            f"{path.name}: {len(free)} edges cost nothing, the first from {edges[0][free[0]]} to "
            f"{edges[1][free[0]]}, and with --demand every cost must be positive. Choose another "
            "column with --cost, or give those edges a small cost."
        )
    if zones:
        warnings.warn(
            f"{path.name}: its {len(zones)} zones are open to through traffic, since commodities "
            "share every edge. To keep it out, raise the costs of their links.",
            stacklevel=3,
        )
    links = set(zip(*edges[:2], strict=True))
    if twins := sum((head, tail) in links for tail, head in links if tail != head) // 2:
        warnings.warn(
            f"{path.name}: {twins} pairs of opposite links became parallel two-way edges. Each has "
            "its own capacity, and traffic splits between the two.",
            stacklevel=3,
        )


def _warn_of_twins(path: Path, labels: Iterable[str]) -> None:
    spellings: dict[str, list[str]] = {}
    for label in labels:
        plain = unicodedata.normalize("NFKC", label).casefold().rstrip(".。 ")
        spellings.setdefault(plain, []).append(label)
    if twins := [" and ".join(map(repr, alike)) for alike in spellings.values() if len(alike) > 1]:
        more = f", and {len(twins) - 3} more" * (len(twins) > 3)
        warnings.warn(
            f"{path.name}: {'; '.join(twins[:3])}{more} were taken for different nodes, though "
            "they differ only in letter case, character width or a full stop. If they are one "
            "node, spell them alike.",
            stacklevel=3,
        )


def declared_ends(options: Options, count: int) -> list[int]:
    """The named ends among nodes 1 to `count`, which exist even if no edge touches them."""
    texts = (str(end).strip() for end in options.ends())
    return [int(text) for text in texts if text.isdecimal() and 1 <= int(text) <= count]
