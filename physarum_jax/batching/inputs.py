"""All that one call integrates, as a tree whose leaves have batch axes."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..dynamics import Dynamics, responses, schedules
from ..dynamics.nonlinear import Nonlinear
from ..dynamics.snapshot import Snapshot
from ..dynamics.user_functions import Restricted, UserFunction
from ..problems.sparse import Matrix, SparseMatrix


class Member(eqx.Module):
    """All that one integration needs. The mathematics is written for one without batch axes."""

    A: Matrix
    b: Float[Array, "*batch n"] | Float[Array, "*batch n k"]
    c: Float[Array, "*batch m"]
    dynamics: Dynamics
    x0: Float[Array, "*batch m"] | None
    gaps: Float[Array, "*batch gaps"]  # to meet, widest first
    save_times: Float[Array, "*batch saves"]
    stops: Float[Array, "*batch stops"]  # further times that steps land on, in order
    tolerance: Float[Array, "*batch"]
    floor: Float[Array, "*batch"]  # for `solve`, relative to the scale of the flow
    end: Float[Array, "*batch"]
    dtmax: Float[Array, "*batch"]
    admissible: Float[Array, "*batch"]  # 0 where the host already knows that there is no path
    directed: bool = eqx.field(static=True)
    commodities: bool = eqx.field(static=True, default=False)
    snapshot: Snapshot | None = eqx.field(static=True, default=None)

    @property
    def m(self) -> int:
        """The number of edges. A complex matrix has two real columns for each."""
        return self.c.shape[-1]

    @property
    def is_linear(self) -> bool:
        """Whether what the dynamics solves is a linear program."""
        return not self.commodities and not isinstance(self.dynamics, Nonlinear)

    def core_ranks(self) -> list[int]:
        """For each leaf, how many trailing axes belong to one instance."""
        ranks = [1 if isinstance(self.A, SparseMatrix) else 2, 1 + self.commodities, 1]
        ranks += [len(axes) for _, axes, _ in parameters(self.dynamics)]
        return ranks + [1] * (self.x0 is not None) + [1, 1, 1, 0, 0, 0, 0, 0]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        pairs = zip(jax.tree.leaves(self), self.core_ranks(), strict=True)
        return np.broadcast_shapes(*(leaf.shape[: leaf.ndim - rank] for leaf, rank in pairs))


def parameters(node: Any, name: str = "", axes: str = "m") -> list[tuple[str, str, Array]]:
    """Each array of a dynamics in tree order, with its name and its axes within one instance."""
    if isinstance(node, Dynamics | schedules.Schedule | responses.Response):
        core = getattr(node, "core_axes", {})
        fields = [f.name for f in dataclasses.fields(node) if not f.metadata.get("static")]
        return [p for f in fields for p in parameters(getattr(node, f), f, core.get(f, "m"))]
    if isinstance(node, eqx.Module):
        return [(name, "k" * leaf.ndim, leaf) for leaf in jax.tree.leaves(node)]
    return [(name, axes[len(axes) - leaf.ndim :] if leaf.ndim < len(axes) else axes, leaf)
            for leaf in jax.tree.leaves(node)]  # fmt: skip


def one_instance(dynamics: Dynamics) -> Dynamics:
    """With the shape and type that each array has for one instance, in place of its values."""
    shapes = [
        jax.ShapeDtypeStruct(array.shape[array.ndim - len(axes) :], array.dtype)
        for _, axes, array in parameters(dynamics)
    ]
    return jax.tree.unflatten(jax.tree.structure(dynamics), shapes)


def on_edges(dynamics: Dynamics, kept: np.ndarray, m: int) -> Dynamics:
    """The dynamics of some of the m edges alone. A function a(t, x) sees the others at zero."""
    leaves = [
        array[..., kept] if axes.endswith("m") and array.shape[-1] == m else array
        for _, axes, array in parameters(dynamics)
    ]
    dynamics = jax.tree.unflatten(jax.tree.structure(dynamics), leaves)

    def restrict(node: Any) -> Any:
        if isinstance(node, UserFunction):
            return UserFunction.wrap(Restricted(node, tuple(kept.tolist()), m))
        return node

    return jax.tree.map(restrict, dynamics, is_leaf=lambda node: isinstance(node, UserFunction))
