"""What is solved."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..precision import Numbers, converted, is_traced, placed, refuse_where
from . import from_networkx as graphs
from .network import TWO_WAY_RULE, Network, build_network
from .sparse import Fingerprinted, Matrix, SparseMatrix, canonical
from .supplies import balanced
from .transport import transport

if TYPE_CHECKING:
    from networkx import Graph
    from scipy.sparse import sparray

Shape = tuple[int, ...]


class ZeroCosts(Fingerprinted):
    """Which columns cost nothing. A problem notes that, as `jit` hides its costs."""

    def __init__(self, matrix: Any, free: Bool[np.ndarray, " m"]) -> None:
        self.matrix, self.free = matrix, free
        super().__init__(matrix.indptr, matrix.indices, matrix.data, free)


def find_zero_costs(A: Matrix, c: Array) -> ZeroCosts | None:
    """`None` if no cost is zero, if one is negative or if members differ in A or in their zeros."""
    if len(A.shape) > 2 or np.asarray(c).min(initial=1) != 0:
        return None
    free = np.asarray(c).reshape(-1, c.shape[-1]) == 0
    if (free != free[0]).any():
        return None
    matrix = canonical(A.to_scipy() if isinstance(A, SparseMatrix) else np.asarray(A))
    return ZeroCosts(matrix, free[0]) if np.isfinite(matrix.data).all() else None


class Problem(eqx.Module):
    """Minimize cᵀ|f| subject to A f = b. If `directed`, also f ≥ 0: a linear program.

    Leading axes are batch axes, and broadcast against each other as in NumPy.

    Args:
        A: Shape (..., n, m), dense or SciPy sparse. Rows may be dependent. If A or b is complex,
            so is f. A complex A is stored densely.
        b: Shape (..., n). On a network, an imbalance within its rounding is mended, with a warning.
        c: Shape (..., m), by default ones. `solve` also takes zero costs, and on a directed
            problem negative ones.
        directed: Whether flows must be non-negative.
        commodities: Whether b has shape (..., n, k), with a supply for each of k flows. They share
            the edges, and |f| is then the Euclidean norm over them.

    Attributes:
        network: The labels and coordinates of a problem made from edges, else `None`.
    """

    A: Matrix
    b: Float[Array, "*batch n"]
    c: Float[Array, "*batch m"]
    directed: bool = eqx.field(static=True)
    network: Network | None = eqx.field(static=True)
    zero_costs: ZeroCosts | None = eqx.field(static=True, repr=False)
    commodities: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        A: "Numbers | sparray | SparseMatrix",
        b: Numbers,
        c: Numbers | None = None,
        directed: bool = False,
        *,
        commodities: bool = False,
        network: Network | None = None,
    ) -> None:
        if hasattr(A, "tocsc"):
            scattered: Any = A
            A = scattered.toarray() if np.iscomplexobj(scattered) else SparseMatrix.from_scipy(A)
        A = A if isinstance(A, SparseMatrix) else converted(A, "A", complex_too=True)
        if len(A.shape) < 2 or A.shape[-1] == 0:
            raise ValueError(
                f"A has shape {A.shape}, but must have shape (..., n, m) with at least one "
                "column: a row for each constraint and a column for each edge."
            )
        given, b = b, converted(b, "b", complex_too=True)
        c = converted(np.ones(A.shape[-1]) if c is None else c, "c")
        _check_shapes(A.shape, b.shape, c.shape, bool(commodities))
        if not directed:
            refuse_where(c, lambda c: c < 0, "c", TWO_WAY_RULE)
        entries = A.data if isinstance(A, SparseMatrix) else A
        real = entries.dtype.kind != "c" and b.dtype.kind != "c"
        if directed and (commodities or not real):
            raise ValueError(
                f"{'Commodities' if commodities else 'Complex flows'} share each edge through a "
                "norm, which knows no direction. Make the problem undirected."
            )
        known = real and not is_traced(entries)
        if known and not is_traced(b) and not (network and len(network.pairs)):
            rows = np.swapaxes(np.asarray(given), -1, -2) if commodities else given
            if (mended := balanced(A, rows, network.nodes if network else ())) is not rows:
                b = converted(np.swapaxes(mended, -1, -2) if commodities else mended, "b")
        self.A, self.b, self.c, self.network = *placed(A, b, c), network
        self.directed, self.commodities = bool(directed), bool(commodities)
        self.zero_costs = find_zero_costs(A, c) if known and not is_traced(c) else None

    @property
    def n(self) -> int:
        """The number of rows, or nodes."""
        return self.A.shape[-2]

    @property
    def m(self) -> int:
        """The number of columns, or edges."""
        return self.A.shape[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The batch axes of A, b and c, broadcast together."""
        b = self.b.shape[: -1 - self.commodities]
        return broadcast_batches({"A": self.A.shape[:-2], "b": b, "c": self.c.shape[:-1]})

    def member(self, index: int | tuple[int, ...]) -> "Problem":
        """One instance of a batch."""
        place = np.arange(int(np.prod(self.batch_shape))).reshape(self.batch_shape)[index]
        axes = np.unravel_index(place, self.batch_shape)

        def pick(array: Array, core: int) -> Array:
            extents = array.shape[: array.ndim - core]
            mine = axes[len(axes) - len(extents) :]
            return array[tuple(i if n > 1 else 0 for i, n in zip(mine, extents, strict=True))]

        A = self.A
        A = SparseMatrix(pick(A.data, 1), A.pattern) if isinstance(A, SparseMatrix) else pick(A, 2)
        network = self.network and self.network.for_pair(int(axes[-1]) if axes else 0)
        b, c = pick(self.b, 1 + self.commodities), pick(self.c, 1)
        return Problem(A, b, c, self.directed, commodities=self.commodities, network=network)

    def path(self, flow: Float[ArrayLike, " m"]) -> list[Hashable]:
        """The nodes of one whole path that carries `flow` from the source to the target."""
        if self.network is None:
            raise ValueError("Only a problem made from edges has paths. See Problem.from_edges.")
        return self.network.path(np.asarray(flow), self.directed)

    @classmethod
    def from_edges(
        cls,
        tails: Sequence[Hashable] | ArrayLike,
        heads: Sequence[Hashable] | ArrayLike,
        costs: Numbers | None = None,
        source: Hashable | Sequence[Hashable] = None,
        target: Hashable | Sequence[Hashable] = None,
        directed: bool = False,
        *,
        supply: Mapping[Any, float] | Sequence[Mapping[Any, float]] | None = None,
        commodities: bool = False,
        nodes: Sequence[Hashable] = (),
        coordinates: Mapping[Any, Sequence[float]] | None = None,
        zones: Sequence[Hashable] = (),
        reverse_costs: Numbers | None = None,
    ) -> "Problem":
        """A shortest path or transshipment problem. Column e of A is edge e, +1 at its tail.

        Args:
            tails: The node at which each edge starts. Nodes are any hashable labels.
            heads: The node at which each edge ends.
            costs: Shape (..., m), by default ones. `inf` closes an edge.
            source: A node, or a list of nodes for a batch that shares the network.
            target: Likewise.
            directed: Whether edges are one-way.
            supply: In place of source and target, what enters at each node; demands are negative.
            commodities: Whether `supply` is a list, with one such mapping for each commodity.
            nodes: Further nodes, which need lie on no edge. They come first among the rows.
            coordinates: The (x, y) of each node, for pictures.
            zones: Nodes at which flow may start or end, but which it may not pass through.
            reverse_costs: The cost from head to tail, `inf` on a one-way edge. This makes the
                problem directed, with a further column for each way back; see `Network.per_row`.
        """
        directed = directed or reverse_costs is not None
        if commodities != isinstance(supply, Sequence):
            raise ValueError(
                "With commodities=True, supply is a list of one {node: amount} for each commodity. "
                "Without it, supply is one such mapping."
            )
        A, b, c, network = build_network(
            tails,
            heads,
            costs,
            source,
            target,
            directed,
            supply,
            nodes,
            coordinates,
            zones,
            reverse_costs,
        )
        return cls(A, b, c, directed, commodities=commodities, network=network)

    @classmethod
    def from_transport(cls, supply: Numbers, demand: Numbers, costs: Numbers) -> "Problem":
        """Optimal transport between histograms. The flow is the plan, row by row.

        Masses and costs may be zero. Totals that differ only by rounding are made equal, by scaling
        the demands, so a gradient in the masses is that of the problem with this scaling.

        Args:
            supply: Shape (..., s).
            demand: Shape (..., d).
            costs: Shape (..., s, d).
        """
        return cls(*transport(supply, demand, costs), directed=True)

    @classmethod
    def from_networkx(
        cls,
        graph: "Graph",
        source: Hashable | Sequence[Hashable] = None,
        target: Hashable | Sequence[Hashable] = None,
        *,
        weight: str | None = "weight",
        supply: Mapping[Any, float] | None = None,
        demand: str = "demand",
        capacity: str | None = "capacity",
    ) -> "Problem":
        """The problem on a NetworkX graph of any kind, with edges in the order of `graph.edges`.

        Args:
            graph: Its nodes' `pos`, or `x` and `y`, become coordinates.
            source: As for `from_edges`.
            target: Likewise.
            weight: The edge attribute of the cost, or `None` to count hops. If no edge has a
                "weight", a lone attribute such as "length" is taken, with a warning.
            supply: As for `from_edges`.
            demand: The node attribute to read if there is no source, target or supply.
            capacity: The edge attribute to refuse if it could bind, or `None` to ignore it.
        """
        from_demands = source is None and target is None and supply is None
        supply = graphs.supplies_of(graph, demand) if from_demands else supply
        edges = list(graph.edges(data=True))
        problem = cls.from_edges(
            [edge[0] for edge in edges],
            [edge[1] for edge in edges],
            graphs.costs_of(graph, weight, from_demands and supply is not None),
            source,
            target,
            graph.is_directed(),
            supply=supply,
            nodes=list(graph),
            coordinates=graphs.places_of(graph),
        )
        if capacity is not None and (network := problem.network):
            b = np.asarray(problem.b)
            graphs.refuse_binding(
                graph, capacity, network.most_flow(b, problem.directed, problem.c)
            )
        return problem


@functools.lru_cache(maxsize=64)
def _check_shapes(A: Shape, b: Shape, c: Shape, commodities: bool) -> None:
    n, m = A[-2:]
    if commodities and (b[-2:-1] != (n,) or not b[-1]):
        raise ValueError(
            f"B has shape {b}, but A has shape {A}. Give B the shape "
            f"(..., {n}, k): a column of supplies for each of at least one commodity."
        )
    for name, shape, size, part in [("b", b, n, "row"), ("c", c, m, "column")][commodities:]:
        if shape[-1:] != (size,):
            hint = " For a column of supplies for each commodity, pass commodities=True."
            raise ValueError(
                f"{name} has shape {shape}, but A has shape {A}. "
                f"Give {name} the shape (..., {size}): one entry for each {part} of A."
                + hint
                * (name == "b" and shape[-2:-1] == (size,))
            )
    broadcast_batches({"A": A[:-2], "b": b[: -1 - commodities], "c": c[:-1]})


def broadcast_batches(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"The batch axes do not broadcast: {listing}. Make them equal, or add an axis of "
            "length 1 to get every combination."
        ) from None
