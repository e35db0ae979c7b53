"""A function as it is at this moment: its program, and apart from that the numbers in it.

`jit` knows a function by its identity, and so would miss that a variable which it reads has
changed. A captured program is known by its content, and its numbers are arguments. So a new number
is seen, and compiles nothing.
"""

from collections.abc import Iterator, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from ..precision import is_traced
from . import jaxprs

_INDEXING = ("gather", "dynamic_slice", "dynamic_update_slice", "scatter")
_SPLITS = ("sharding", "out_sharding")  # the parameters that tie a result to a mesh


class Program:
    """Call it with the numbers that `capture` gave, and then the function's own arguments."""

    def __init__(self, closed: Any, places: list[Any]) -> None:
        self._places = places
        self._digest = jaxprs.digest(closed, set(places).__contains__)
        # A cache must not keep a traced value alive.
        constants = zip(closed.jaxpr.constvars, closed.consts, strict=True)
        self._closed = closed.replace(consts=[0 if v in places else c for v, c in constants])

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._digest == other._digest

    def __call__(self, numbers: Sequence[Any], *arguments: Any) -> Any:
        given = dict(zip(self._places, numbers, strict=True))

        def rule(equation: Any, operands: list[Any]) -> Sequence[Any]:
            operands = [given.get((id(equation), k), value) for k, value in enumerate(operands)]
            name, parameters = equation.primitive.name, equation.params
            if name in ("pvary", "reshard"):  # the engine sees the devices of a mesh all alike
                return operands
            if name == "jit":
                return jaxprs.evaluate(parameters["jaxpr"], operands, rule)
            if name != "sharding_constraint" and (splits := parameters.keys() & _SPLITS):
                equation = equation.replace(params=parameters | dict.fromkeys(splits))
            if name != "cond" or parameters.get("branches_platforms"):
                return jaxprs.bind(equation, operands)
            branches = [
                lambda *inputs, own=branch: jaxprs.evaluate(own, inputs, rule)
                for branch in parameters["branches"]
            ]
            return jax.lax.switch(operands[0], branches, *operands[1:])

        pairs = zip(self._closed.jaxpr.constvars, self._closed.consts, strict=True)
        return jaxprs.evaluate(self._closed, arguments, rule, [given.get(v, c) for v, c in pairs])[
            0
        ]


def capture(closed: Any) -> tuple[Program, list[Any]]:
    """From the jaxpr of a function with one result."""
    jaxpr, indices = closed.jaxpr, _constant_indices(closed.jaxpr)
    found = {
        variable: value
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True)
        if variable not in indices or is_traced(value)
    }
    found |= dict(_literals(jaxpr, indices))
    return Program(closed, list(found)), [_as_array(value) for value in found.values()]


def _as_array(value: Any) -> jax.Array:
    if is_traced(value):  # what stands behind it may be a Python number
        return jnp.array(value, value.dtype)
    with jax.ensure_compile_time_eval():
        # A NumPy array is copied, since its owner may write into it while the call runs.
        on_one_device = isinstance(value, jax.Array) and len(value.devices()) == 1
        return value if on_one_device else jax.device_put(np.array(value))


def _constant_indices(jaxpr: Any) -> set[Any]:
    """The variables that go into an index which is constant. The kernel must know their values."""
    varying = set(jaxpr.invars)
    for equation in jaxpr.eqns:
        if varying.intersection(jaxprs.variables(equation.invars)):
            varying.update(equation.outvars)
    wanted: set[Any] = set()
    for equation in reversed(jaxpr.eqns):
        inputs = jaxprs.variables(equation.invars)
        if wanted.intersection(equation.outvars):
            wanted.update(inputs)
        elif _indexes(equation):
            wanted.update(v for v in inputs if v not in varying and not _is_real(v))
    return wanted


def _indexes(equation: Any) -> bool:
    return any(inner.primitive.name.startswith(_INDEXING) for inner in jaxprs.within(equation))


def _is_real(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


def _literals(jaxpr: Any, indices: set[Any]) -> Iterator[tuple[Any, Any]]:
    for equation in jaxpr.eqns:
        if indices.intersection(equation.outvars):
            continue
        for place, atom in enumerate(equation.invars):
            if isinstance(atom, Literal) and (_is_real(atom) or not _may_index(jaxpr, equation)):
                yield (id(equation), place), np.asarray(atom.val, cast(Any, atom.aval).dtype)
        for branch in equation.params.get("branches", ()):
            yield from _literals(branch.jaxpr, _constant_indices(branch.jaxpr))


def _may_index(jaxpr: Any, equation: Any) -> bool:
    """An integer may be, or in a branch lead to, an index that is constant."""
    in_branch = not jaxpr.constvars and any(not _is_real(v) for v in jaxpr.invars)
    return _indexes(equation) or (in_branch and any(map(_indexes, jaxpr.eqns)))
