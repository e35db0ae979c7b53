"""Checks and plans a call once, and repeats its program when only the numbers differ.

A small instance takes microseconds in the kernel, and milliseconds to check and plan. So the first
call of each signature is watched. If it was one run of the kernel on the caller's own arrays, later
calls put theirs in the same places. Any call whose values could change the plan is declined.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from .. import precision
from ..dynamics import NonUniform, Uniform, schedules
from ..engine import dispatch
from ..gpu import emulator
from ..kernel import heed_interrupts
from ..problems.problem import Problem
from ..reductions.shifts import wants_shift

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_MOST_ROWS = 128  # a larger matrix may be stored sparsely, according to its values
_MOST_BYTES = 2**16  # of an option, which is compared by value
_MOST_KEPT = 64

_programs: dict[Hashable, Callable[[list], Any]] = {}


@functools.cache
def _known_type() -> type:
    """That of a dense array which is not traced."""
    return type(precision.as_real(0.0, ""))


def _arrays(problem: Any, dynamics: Any) -> list | None:
    """All the arrays of a call, unless anything but their shapes might bear on its plan."""
    if type(problem) is not Problem or problem.commodities:
        return None
    arrays: list = [problem.A, problem.b, problem.c]
    if type(dynamics) is NonUniform and type(dynamics.reactivity) is schedules.Constant:
        arrays.append(dynamics.reactivity.value)
    elif dynamics is not None and type(dynamics) is not Uniform:
        return None
    A, _, c = arrays[:3]
    if set(map(type, arrays)) != {_known_type()} or not 2 < A.shape[-2] <= _MOST_ROWS:
        return None
    if next(iter(A.devices())).platform != "cpu":
        return None
    # A full column rules out a network, and parts that are independent.
    ordinary = np.asarray(A)[..., 0].all() and np.asarray(c).min(initial=1) > 0
    shifted = problem.directed and ordinary and wants_shift(np.asarray(c)).any()
    return arrays if ordinary and not shifted and not precision.inside_jit() else None


def _value(option: Any) -> tuple:
    """Raises `TypeError` for an option that cannot be compared by value."""
    if option is None or type(option) in (int, float, str):
        return type(option), option
    if not isinstance(option, list | tuple | np.ndarray | jax.Array):
        raise TypeError
    array = np.asarray(option)  # for traced values this raises a TypeError too
    if array.dtype.kind not in "iuf" or array.nbytes > _MOST_BYTES:
        raise TypeError
    return array.dtype, array.shape, array.tobytes()


def _repeating(arrays: list, run: dispatch.Run, result: Any) -> Callable[[list], Any] | None:
    """The function from other arrays to their result, if nothing but the run depends on them."""
    if any(given is not used for given, used in zip(arrays, run.leaves, strict=False)):
        return None
    leaves, structure = jax.tree.flatten(result)
    places = {id(leaf): place for place, leaf in enumerate(jax.tree.leaves(run.results))}
    program, settings = run.program, run.leaves[len(arrays) :]
    if not all(id(leaf) in places for leaf in leaves):
        return None
    sources = [places[id(leaf)] for leaf in leaves]
    settings = jax.device_put(jax.device_get(settings))  # the caller may delete an option's array

    def repeat(arrays: list) -> Any:
        heed_interrupts()
        found = jax.tree.leaves(program(*arrays, *settings))
        return jax.tree.unflatten(structure, [found[place] for place in sources])

    return repeat


def planned_once(call: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(call)
    def wrapped(*given: Any, **options: Any) -> Any:
        if (arrays := _arrays(*(*given, None, None)[:2])) is None:
            return call(*given, **options)
        try:
            values = tuple(map(_value, (*given[2:], *options.values())))
        except (TypeError, ValueError):
            return call(*given, **options)
        shapes = tuple((array.shape, array.dtype, array.sharding) for array in arrays)
        key: tuple = call, len(given), shapes, given[0].directed, tuple(options), values
        key += precision.dtype(), emulator.is_wanted()
        if repeat := _programs.get(key):
            return repeat(arrays)
        with dispatch.watched() as runs:
            result = call(*given, **options)
        if len(runs) == 1 and runs[0] and (repeat := _repeating(arrays, runs[0], result)):
            if len(_programs) >= _MOST_KEPT:
                _programs.clear()
            _programs[key] = repeat
        return result

    return wrapped
