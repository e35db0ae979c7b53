"""Networks: labelled nodes and edges, and the matrix that they stand for."""

import dataclasses
import difflib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ..precision import as_real, is_traced, refuse_where
from .reachability import adjacency, reached, route
from .sparse import SparseMatrix

TWO_WAY_RULE = (
    "costs cannot be negative on a two-way edge, where flow could go to and fro for ever. "
    "If the edges are one-way, make the problem directed"
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Network:
    """What a problem's rows and columns stand for.

    Attributes:
        nodes: The label of each row.
        tails: The row at which each edge starts.
        heads: The row at which each edge ends.
        pairs: The rows of each source and target; empty if supplies were given.
        coordinates: Shape (n, 2), or `None`.
        reversed: The given edges that have a further column for the way back. Those come last.
    """

    nodes: tuple[Hashable, ...]
    tails: Int[np.ndarray, " m"]
    heads: Int[np.ndarray, " m"]
    pairs: Int[np.ndarray, "pairs 2"]
    coordinates: Float[np.ndarray, "n 2"] | None
    reversed: Int[np.ndarray, " back"] | None = None

    def __repr__(self) -> str:
        return f"Network({len(self.nodes)} nodes, {len(self.tails)} edges)"

    def __hash__(self) -> int:
        return hash((len(self.nodes), len(self.tails)))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Network)
            and self.nodes == other.nodes
            and all(
                np.array_equal(getattr(self, field.name), getattr(other, field.name))
                for field in dataclasses.fields(self)[1:]
            )
        )

    @property
    def rows(self) -> Int[np.ndarray, " m"]:
        """For each column of A, the edge as it was given: its row in an edge list."""
        back = np.zeros(0, int) if self.reversed is None else self.reversed
        return np.r_[: len(self.tails) - len(back), back]

    def per_row(self, values: Any, signed: bool = True) -> Float[np.ndarray, "*batch rows"]:
        """A flow as one value for each given edge, negative from head to tail.

        With `signed=False` the two ways add up, as suits capacities.
        """
        values, count = np.asarray(values), self.rows.max() + 1
        out = values[..., :count].copy()
        out[..., self.rows[count:]] += (-1 if signed else 1) * values[..., count:]
        return out

    def most_flow(
        self, b: Float[np.ndarray, "*batch n"], directed: bool, c: Any = 0
    ) -> Float[np.ndarray, " m"]:
        """No edge of an optimal flow needs more than the supply, or than its end passes on."""
        tails, heads, b = self.tails, self.heads, b.reshape(-1, len(self.nodes))
        most = np.full(len(tails), np.maximum(b, 0).sum(axis=1).max())
        if directed:
            most = np.where(np.isin(tails, heads), most, np.minimum(most, b.max(axis=0)[tails]))
            most = np.where(np.isin(heads, tails), most, np.minimum(most, -b.min(axis=0)[heads]))
        if np.min(np.asarray(c)) < 0:  # flow may then go round a cycle for as long as it can
            from scipy.sparse.csgraph import connected_components

            part = connected_components(adjacency(len(self.nodes), tails, heads), True, "strong")[1]
            most = np.where(part[tails] == part[heads], np.inf, most)
        return most

    def for_pair(self, index: int) -> "Network":
        if len(self.pairs) <= 1:
            return self
        return dataclasses.replace(self, pairs=self.pairs[[index]])

    def path(self, flow: Float[np.ndarray, " m"], directed: bool) -> list[Hashable]:
        """Follow the flow alone. Costs play no part, so this cannot mend a wrong answer."""
        if len(self.pairs) != 1 or flow.shape != self.tails.shape:
            raise ValueError(
                "A path needs one source, one target and one flow. In a batch, use "
                "problem.member(i).path(solution.flow[i])."
            )
        source, target = self.pairs[0]
        if source == target:
            return [self.nodes[source]]
        starts = np.where(flow >= 0, self.tails, self.heads)
        ends = np.where(flow >= 0, self.heads, self.tails)
        strength = flow if directed else np.abs(flow)
        # The thickest edges that join the two ends: with ties, that is one whole path of several.
        for least in 0.51 * 0.5 ** np.arange(20):
            strong = strength >= least
            rows = route(adjacency(len(self.nodes), starts[strong], ends[strong]), source, target)
            if rows is not None:
                return [self.nodes[row] for row in rows]
        raise ValueError("This flow does not join the source to the target. Did it converge?")


