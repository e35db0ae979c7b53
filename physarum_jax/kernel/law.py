"""A dynamics as the kernel runs it: its growth rate and that rate's derivatives, traced by JAX."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import precision
from ..batching.inputs import Member, one_instance
from ..decisions import lyapunov
from ..dynamics import Dynamics
from ..dynamics.nonlinear import Nonlinear, rate_of
from ..dynamics.user_functions import finite_or_zero, is_users
from ..integrate.plan import Goal
from .last_digits import with_care
from .operations import UnsupportedError, as_integers
from .records import Ports, Routine
from .registers import NO_EDGE, Instruction, Registers, View
from .translation import translate


class Law(NamedTuple):
    ports: Ports
    starts: np.ndarray  # of each routine among the instructions, and the end of the last
    code: list[Instruction]
    registers: int
    constants: np.ndarray  # the place and the bits of each


def _half(dtype: Any) -> int:
    """An integer may have more digits than a real, so it goes as two, in this base. Else 0."""
    return 16 ** np.dtype(dtype).itemsize * (np.dtype(dtype).kind in "iu")


def table_of(dynamics: Dynamics) -> Float[Array, " parameters"]:
    """One member's parameters, in the order of the first registers."""
    parts = [jnp.zeros(0)]
    for leaf in map(jnp.ravel, jax.tree.leaves(dynamics)):
        parts += jnp.divmod(leaf, _half(leaf.dtype)) if _half(leaf.dtype) else [leaf]
    return jnp.concatenate([part.astype(precision.dtype()) for part in parts])


def from_table(table: Float[Array, " parameters"], like: Dynamics) -> Dynamics:
    """`like` need only have the shapes and types."""
    leaves, structure = jax.tree.flatten(like)
    found, start = [], 0
    for leaf in leaves:
        half = _half(leaf.dtype)
        part = table[start : start + leaf.size * (1 + bool(half))]
        start += part.size
        if half:
            high, low = part.astype(int).astype(leaf.dtype).reshape(2, -1)
            part = high * half + low
        found.append(part.reshape(leaf.shape).astype(leaf.dtype))
    return jax.tree.unflatten(structure, found)


def law_of(member: Member, goal: Goal, adjoint: bool = False) -> Law | str:
    """The program that src/laws/law.h runs, or else the name of an operation that it lacks.

    Args:
        member: With or without batch axes.
        goal: Under `solve`, each step sees a schedule's mean over that step.
        adjoint: Whether gradients will be taken.
    """
    shapes, structure = jax.tree.flatten(one_instance(member.dynamics))
    return _law(
        structure, tuple(shapes), member.m, goal, adjoint, precision.dtype(), member.snapshot
    )


@functools.lru_cache(maxsize=64)
def _law(structure: Any, shapes: tuple, *settings: Any) -> Law | str:
    if any(getattr(leaf.dtype, "kind", None) not in ("b", "i", "u", "f") for leaf in shapes):
        return "a parameter that is no real number"
    like = structure.unflatten(shapes)
    try:
        return _compiled(like, *settings[:-1])  # the snapshot only tells laws apart
    except UnsupportedError as error:
        return str(error)


