"""Single instances out of a shard's batch, in which some arrays may be shared."""

from typing import Any

import equinox as eqx
import jax

from ..problems.problem import Problem
from ..problems.sparse import SparseMatrix


def axes_of(tree: Any) -> Any:
    """For each leaf of a problem, a result or a truth: 0 if it has the axis of instances."""
    leaves, structure = jax.tree.flatten(tree)
    if isinstance(tree, Problem):
        ranks = 1 if isinstance(tree.A, SparseMatrix) else 2, 1 + tree.commodities, 1
        axes = [0 if leaf.ndim > rank else None for leaf, rank in zip(leaves, ranks, strict=True)]
    else:
        axes = [0 if eqx.is_array(leaf) else None for leaf in leaves]
    return jax.tree.unflatten(structure, axes)


def one_of(tree: Any, axes: Any, index: int) -> Any:
    def pick(axis: int | None, leaf: Any) -> Any:
        return leaf if axis is None else leaf[index]

    return jax.tree.map(pick, axes, tree, is_leaf=lambda axis: axis is None)


class Unstacked(list):
    """The truths of a shard, one for each instance, where they do not stack into arrays."""