def incidence(n: int, tails: np.ndarray, heads: np.ndarray, is_open: Any = True) -> Any:
    """The node-edge matrix. A self-loop or a closed edge is a column of zeros."""
    from scipy.sparse import csc_array

    m = len(tails)
    values = np.ones(m) * is_open
    places = np.r_[tails, heads], np.tile(np.arange(m), 2)
    return csc_array((np.r_[values, -values], places), shape=(n, m))


def _plain(labels: Any) -> Any:
    return labels.tolist() if hasattr(labels, "tolist") else labels


def _row(rows: Mapping[Hashable, int], label: Any, role: str) -> int:
    label = _plain(label)
    if label in rows:
        return rows[label]
    by_text = {str(node): node for node in rows}
    close = difflib.get_close_matches(str(label), by_text, n=1)
    hint = f"Did you mean {by_text[close[0]]!r}?" if close else ""
    some = ", ".join(map(repr, list(rows)[:5]))
    raise ValueError(
        f"Unknown node: the {role} {label!r} is not among the nodes ({some}, …). {hint}"
    )


def _supplies(
    rows: Mapping[Hashable, int], source: Any, target: Any, supply: Any
) -> tuple[Float[np.ndarray, "*pairs n"], Int[np.ndarray, "pairs 2"]]:
    if supply is not None:
        if source is not None or target is not None:
            raise ValueError("Give either source and target, or supply, but not both.")
        several = isinstance(supply, Sequence)
        b = np.zeros((len(rows), len(supply) if several else 1))
        for commodity, amounts in enumerate(supply if several else [supply]):
            for node, amount in amounts.items():
                b[_row(rows, node, "supply node"), commodity] = amount
        return b if several else b[:, 0], np.zeros((0, 2), int)
    if source is None or target is None:
        raise ValueError("A network needs both a source and a target, or else a supply.")

    def lookup(labels: Any, role: str) -> np.ndarray:
        labels = _plain(labels)
        if isinstance(labels, list | range):
            return np.array([_row(rows, label, role) for label in labels], int)
        return np.array(_row(rows, labels, role))

    sources, targets = lookup(source, "source"), lookup(target, "target")
    if sources.ndim and targets.ndim and len(sources) != len(targets):
        raise ValueError(f"There are {len(sources)} sources but {len(targets)} targets.")
    every = np.arange(len(rows))
    b = (every == sources[..., None]).astype(float) - (every == targets[..., None])
    return b, np.stack(np.broadcast_arrays(sources, targets), -1).reshape(-1, 2)


def _usable(
    b: np.ndarray, is_zone: np.ndarray, tails: np.ndarray, heads: np.ndarray, directed: bool
) -> Bool[np.ndarray, "*pairs m"]:
    """The edges that lead through no zone."""
    if not is_zone.any():
        return np.ones(len(tails), bool)
    leave, enter = (b > 0, b < 0) if directed else (b != 0, b != 0)
    return (leave | ~is_zone)[..., tails] & (enter | ~is_zone)[..., heads]


