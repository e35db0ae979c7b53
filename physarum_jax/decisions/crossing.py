"""Within a step: the state at any share of it, and the share at which a gap was crossed.

The search is the Illinois method on ln(error / gap), which is nearly linear in time.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .signature import Edges, Real, decision

ITERATIONS = 8


class Bracket(NamedTuple):
    early: Real
    late: Real
    above: Real  # ln(error / gap) at `early`
    below: Real
    side: Real  # 1 if the last guess had passed the gap, -1 if not


@decision
def interpolated(share: Real, u0: Edges, u1: Edges, first: Edges, second: Edges) -> Edges:
    """`first` and `second` are the curvature terms of the tableau's dense output."""
    return u0 + share * (u1 - u0 + (1 - share) * (first + share * second))


def _excess(error: Real, gap: Real) -> Real:
    return jnp.log(jnp.maximum(error / gap, 1e-6))


@decision
def whole_step(before: Real, after: Real, gap: Real) -> Bracket:
    """From the certificate's errors at the two ends."""
    zero, above = jnp.zeros_like(gap), jnp.maximum(_excess(before, gap), 1e-30)
    return Bracket(zero, zero + 1, above, jnp.minimum(_excess(after, gap), 0), zero)


@decision
def next_guess(bracket: Bracket) -> Real:
    early, late, above, below, _ = bracket
    return early + (late - early) * (above / (above - below))


@decision
def narrowed(bracket: Bracket, guess: Real, error: Real, gap: Real) -> Bracket:
    (early, late, above, below, side), value = bracket, _excess(error, gap)
    passed = value <= 0
    return Bracket(
        jnp.where(passed, early, guess),
        jnp.where(passed, guess, late),
        jnp.where(passed, jnp.where(side > 0, above / 2, above), value),
        jnp.where(passed, value, jnp.where(side < 0, below / 2, below)),
        jnp.where(passed, 1, -1).astype(gap.dtype),
    )
