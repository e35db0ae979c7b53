"""From a jaxpr to operations on registers. What would not have JAX's own meaning is refused."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal
from jax.interpreters import partial_eval

from ..dynamics.jaxprs import unrolled
from .arithmetic import Arithmetic
from .operations import UnsupportedError, as_integers
from .registers import Registers, View

_MOST_PLACES = 64  # that an index which is not constant may point to
_MOST_PASSES = 64  # of a loop, which is written out


def _broadcast(view: View, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> View:
    placed = dict(zip(broadcast_dimensions, view.shape, strict=True))
    return np.broadcast_to(view.reshape([placed.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(view: View, start_indices: tuple, limit_indices: tuple, strides: Any, **_: Any) -> View:
    return view[tuple(map(slice, start_indices, limit_indices, strides or [1] * view.ndim))]


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": lambda v, new_sizes, dimensions, **_: v.transpose(
        dimensions or range(v.ndim)
    ).reshape(new_sizes),
    "squeeze": lambda v, dimensions, **_: v.squeeze(dimensions),
    "transpose": lambda v, permutation, **_: v.transpose(permutation),
    "rev": lambda v, dimensions, **_: np.flip(v, dimensions),
    "concatenate": lambda *views, dimension, **_: np.concatenate(views, dimension),
    **dict.fromkeys(
        ("copy", "stop_gradient", "real", "name", "device_put", "pvary", "reshard"),
        lambda *v, **_: list(v),
    ),
}
# JAX itself moves the register numbers for these. Their operands in this range are indices.
_INDICES = {
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    **dict.fromkeys(("pad", "split", "tile", "stack", "unstack"), slice(0)),
}
_FOLDS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
# Functions of JAX's own, in the derivative of erf, that reach into the bits of a number.
_GAUSSIANS = {"exp_neg_sq": -1.0, "exp_neg_half_sq": -0.5}
_CALLS = ("jit", "closed_call", "custom_jvp_call", "remat2")


def translate(registers: Registers, jaxpr: Any, arguments: Sequence[View]) -> list[View]:
    """The views of a jaxpr's results. It may be closed, with constants that are known."""
    if getattr(jaxpr, "is_high", False) and (expand := getattr(partial_eval, "lower_jaxpr2", None)):
        jaxpr = expand(jaxpr)  # later versions of JAX keep `searchsorted` and others whole
    constants, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
    views = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, value in zip(jaxpr.constvars, constants, strict=True):
        views[variable] = _arithmetic(registers, variable).constant(value)

    def read(atom: Any) -> View:
        if isinstance(atom, Literal):
            return np.asarray(_arithmetic(registers, atom).constant(atom.val))
        return np.asarray(views[atom])

    for equation in jaxpr.eqns:
        if equation.effects:
            raise UnsupportedError(equation.primitive.name)
        out = _equation(registers, equation, [read(atom) for atom in equation.invars])
        views.update(zip(equation.outvars, out if isinstance(out, list) else [out], strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _arithmetic(registers: Registers, atom: Any) -> Arithmetic:
    if not isinstance(getattr(atom.aval, "dtype", None), np.dtype):
        raise UnsupportedError(f"values of type {atom.aval.str_short()}")
    return Arithmetic(registers, atom.aval.dtype)


def _equation(registers: Registers, equation: Any, views: list[View]) -> View | list[View]:
    name, parameters = equation.primitive.name, equation.params
    given, made = (
        [_arithmetic(registers, atom) for atom in atoms]
        for atoms in (equation.invars, equation.outvars)
    )
    if name == "scan":
        if not 0 < parameters["length"] <= _MOST_PASSES:
            raise UnsupportedError(f"a loop of {parameters['length']} passes")
        return unrolled(equation, views, lambda *call: translate(registers, *call), np)
    if name in _CALLS:
        return _called(registers, parameters.get("jaxpr") or parameters["call_jaxpr"], views)
    if name == "cond":
        return _branched(given[0], parameters["branches"], views[0], views[1:])
    if name in _MOVES:
        return _MOVES[name](*views, **parameters)
    if name in _INDICES:
        return _indexed(registers, equation, views)
    if len(made) != 1:
        raise UnsupportedError(name)
    do, shape = made[0], equation.outvars[0].aval.shape
    if name in ("empty", "empty2"):  # what one branch of a `cond` leaves in place of another's
        return do.constant(np.zeros(shape))
    if name == "iota":
        axis = parameters["dimension"]
        return _broadcast(do.constant(np.arange(shape[axis])), shape, (axis,))
    if name == "select_n":
        return _chosen(given[0], views[0], views[1:])
    if name == "scatter-add":
        return _scatter_add(do, equation, views)
    if name in ("convert_element_type", "dot_general", "pow", "mul"):  # whose types may differ
        views = [
            view if source.dtype == do.dtype else do.converted(view, source)
            for view, source in zip(views, given, strict=True)
        ]
        if name == "dot_general":
            return _product(do, views, parameters["dimension_numbers"])
        return views[0] if name == "convert_element_type" else do(name, *views)
    if name == "round":
        even = parameters["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN
        return do("nearest" if even else "away_from_zero", *views)
    if name == "integer_pow":
        return _power(do, views[0], parameters["y"])
    if name.startswith("reduce_") and name[7:] in _FOLDS:
        return _reduced(do, _FOLDS[name[7:]], views[0], parameters["axes"])
    if name.startswith("cum") and name[3:] in _FOLDS:
        return _running(do, _FOLDS[name[3:]], views[0], parameters["axis"], parameters["reverse"])
    return (given or made)[0](name, *views)


def _called(registers: Registers, jaxpr: Any, views: list[View]) -> View | list[View]:
    source, do = getattr(jaxpr, "jaxpr", jaxpr).debug_info, registers.apply
    if source.func_name in _GAUSSIANS and (source.func_filename or "").startswith(jax.__path__[0]):
        return do("exp", do("mul", do("mul", *views, *views), _GAUSSIANS[source.func_name]))
    return translate(registers, jaxpr, views)


def _branched(on: Arithmetic, branches: Any, index: View, views: list[View]) -> list[View]:
    """Every branch is computed, and the index chooses among their results.

    A derivative has a second `cond` on the same index, to which the first hands what it found. Each
    branch gets its own case of that, so that an index which was constant stays so.
    """
    choices, results = on.registers.choices, []
    for number, branch in enumerate(branches):
        cases = [choices.get((index.tobytes(), view.tobytes())) for view in views]
        own = [
            view if case is None else case[number].reshape(view.shape)
            for view, case in zip(views, cases, strict=True)
        ]
        results.append(translate(on.registers, branch, own))
    outs = [np.asarray(_chosen(on, index, cases)) for cases in zip(*results, strict=True)]
    for out, *found in zip(outs, *results, strict=True):
        choices[index.tobytes(), out.tobytes()] = found
    return outs


def _power(do: Arithmetic, view: View, exponent: int) -> View:
    if exponent < 0:
        return do("div", 1, _power(do, view, -exponent))
    if exponent < 2:
        return view if exponent else np.broadcast_to(do.constant(1), view.shape)
    square = do("square", _power(do, view, exponent // 2))
    return do("mul", square, view) if exponent % 2 else square


def _chosen(on: Arithmetic, index: View, cases: Sequence[View]) -> View:
    """An index out of range takes the nearest case."""
    out = cases[0]
    for place, case in enumerate(cases[1:], 1):
        reached = index if on.dtype.kind == "b" else on("lt", place - 1, index)
        out = on.registers.apply("select", reached, case, out)
    return out


def _folded(do: Arithmetic, operation: str, view: View) -> View:
    """Reduces the first axis, by halves."""
    while half := len(view) // 2:
        view = np.concatenate([do(operation, view[:half], view[half : 2 * half]), view[2 * half :]])
    return view[0]


def _reduced(do: Arithmetic, operation: str, view: View, axes: tuple[int, ...]) -> View:
    view = np.moveaxis(view, axes, range(len(axes)))
    shape = view.shape[len(axes) :]
    if view.size:
        return _folded(do, operation, view.reshape(-1, *shape))
    low, high = (-np.inf, np.inf) if do.dtype.kind == "f" else (0, 1)
    if do.dtype.kind in "iu":
        low, high = np.iinfo(do.dtype).min, np.iinfo(do.dtype).max
    neutral = {"add": 0, "or": 0, "mul": 1, "and": -1, "max": low, "min": high}[operation]
    return do.constant(np.full(shape, neutral))


def _running(do: Arithmetic, operation: str, view: View, axis: int, reverse: bool) -> View:
    view, reach = np.moveaxis(view, axis, 0)[:: -1 if reverse else 1], 1
    while reach < len(view):
        view = np.concatenate([view[:reach], do(operation, view[reach:], view[:-reach])])
        reach *= 2
    return np.moveaxis(view[:: -1 if reverse else 1], 0, axis)


def _product(do: Arithmetic, views: list[View], dimensions: tuple) -> View:
    sides, shape = [], []
    for view, summed, shared in zip(views, *dimensions, strict=True):
        view = np.moveaxis(view, (*summed, *shared), range(len(summed) + len(shared)))
        sizes = view.shape[: len(summed)], view.shape[len(summed) :][: len(shared)]
        shape += [sizes[1], view.shape[len(summed) + len(shared) :]]
        sides.append(view.reshape(*map(math.prod, (*sizes, shape[-1]))))
    left, right = sides[0][..., None], sides[1][:, :, None]
    out = do.constant(np.zeros(np.broadcast_shapes(left.shape, right.shape)[1:]))
    if out.size < len(left):
        out = _folded(do, "add", do("mul", left, right)) if out.size else out
    else:
        for one, other in zip(left, right, strict=True):
            out = do("mul_add", one, other, out)
    return out.reshape(shape[0] + shape[1] + shape[3])


def _numbers(registers: Registers, equation: Any, view: View) -> np.ndarray:
    if not registers.known[view].all():
        raise UnsupportedError(f"{equation.primitive.name} with an index that is not constant")
    numbers = as_integers(registers.values[view])
    return np.clip(numbers, -(2**30), 2**30).astype(np.int32)


def _indexed(registers: Registers, equation: Any, views: list[View]) -> View | list[View]:
    parameters, indices = (
        dict(equation.params),
        range(len(views))[_INDICES[equation.primitive.name]],
    )
    if equation.primitive.name.startswith("dynamic"):
        for axis, place in enumerate(indices):
            sizes = parameters.get("slice_sizes") or views[1].shape
            places = views[0].shape[axis] - sizes[axis] + 1
            if not registers.known[views[place]] and places <= _MOST_PLACES:
                on = _arithmetic(registers, equation.invars[place])
                fixed = (
                    [*views[:place], on.constant(k), *views[place + 1 :]] for k in range(places)
                )
                cases: list = [_indexed(registers, equation, some) for some in fixed]
                return _chosen(on, views[place], cases)
    if "fill_value" in parameters:
        fill, own = parameters["fill_value"], _arithmetic(registers, equation.outvars[0])
        parameters["fill_value"] = int(own.constant(0 if fill is None else fill))
    operands = [
        _numbers(registers, equation, view) if place in indices else view.astype(np.int32)
        for place, view in enumerate(views)
    ]
    with jax.ensure_compile_time_eval():
        out = equation.primitive.bind(*operands, **parameters)
    return (
        [np.asarray(part, int) for part in out]
        if equation.primitive.multiple_results
        else np.asarray(out, int)
    )


def _scatter_add(do: Arithmetic, equation: Any, views: list[View]) -> View:
    base, indices, updates = views
    indices, parameters = _numbers(do.registers, equation, indices), equation.params

    def scatter(values: Any) -> Any:
        zeros = np.zeros(base.shape, np.float32)
        return jax.lax.scatter_add(
            zeros, indices, values, parameters["dimension_numbers"], mode=parameters["mode"]
        )

    # The transpose carries each place's number, from 1, back to the updates that go there.
    with jax.ensure_compile_time_eval():
        numbered = np.arange(1, base.size + 1, dtype=np.float32).reshape(base.shape)
        (targets,) = jax.vjp(scatter, np.zeros(updates.shape, np.float32))[1](numbered)
    out, targets = base.flatten(), np.asarray(targets, int).ravel() - 1
    left, updates = np.flatnonzero(targets >= 0), updates.ravel()
    while len(left):
        places, first = np.unique(targets[left], return_index=True)
        out[places] = do("add", out[places], updates[left[first]])
        left = np.delete(left, first)
    return out.reshape(base.shape)
