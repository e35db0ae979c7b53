"""Reading and running jaxprs, the programs that JAX makes of a user's function."""

import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from ..precision import is_traced

# Given an equation and its operands, this gives its results.
Rule = Callable[[Any, list[Any]], Sequence[Any]]


def bind(equation: Any, operands: list[Any]) -> Sequence[Any]:
    """The rule that leaves an equation as it is."""
    primitive = equation.primitive
    out = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return out if primitive.multiple_results else [out]


def evaluate(
    closed: Any, arguments: Sequence[Any], rule: Rule = bind, constants: Sequence[Any] | None = None
) -> list[Any]:
    jaxpr, constants = closed.jaxpr, closed.consts if constants is None else constants
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, rule(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def within(equation: Any) -> Iterator[Any]:
    """An equation, and all those of the programs that it calls."""
    yield equation
    for value in equation.params.values():
        for inner in value if isinstance(value, tuple) else [value]:
            if isinstance(inner, Jaxpr | ClosedJaxpr):
                for own in inner.eqns:
                    yield from within(own)


def digest(closed: Any, is_left_out: Callable[[Any], bool] = lambda _: False) -> bytes:
    """Equal for two programs only if they compute the same, derivatives included.

    A constant counts by its value, unless its variable is left out. So does a literal, which is
    known by the identity of its equation and its place among the operands.
    """
    return _digest(closed, is_left_out, True)


def _digest(closed: Any, is_left_out: Callable[[Any], bool], with_rules: bool) -> bytes:
    jaxpr, total = getattr(closed, "jaxpr", closed), hashlib.blake2b(digest_size=16)
    numbers: dict[Any, int] = {}

    def name(atom: Any, place: Any = None) -> Any:
        kind = getattr(atom.aval, "shape", None), getattr(atom.aval, "dtype", None)
        if not isinstance(atom, Literal):
            return numbers.setdefault(atom, len(numbers)), kind
        return kind if is_left_out(place) else (kind, _content(atom.val))

    def described(value: Any, is_branch: bool) -> Any:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return (
                _digest(value, is_left_out, with_rules) if is_branch else _kept(value, with_rules)
            )
        if type(value) is tuple:
            return [described(part, is_branch) for part in value]
        return id(value) if callable(value) else value

    parts = [name(atom) for atom in (*jaxpr.constvars, *jaxpr.invars)]
    pairs = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=False)
    parts += [None if is_left_out(atom) else _content(value) for atom, value in pairs]
    for equation in jaxpr.eqns:
        parameters = dict(equation.params)
        if parameters.pop("jvp_jaxpr_fun", None) and with_rules:
            parts.append(_digest(_derivative(equation), lambda _: False, False))
        parts += [equation.primitive.name, *map(name, equation.outvars)]
        parts += [name(atom, (id(equation), k)) for k, atom in enumerate(equation.invars)]
        parts += [(key, described(v, key == "branches")) for key, v in parameters.items()]
    total.update(repr([parts, *map(name, jaxpr.outvars)]).encode())
    return total.digest()


@functools.lru_cache(maxsize=256)
def _kept(closed: Any, with_rules: bool) -> bytes:
    """The programs of `jax.numpy` come again in every trace."""
    return _digest(closed, lambda _: False, with_rules)


def _content(value: Any) -> Any:
    if is_traced(value):
        return id(value)
    is_key = jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
    return hashlib.blake2b(
        np.asarray(jax.random.key_data(value) if is_key else value).tobytes()
    ).digest()


def _derivative(equation: Any) -> Any:
    """What a `custom_jvp` declares, which may read other variables than the function does."""
    fixed = equation.params.get("num_consts", 0)

    def tangents(*operands: Any) -> Any:
        moving = [k for k, v in enumerate(operands) if k >= fixed and v.dtype.kind == "f"]

        def call(*moved: Any) -> Any:
            new = dict(zip(moving, moved, strict=True))
            return bind(equation, [new.get(k, v) for k, v in enumerate(operands)])

        return jax.jvp(call, [operands[k] for k in moving], [operands[k] for k in moving])

    return jax.make_jaxpr(tangents)(*(atom.aval for atom in equation.invars))


def unrolled(equation: Any, operands: list[Any], run: Callable, arrays: Any) -> list[Any]:
    """The results of a `scan`, if `run` applies its body. `arrays` is NumPy or `jax.numpy`."""
    body, length = equation.params["jaxpr"], equation.params["length"]
    # What is scanned over, and what is stacked, has one axis more outside the body than inside.
    inner = getattr(body, "jaxpr", body)
    fixed, carried = (
        sum(v.aval.ndim == w.aval.ndim for v, w in zip(*pair, strict=True))
        for pair in ((equation.invars, inner.invars), (equation.outvars, inner.outvars))
    )
    carry, rows = operands[fixed - carried : fixed], {}
    for index in range(length)[:: -1 if equation.params["reverse"] else 1]:
        now = [operand[index] for operand in operands[fixed:]]
        out = run(body, [*operands[: fixed - carried], *carry, *now])
        carry, rows[index] = out[:carried], out[carried:]
    stacked = zip(*(rows[index] for index in range(length)), strict=True)
    return carry + [arrays.stack(part) for part in stacked]
