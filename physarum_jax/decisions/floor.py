"""The floor that `solve` keeps under x, which follows the units of flow and cost."""

import jax.numpy as jnp

from ..precision import by_precision, current
from .signature import Count, Edges, Real, Truth, decision


@decision
def spread_widely(c: Edges) -> Truth:
    """Whether costs differ by more than a floor, and potentials at the nodes, can resolve."""
    return c.max(axis=-1) > current().thresholds.most_strain * c.min(axis=-1)


@decision
def first_floor(
    c: Edges, flow: Edges, unit: Real, relative: Real, idle: Truth, directed: bool
) -> Edges:
    """The flow at x = 1 gives a unit and a length, whose product bounds the optimum from below.

    No edge's floor costs more than its share of that.
    """
    share = jnp.where(idle, 1, jnp.sum(c * (flow * (1 / unit)) ** 2) / c)
    if not directed:
        return relative * unit * jnp.minimum(share, 1)
    # Flow leaks backwards through a one-way edge's floor, the more the cheaper the edge.
    return by_precision(0.03, 0.3) * relative * unit * jnp.minimum(share, 1 / share)


@decision
def capacity(grown: Edges, floor: Edges, idle: Truth) -> Edges:
    """x. With b = 0 the optimum is x = 0, which a floor would put out of reach."""
    return grown + floor * jnp.where(idle, 0, 1).astype(grown.dtype)


@decision
def next_refit(tried: Count, sparse: bool) -> Count:
    """The count of steps at which the floor is next refitted.

    The first guess is good for a dense matrix, and far too low for a large network.
    """
    return jnp.maximum(2 * tried, 8 if sparse else 64)


@decision
def refitted_floor(
    c: Edges, grown: Edges, slope: Edges, floor: Edges, relative: Real, due: Truth, directed: bool
) -> Edges:
    """If one is due, the highest floor that the flow found so far leaves room for.

    Too low a floor leaves the dead edges' stresses to rounding noise, and too high a one lets flow
    leak backwards.
    """
    flow = (grown + floor) * jnp.abs(slope)
    objective = jnp.sum(c * flow)
    room = jnp.minimum(objective / c, jnp.sum(jnp.ones_like(c)) * jnp.max(flow))
    leak = jnp.maximum(-slope, 1) if directed else 1
    return jnp.where(due & (objective > 0), relative * room / leak, floor)
