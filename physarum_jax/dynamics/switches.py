"""The places where a law jumps: its comparisons and roundings of what changes along a path."""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from . import jaxprs
from .growth import Dynamics
from .nonlinear import rate_of

_MOST_PASSES = 64  # of a loop, which is written out
_COMPARISONS = ("lt", "le", "gt", "ge", "lt_to", "le_to")
# Given the values before and after a jump, the argument at which it happened.
_THRESHOLDS: dict[str, Callable[[Array, Array], Array]] = {
    **dict.fromkeys((*_COMPARISONS, "sign"), lambda before, after: 0 * before),
    "floor": jnp.maximum,
    "ceil": jnp.minimum,
    "round": lambda before, after: (before + after) / 2,
    "convert_element_type": lambda a, b: jnp.where(jnp.abs(a) > jnp.abs(b), a, b),
}

Flat = Float[Array, " switches"]


class Reads(enum.Flag):
    NOTHING = 0
    TIME = enum.auto()
    STATE = enum.auto()
    PARAMETER = enum.auto()  # one in which a derivative is wanted


class Switches:
    """A growth rate whose switches can be read, and held.

    Attributes:
        moves: Whether the instant of some switch depends on the state, or on a wanted parameter.
        hidden: The name of an operation that may jump where this cannot see it, if there is one.
    """

    def __init__(self, dynamics: Dynamics, m: int, wanted: Sequence[bool] = ()) -> None:
        def rate(dynamics: Dynamics, t: Array, u: Array, stress: Array) -> Array:
            return rate_of(dynamics, t, jnp.exp(u), u, stress)

        real = jax.dtypes.canonicalize_dtype(float)
        examples = [jax.ShapeDtypeStruct(v.shape, v.dtype) for v in jax.tree.leaves(dynamics)]
        state = [jax.ShapeDtypeStruct(shape, real) for shape in ((), (m,), (m,))]
        whole = jax.make_jaxpr(rate)(
            jax.tree.unflatten(jax.tree.structure(dynamics), examples), *state
        )
        self._program = jax.make_jaxpr(lambda *given: jaxprs.evaluate(whole, given, _written_out))(
            *examples, *state
        )
        sources = [
            Reads.PARAMETER if w else Reads.NOTHING for w in wanted or [False] * len(examples)
        ]
        sources += [Reads.TIME, Reads.STATE, Reads.STATE]
        reads = dict(zip(self._program.jaxpr.invars, sources, strict=True))
        self._equations: list[Any] = []
        self.moves, self.hidden = False, ""
        for equation in self._program.jaxpr.eqns:
            inputs = (reads.get(v, Reads.NOTHING) for v in jaxprs.variables(equation.invars))
            read = functools.reduce(Reads.__or__, inputs, Reads.NOTHING)
            moves = Reads.STATE in read or (Reads.TIME | Reads.PARAMETER) in read
            if _is_switch(equation):
                self._equations += [equation] * bool(read & ~Reads.PARAMETER)
                self.moves |= moves
                continue
            moving = {v for v in jaxprs.variables(equation.invars) if reads.get(v)}
            # As in x == x.max(). An equality with a constant holds for an instant at most.
            is_tie = equation.primitive.name in ("eq", "ne") and len(moving) == 2
            if moves and (is_tie or _may_hide_a_jump(equation)):
                self.hidden = equation.primitive.name
            reads |= {v: read for v in equation.outvars if v.aval.dtype.kind == "f"}

    def __bool__(self) -> bool:
        return bool(self._equations)

    def __call__(
        self, dynamics: Dynamics, point: tuple[Array, Array, Array], held: Flat | None = None
    ) -> tuple[Float[Array, " m"], Flat, Flat]:
        """At the point (t, ln x, stress): the rate, each switch's argument, and its own value.

        The rate is that with each switch at its value in `held`, unless that is NaN.
        """
        arguments: list[Array] = []
        values: list[Array] = []
        own, real = set(map(id, self._equations)), point[0].dtype

        def rule(equation: Any, operands: list[Any]) -> Sequence[Any]:
            out = jaxprs.bind(equation, operands)
            if id(equation) not in own:
                return out
            (value,), start = out, sum(map(len, values))
            argument = operands[0] - operands[1] if len(operands) == 2 else operands[0]
            arguments.append(jnp.ravel(argument).astype(real))
            values.append(jnp.ravel(value).astype(real))
            if held is None:
                return out
            given = held[start : start + value.size].reshape(value.shape)
            return [jnp.where(jnp.isnan(given), value, given.astype(value.dtype))]

        (rate,) = jaxprs.evaluate(self._program, [*jax.tree.leaves(dynamics), *point], rule)
        return rate, jnp.concatenate(arguments), jax.lax.stop_gradient(jnp.concatenate(values))

    def thresholds(self, before: Flat, after: Flat) -> Flat:
        parts, start = [], 0
        for equation in self._equations:
            own = slice(start, start := start + equation.outvars[0].aval.size)
            parts.append(_THRESHOLDS[equation.primitive.name](before[own], after[own]))
        return jnp.concatenate(parts)


def _is_switch(equation: Any) -> bool:
    name = equation.primitive.name
    if name not in _THRESHOLDS or equation.invars[0].aval.dtype.kind != "f":
        return False
    return name != "convert_element_type" or equation.outvars[0].aval.dtype.kind in "iu"


def _may_hide_a_jump(equation: Any) -> bool:
    """A function with a derivative of its own is taken at its word."""
    if equation.primitive.name.startswith("custom"):
        return False
    return any(
        _is_switch(inner)
        or inner.primitive.name in ("argmax", "argmin", "top_k", "rem")
        or (inner.primitive.name == "sort" and len(inner.outvars) > 1)
        for inner in jaxprs.within(equation)
    )


def _written_out(equation: Any, operands: list[Any]) -> Sequence[Any]:
    """The rule that leaves no call, branch or short loop, so that every switch is in plain view."""
    name, parameters = equation.primitive.name, equation.params
    if name in ("jit", "closed_call"):
        inner = parameters.get("jaxpr") or parameters["call_jaxpr"]
        return jaxprs.evaluate(inner, operands, _written_out)
    if name == "rem" and equation.outvars[0].aval.dtype.kind == "f":
        a, b = operands
        return [a - b * jnp.sign(a * b) * jnp.floor(jnp.abs(a / b))]
    if name == "cond":
        index, results = operands[0], []
        for number, branch in enumerate(parameters["branches"]):
            # A branch that is not taken must not put its NaN into a derivative.
            own = [jnp.where(index == number, v, jax.lax.stop_gradient(v)) for v in operands[1:]]
            results.append(jaxprs.evaluate(branch, own, _written_out))
        return [jax.lax.select_n(index, *cases) for cases in zip(*results, strict=True)]
    if name == "scan" and 0 < parameters["length"] <= _MOST_PASSES:
        return jaxprs.unrolled(
            equation, operands, lambda body, given: jaxprs.evaluate(body, given, _written_out), jnp
        )
    return jaxprs.bind(equation, operands)
