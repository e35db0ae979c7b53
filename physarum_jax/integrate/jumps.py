"""The derivative of a path across a jump of the law.

If a change of the inputs delays a switch by δ, the old rate holds for that much longer, and ln x
gains (r⁻ - r⁺) δ. A step's own derivative knows nothing of that. So step control closes in on each
jump, and the step that holds it gets that term: zero in value, and right to the second order.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ..dynamics.switches import Flat, Switches
from ..energy.system import Edges, State, System

_frozen = jax.lax.stop_gradient
_PAST = 1e-3  # of the rest of the step: how far beyond a switch its jump is measured


def _change(value: Array) -> Array:
    return value - _frozen(value)


def across(
    switches: Switches, system: System, t0: Scalar, t1: Scalar, start: State, end: State
) -> tuple[Edges, Edges]:
    """The term to add to ln x at the end of a step, and the error that the step is charged."""

    def point(t: Scalar, state: State) -> tuple[Scalar, Edges, Edges]:
        return t, state.u, system.stress(state.slope)

    law, first, last = _frozen((system.dynamics, point(t0, start), point(t1, end)))
    _, early, before = switches(law, first)
    _, late, after = switches(law, last, before)
    flipped = (after != before) & (late != early) & jnp.isfinite(late - early)
    shares = (switches.thresholds(before, after) - early) / (late - early)
    share = jnp.clip(jnp.min(jnp.where(flipped, shares, 1)), 0, 1)
    share += _PAST * (1 - share)

    # Several switches may flip at once. They are thrown one by one, and each gets its own jump.
    there = jax.tree.map(lambda a, b: a + share * (b - a), first, last)
    order = jnp.arange(len(before))

    def thrown(count: Array | int) -> Flat:
        return jnp.where(flipped, jnp.where(order < count, after, before), jnp.nan)

    rates = jax.vmap(lambda k: switches(law, there, thrown(k))[0])(jnp.arange(len(order) + 1))
    jumps = rates[:-1] - rates[1:]
    noise = 1e3 * jnp.finfo(rates.dtype).eps * (1 + jnp.abs(rates[0]))
    jumps = jnp.where(jnp.abs(jumps) <= noise, 0, jumps)
    sizes = jnp.sum(jnp.abs(jumps), axis=1)

    t, u = t0 + share * (t1 - t0), start.u + share * (end.u - start.u)
    term = _delayed(switches, system, t, u, (thrown(0), thrown(len(order))), jumps, sizes)
    return jnp.where(sizes.any(), _change(term), 0), (t1 - t0) * jnp.sum(jnp.abs(jumps), axis=0)


def _delayed(
    switches: Switches,
    system: System,
    t: Scalar,
    u: Edges,
    sides: tuple[Flat, Flat],
    jumps: Array,
    sizes: Flat,
) -> Edges:
    """What ln x gains by going on to the switch under the old rate, and back under the new."""
    law, stress = system.dynamics, system.stress(system.state(u).slope)

    def moved(begin: Scalar, at: Edges, delay: Scalar, held: Flat) -> tuple[Scalar, Edges, Edges]:
        half = at + delay / 2 * switches(law, (t, u, stress), held)[0]
        middle = begin + delay / 2, half, system.stress(system.state(half).slope)
        return begin + delay, at + delay * switches(law, middle, held)[0], 2 * middle[2] - stress

    def arguments(delay: Scalar) -> Flat:
        return switches(law, moved(t, u, delay, sides[0]), sides[0])[1]

    zero, lead = jnp.zeros_like(t), jnp.argmax(sizes)
    now, speeds = jax.jvp(arguments, (zero,), (jnp.ones_like(t),))
    counts = (sizes > 0) & _frozen(jnp.abs(speeds) > 0)
    speeds = _frozen(jnp.where(counts, speeds, jnp.inf))
    delays = -_change(jnp.where(counts, now, 0)) / speeds
    # A second pass of the chord method makes the second derivatives exact.
    excess = jnp.where(counts, arguments(delays[lead]), 0)[lead]
    delay = delays[lead] - _change(excess) / speeds[lead]

    def leg(carry: tuple, way: tuple) -> tuple[tuple, None]:
        return moved(*carry, *way)[:2], None

    (_, back), _ = jax.lax.scan(leg, (t, u), (jnp.stack([delay, -delay]), jnp.stack(sides)))
    return back - u + jnp.sum((delays - delays[lead])[:, None] * jumps, axis=0)
