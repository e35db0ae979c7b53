"""Whether a row depends on those before it, and how near to singular M has come."""

from typing import NamedTuple

import jax.numpy as jnp

from ..precision import current
from .signature import Real, Truth, decision


class Rank(NamedTuple):
    scale: Real  # that makes the rest of the row a unit vector; zero if the row is dependent
    consistent: Truth


@decision
def row_rank(before: Real, after: Real, given: Real, left: Real, earlier: Real) -> Rank:
    """From the row's length and its supply, before and after Gram-Schmidt.

    `earlier` is the sum of squares of the supplies of the orthonormal rows so far.
    """
    limits = current().thresholds
    dependent = after <= limits.rank * before
    allowed = limits.consistency * (jnp.abs(given) + before * jnp.sqrt(earlier))
    return Rank(jnp.where(dependent, 0, 1 / after), ~(dependent & (jnp.abs(left) > allowed)))


@decision
def as_pivot(error: Real) -> Real:
    """The least pivot, relative to the diagonal, that would put this error into a potential."""
    return 10 * jnp.finfo(error.dtype).eps / error
