"""A look ahead at a user's law, for pulses that a long step would stride over.

Step control sees a law only at a step's own stages. So before the integration the law alone, with
no energy solve, is sampled in time. Steps must then land wherever it bends more than on either
side, and on each save time at which it is not what those samples suggest.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..batching.inputs import Member
from ..batching.mapping import over_batch, with_fields
from ..dynamics.nonlinear import rate_of
from ..dynamics.user_functions import functions_read_time
from ..engine.platforms import on_each_device

_SAMPLES = 1024  # evenly spread in ln(1 + t)
_FEWEST = 64
_BUDGET = 2**22  # values of the law, beyond which a large batch or network gets fewer samples
_HORIZON = 1e6  # how far to look where there is no last save time
_CAPACITIES = (1.0, 1e-2)  # at which the law is sampled, in case x hides a pulse


def with_stops(member: Member) -> Member:
    if not (functions_read_time(member.dynamics) or (member.snapshot and member.snapshot.timed)):
        return member
    # Only the law's own batch axes count, and a function has none.
    blank = jnp.zeros(member.m, member.c.dtype)
    alone = with_fields(member, A=blank[None], b=blank[:1], c=blank, x0=None, commodities=False)
    alone = with_fields(alone, admissible=blank[0])
    return with_fields(member, stops=on_each_device(_stops, jax.lax.stop_gradient(alone)))


@eqx.filter_jit
def _stops(member: Member) -> Float[Array, "*batch stops"]:
    size = member.m * math.prod(member.batch_shape) * len(_CAPACITIES)
    count = max(min(_BUDGET // size, _SAMPLES), _FEWEST)
    together = max(_BUDGET // size, 1)

    def one(member: Member) -> Array:
        saves, ones = member.save_times, jnp.ones_like(member.c)

        def sample(t: Array) -> Array:
            states = [(x * ones, math.log(x) * ones, 2 * ones) for x in _CAPACITIES]
            return jnp.concatenate([rate_of(member.dynamics, t, *state) for state in states])

        def length(values: Array) -> Array:
            return jnp.linalg.norm(jnp.nan_to_num(values, posinf=0, neginf=0), axis=-1)

        span = jnp.log1p(saves[-1] if len(saves) else jnp.minimum(member.end, _HORIZON))
        grid = jnp.expm1(span * jnp.arange(count + 1, dtype=span.dtype) / count)
        rates = jax.lax.map(sample, grid, batch_size=together)
        noise = 30 * jnp.finfo(span.dtype).eps * length(rates)
        bends = jnp.pad(length(jnp.diff(rates, 2, axis=0)), 1)
        sides = jnp.stack([jnp.roll(bends, 1), jnp.roll(bends, -1)])
        peaks = (bends >= sides.max(axis=0)) & (bends > sides.min(axis=0) + noise)

        def is_unforeseen(t: Array) -> Array:
            place = jnp.log1p(t) / span * count
            cell = jnp.clip(place.astype(jnp.int32), 0, count - 1)
            expected = rates[cell] + (place - cell) * (rates[cell + 1] - rates[cell])
            return length(sample(t) - expected) > bends[cell] + bends[cell + 1] + noise[cell]

        unforeseen = jax.lax.map(is_unforeseen, saves, batch_size=together) if len(saves) else False
        found = jnp.where(peaks, grid, jnp.inf), jnp.where(unforeseen, saves, jnp.inf)
        return jnp.sort(jnp.concatenate(found))

    return over_batch(one, member)