def build_network(
    tails: Any,
    heads: Any,
    costs: Any,
    source: Any,
    target: Any,
    directed: bool,
    supply: Any,
    nodes: Iterable[Hashable],
    coordinates: Mapping[Any, Sequence[float]] | None,
    zones: Iterable[Hashable],
    reverse_costs: Any,
) -> tuple[SparseMatrix, np.ndarray, Any, Network]:
    """A, b, c and the labels for `Problem.from_edges`."""
    tails, heads = ([_plain(label) for label in _plain(ends)] for ends in (tails, heads))
    m = len(tails)
    c = as_real(np.ones(m) if costs is None else costs, "costs")
    if len(heads) != m or c.shape[-1:] != (m,) or m == 0:
        raise ValueError(
            f"There are {m} tails, {len(heads)} heads and costs of shape {c.shape}. "
            "Give one of each for every edge, and at least one edge."
        )
    two_way: Any = not directed
    if reverse_costs is not None and np.shape(reverse_costs) == c.shape:
        two_way = not is_traced(reverse_costs) and ~np.isposinf(np.asarray(reverse_costs, float))
    refuse_where(c, lambda c: (c < 0) & two_way, "costs", TWO_WAY_RULE)
    back = None
    if reverse_costs is not None:
        c, back = _with_ways_back(c, as_real(reverse_costs, "reverse_costs"))
        tails, heads = tails + [heads[e] for e in back], heads + [tails[e] for e in back]
        m = len(tails)
    try:
        labels = dict.fromkeys(
            [*_plain(nodes), *(n for e in zip(tails, heads, strict=True) for n in e)]
        )
    except TypeError as error:
        raise ValueError(f"Node labels must be hashable, such as tuples: {error}.") from None
    rows = {label: row for row, label in enumerate(labels)}
    tails, heads = (np.array([rows[label] for label in ends]) for ends in (tails, heads))
    b, pairs = _supplies(rows, source, target, supply)

    is_zone = np.zeros(len(rows), bool)
    is_zone[[rows[zone] for zone in zones if zone in rows]] = True
    if isinstance(supply, Sequence) and is_zone.any():
        raise ValueError(
            "Commodities share every edge, so they cannot be kept out of each other's zones. "
            "Leave the zones out, and raise the costs of their links."
        )
    if is_zone.any() and not directed and supply and np.count_nonzero(b) > 2 and b[is_zone].any():
        raise ValueError(
            "On two-way edges, flow cannot be kept from passing through a zone that has a supply. "
            "Make the problem directed."
        )
    usable = _usable(b, is_zone, tails, heads, directed)
    if not is_traced(c):
        closed = np.isposinf(np.asarray(c)).reshape(-1, m)
        if (closed != closed[0]).any():
            raise ValueError("An edge closed by cost inf must be closed in the whole batch.")
        usable = usable & ~closed[0]
    is_open = usable.reshape(-1, m).any(axis=0)

    for index, (start, end) in enumerate(pairs if usable.ndim > 1 else ()):
        graph = adjacency(len(rows), tails[usable[index]], heads[usable[index]], directed)
        if not reached(graph, [start])[end]:
            # The shared matrix would offer this pair a way through a zone. A supply that has no
            # demand makes it infeasible, as it should be.
            b[index, end] = 0

    places = None
    if coordinates is not None and all(label in coordinates for label in rows):
        places = np.array([coordinates[label][:2] for label in rows], float)
    A = SparseMatrix.from_scipy(incidence(len(rows), tails, heads, is_open))
    network = Network(tuple(rows), tails, heads, pairs, places, back)
    return A, b, _price(c, usable, is_open), network


def _with_ways_back(c: Any, reverse: Any) -> tuple[Any, Int[np.ndarray, " back"]]:
    """The costs with one more for each way back that is open, and the edges that have one."""
    if reverse.shape != c.shape:
        raise ValueError(f"costs has shape {c.shape}, but reverse_costs has shape {reverse.shape}.")
    only_way = not is_traced(c) and np.isposinf(np.asarray(c))
    refuse_where(
        reverse,
        lambda c: (c < 0) & ~np.array(only_way),
        "reverse_costs",
        "a way is closed by inf, not by a sign",
    )
    back = np.arange(c.shape[-1])
    if not is_traced(reverse):
        reverse = np.asarray(reverse)
        back = back[~np.isposinf(reverse).reshape(-1, len(back)).all(axis=0)]
    xp = jnp if is_traced((c, reverse)) else np
    return xp.concatenate([c, reverse[..., back]], axis=-1), back


def _price(c: Any, usable: np.ndarray, is_open: Any) -> Any:
    """Give a closed edge, which carries nothing, a harmless cost.

    An edge that only other pairs of the batch may use stays in the shared matrix, at a cost above
    that of any path.
    """
    if usable.all():
        return c
    xp, c = (jnp, c) if is_traced(c) else (np, np.asarray(c))
    real = xp.where(is_open, c, 0)
    total = abs(real).sum(-1, keepdims=True)
    total = xp.where(total > 0, total, 1)
    return xp.where(usable, c, xp.where(is_open, 2 * total, total / len(is_open)))
