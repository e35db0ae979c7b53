"""Optimal transport between histograms, as a flow on the complete bipartite network."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..precision import as_real, is_traced, refuse_where
from .network import incidence
from .sparse import Pattern, SparseMatrix, canonical
from .supplies import ROUNDING


@functools.lru_cache(maxsize=16)
def _structure(sources: int, targets: int) -> tuple[np.ndarray, Pattern]:
    tails, heads = np.divmod(np.arange(sources * targets), targets)
    matrix = canonical(incidence(sources + targets, tails, sources + heads))
    return matrix.data, Pattern(matrix)


def transport(supply: Any, demand: Any, costs: Any) -> tuple[SparseMatrix, Array, Array]:
    """A, b and c. The demands are scaled to the supplies' total, if only rounding parts them."""
    named = {"supply": supply, "demand": demand, "costs": costs}
    supply, demand, costs = (as_real(value, name) for name, value in named.items())
    sizes = supply.shape[-1:] + demand.shape[-1:]
    if len(sizes) < 2 or costs.shape[-2:] != sizes or 0 in sizes:
        raise ValueError(
            f"supply, demand and costs have the shapes {supply.shape}, {demand.shape} and "
            f"{costs.shape}, but need (..., s), (..., d) and (..., s, d)."
        )
    for name, masses in (("supply", supply), ("demand", demand)):
        refuse_where(masses, lambda mass: mass < 0, name, "a mass cannot be negative")
    b = _balanced(supply, demand)
    data, pattern = _structure(*sizes)
    return SparseMatrix(as_real(data, "A"), pattern), b, costs.reshape(*costs.shape[:-2], -1)


def _balanced(supply: Any, demand: Any) -> Float[Array, "*batch n"]:
    xp: Any = jnp if is_traced((supply, demand)) else np
    supply, demand = xp.asarray(supply), xp.asarray(demand)
    batch = np.broadcast_shapes(supply.shape[:-1], demand.shape[:-1])
    given, taken = (xp.broadcast_to(v.sum(-1), batch) for v in (supply, demand))
    apart = abs(given - taken) > ROUNDING * xp.maximum(given, taken)
    if xp is np and apart.any():  # traced totals that are apart make their member infeasible
        index = tuple(np.argwhere(apart)[0].tolist())
        place = f" in member {list(index)}" * bool(index)
        raise ValueError(
            f"The supplies sum to {given[index]:.9g} and the demands to {taken[index]:.9g}, an "
            f"imbalance of {(given - taken)[index]:.3g}{place}. "
            "Normalize both, or add a bin that takes the difference."
        )
    kept = apart | (taken == 0)
    factor = xp.where(kept, 1, given / xp.where(kept, 1, taken))[..., None]
    return xp.concatenate(
        [xp.broadcast_to(supply, (*batch, supply.shape[-1])), -factor * demand], -1
    )