def _compiled(like: Dynamics, m: int, goal: Goal, adjoint: bool, real: np.dtype) -> Law:
    table = np.arange(sum(v.size * (1 + bool(_half(v.dtype))) for v in jax.tree.leaves(like)))
    registers = Registers(len(table), real)
    ports = {name: registers.port((), Routine.PREPARE) for name in ("start", "length")}

    def trace(function: Callable[..., Any], *views: View) -> list[View]:
        """`function` takes the rate, as one of the parameters and a state, and those parameters."""

        def traced(table: Array, start: Array, length: Array, *arrays: Array) -> Any:
            def rate(table: Array, *state: Array) -> Array:
                dynamics = from_table(table, like)
                averaged = goal == Goal.CERTIFY
                return rate_of(dynamics.averaged(start, length) if averaged else dynamics, *state)

            return function(rate, table, *arrays)

        given = table, ports["start"], ports["length"], *views
        jaxpr = jax.make_jaxpr(traced)(*(jax.ShapeDtypeStruct(v.shape, real) for v in given))
        if precision.is_traced(jaxpr.consts):
            raise UnsupportedError("a traced value that is none of its parameters")
        return translate(registers, jaxpr, given)

    def inputs(routine: Routine, *names: str) -> list[View]:
        ports.update({name: registers.port(m, routine) for name in names})
        return [ports[name] for name in names]

    def state(prefix: str, routine: Routine) -> list[View]:
        ports[f"{prefix}time"] = registers.port((), routine)
        ports[f"{prefix}x"] = registers.port(m, routine, edges=np.arange(m))
        ports[f"{prefix}log_x"] = registers.port(m, routine, edges=np.arange(m))
        ports[f"{prefix}stress"] = registers.port(m, routine)
        return [ports[prefix + name] for name in ("time", "x", "log_x", "stress")]

    stage, base = state("", Routine.RATE), state("base_", Routine.LINEARIZE)
    (rate,) = trace(lambda rate, *point: rate(*point), *stage)
    timed, edges = registers.needed([rate])[stage[0]], registers.edges[rate]
    reads_x = (edges != NO_EDGE).any()
    coupled = ((edges != NO_EDGE) & (edges != np.arange(m))).any()

    results = {"rate": rate}
    results["base_rate"], results["gain"] = trace(functools.partial(_along, 3), *base)
    if timed:
        results["drift"] = trace(functools.partial(_along, 0), *base)[1]
    if reads_x and not coupled:
        results["feedback"] = trace(_change, *base, registers.constant(np.ones(m)))[0]
    if coupled:
        results["change"] = trace(_change, *base, *inputs(Routine.CORRECT, "direction"))[0]
    for name in {"gain", "drift", "feedback", "change"} & set(results) if is_users(like) else ():
        results[name] = trace(lambda _, __, slope: finite_or_zero(slope), results[name])[0]
    if isinstance(like, Nonlinear):
        there = inputs(Routine.MEASURE, "measured_log_x", "measured_stress")
        measures = trace(lambda _, table, *at: _measures(from_table(table, like), *at), *there)
        results |= dict(zip(("resting", "exponent", "convex"), measures, strict=True))
    if goal != Goal.CERTIFY and not adjoint:
        there = inputs(Routine.LYAPUNOV, *(f for f in Ports._fields[:-1] if f.startswith("level_")))
        both = trace(lambda _, table, *at: _level_and_rate(from_table(table, like), *at), *there)
        results["level"], results["level_rate"] = both
    if adjoint:
        ports["cotangent"] = registers.port(m, Routine.PULL)
        results["pulled_log_x"], results["pulled_parameters"] = trace(
            _pulled, *base, ports["cotangent"]
        )
        results = {
            name: view
            for name, view in results.items()
            if view.size and (reads_x or name != "pulled_log_x")
        }
    results = {name: registers.side_by_side(view) for name, view in results.items()}
    return _assembled(registers, ports, results)


def _along(argument: int, rate: Callable, table: Array, *state: Array) -> tuple[Array, Array]:
    """The rate, and its derivative as every entry of the time or the stress rises alike."""

    def moved(value: Array) -> Array:
        return rate(table, *state[:argument], value, *state[argument + 1 :])

    return jax.jvp(moved, (state[argument],), (jnp.ones_like(state[argument]),))


def _change(
    rate: Callable, table: Array, t: Array, x: Array, u: Array, stress: Array, v: Array
) -> Array:
    return jax.jvp(lambda x, u: rate(table, t, x, u, stress), (x, u), (x * v, v))[1]


def _measures(dynamics: Any, u: Array, stress: Array) -> list[Array]:
    return [dynamics.resting(u, stress), *dynamics.cost()]


def _level_and_rate(
    dynamics: Dynamics, c: Array, u: Array, x: Array, slope: Array, growth: Array, response: Array
) -> tuple[Array, Array]:
    """The kernel solves for the slope, and for its tangent: by dp = -M⁻¹ dM p, minus `response`."""
    tangents = growth, x * growth, -response
    return jax.jvp(functools.partial(lyapunov.level, dynamics, c), (u, x, slope), tangents)


def _pulled(
    rate: Callable, table: Array, t: Array, x: Array, u: Array, stress: Array, w: Array
) -> tuple[Array, Array]:
    on_table, on_x, on_u = jax.vjp(lambda p, x, u: rate(p, t, x, u, stress), table, x, u)[1](w)
    return x * on_x + on_u, on_table


def _assembled(registers: Registers, ports: dict[str, View], results: dict[str, View]) -> Law:
    """A port that nothing reads is left out. So are results that the law has no need of."""
    zero = registers.constant(0)
    live = registers.needed(list(results.values()))
    used = {name: view for name, view in ports.items() if live[view].any()} | results
    fixed = registers.known | (np.arange(len(live)) < registers.parameters)
    nodes = with_care([node for node in registers.nodes if live[node.out].any()], fixed)
    # Registers that nothing uses take no room. One zero stays, so that XLA gets no empty array.
    kept = live | fixed & ~registers.known
    for view in (zero, *used.values(), *(node.out for node in nodes)):
        kept[view] = True
    places, routines = np.cumsum(kept) - 1, [[] for _ in Routine]  # type: ignore[var-annotated]
    for node in nodes:
        moved = node._replace(
            out=places[node.out], operands=tuple(places[v] for v in node.operands)
        )
        routines[node.routine] += registers.instructions(moved)
    constants = np.flatnonzero(registers.known & kept)
    return Law(
        Ports(**{name: int(places[view.ravel()[0]]) for name, view in used.items()}),
        np.cumsum([0, *map(len, routines)]),
        [step for routine in routines for step in routine],
        int(kept.sum()),
        np.c_[places[constants], as_integers(registers.values[constants])].astype(np.int64),
    )
