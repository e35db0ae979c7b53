"""Reachability on the host. Nothing here sees a cost."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int


def adjacency(n: int, tails: np.ndarray, heads: np.ndarray, directed: bool = True) -> Any:
    from scipy.sparse import csr_array

    graph = csr_array((np.ones(len(tails)), (tails, heads)), shape=(n, n))
    return graph if directed else graph + graph.T


def search(graph: Any, starts: Any) -> Int[np.ndarray, " n"]:
    """Breadth-first from all of `starts`: each node's parent; n for a start, < 0 if not reached."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order

    n = graph.shape[0]
    indices = np.r_[graph.indices, starts].astype(np.int32)
    indptr = np.r_[graph.indptr, len(indices)].astype(np.int32)
    rooted = csr_array((np.ones(len(indices)), indices, indptr), shape=(n + 1, n + 1))
    return breadth_first_order(rooted, n)[1][:n]


def reached(graph: Any, starts: Any) -> Bool[np.ndarray, " n"]:
    return search(graph, starts) >= 0


def route(graph: Any, source: int, target: int) -> list[int] | None:
    parents = search(graph, [source])
    if parents[target] < 0:
        return None
    nodes = [target]
    while nodes[-1] != source:
        nodes.append(parents[nodes[-1]])
    return nodes[::-1]


def edge_ends(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """The tail and head of each column of an incidence matrix; both 0 for an empty column."""
    entries = matrix.tocoo()
    ends = np.zeros((2, matrix.shape[1]), int)
    ends[(entries.data < 0).astype(int), entries.col] = entries.row
    return ends[0], ends[1]


def supplies_connect(matrix: Any, b: Float[np.ndarray, "*batch n"]) -> Bool[np.ndarray, "*batch"]:
    """Whether, along one-way edges, every demand has a supply behind it and the reverse."""
    tails, heads = edge_ends(matrix)
    forward, backward = adjacency(len(b.T), tails, heads), adjacency(len(b.T), heads, tails)
    supplies = b.reshape(-1, b.shape[-1])
    # A supply that came from A @ x may hold rounding noise where it should be zero.
    noise = 100 * np.finfo(b.dtype).eps * np.abs(supplies).max(axis=1, keepdims=True)

    def covers(graph: Any, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        if len(starts) <= len(b.T):
            found = np.array([reached(graph, np.flatnonzero(own)) for own in starts])
        else:  # with more members than nodes, one search from each node serves them all
            found = starts @ np.array([reached(graph, [node]) for node in range(len(b.T))])
        return (found | ~ends).all(axis=1)

    served = covers(forward, supplies > 0, supplies < -noise)
    return (served & covers(backward, supplies < 0, supplies > noise)).reshape(b.shape[:-1])
