"""JAX's operations entry by entry, for each type of number, in terms of the kernel's own."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .operations import OPERATIONS, UnsupportedError, as_registers
from .registers import Registers, View

# Each formula takes the arithmetic, as a function of a name and operands, and then its operands.
Formulas = dict[str, Callable[..., View]]

_ON_ANY_TYPE: Formulas = {
    "add_any": lambda do, a, b: do("add", a, b),
    "square": lambda do, v: do("mul", v, v),
    "gt": lambda do, a, b: do("lt", b, a),
    "ge": lambda do, a, b: do("le", b, a),
    "ne": lambda do, a, b: do("select", do("eq", a, b), 0.0, 1.0),
    "clamp": lambda do, low, v, high: do("min", do("max", v, low), high),
    "fmuladd": lambda do, *views: do("mul_add", *views),
}


def _half_turns(do: Callable[..., View], v: View, shift: float) -> View:
    """sin(π (v + shift)), reduced exactly."""
    whole = do("nearest", do("add", v, shift))
    sine = do("sin", do("mul", do("add", do("sub", v, whole), shift), math.pi))
    return do("select", do("rem", whole, 2.0), do("neg", sine), sine)


def _away_from_zero(do: Callable[..., View], v: View) -> View:
    whole = do("trunc", v)
    far = do("le", 0.5, do("abs", do("sub", v, whole)))
    return do("select", far, do("add", whole, do("sign", v)), whole)


_ON_REALS: Formulas = {
    "neg": lambda do, v: do("mul", v, -1.0),
    "rsqrt": lambda do, v: do("div", 1.0, do("sqrt", v)),
    "exp2": lambda do, v: do("exp", do("mul", v, math.log(2))),
    "logistic": lambda do, v: do("div", 1.0, do("add", 1.0, do("exp", do("neg", v)))),
    "atan": lambda do, v: do("atan2", v, 1.0),
    "atanh": lambda do, v: do("mul", 0.5, do("sub", do("log1p", v), do("log1p", do("neg", v)))),
    "is_finite": lambda do, v: do("eq", *[do("sub", v, v)] * 2),
    "away_from_zero": _away_from_zero,
    # In the total order, which `searchsorted` uses, NaN comes last.
    "le_to": lambda do, a, b: do("max", do("le", a, b), do("ne", b, b)),
    "lt_to": lambda do, a, b: do("sub", 1.0, do("le_to", b, a)),
    # JAX 0.10 writes these out by itself.
    "log2": lambda do, v: do("div", do("log", v), math.log(2)),
    "one_minus_square": lambda do, v: do("mul", do("add", 1.0, v), do("sub", 1.0, v)),
    "polynomial": lambda do, v, *rising: functools.reduce(
        lambda total, coefficient: do("mul_add", total, v, coefficient), rising[::-1]
    ),
    "sinpi": lambda do, v: _half_turns(do, v, 0.0),
    "cospi": lambda do, v: _half_turns(do, v, 0.5),
}
_ON_WHOLE_TYPES: Formulas = {
    "mul_add": lambda do, a, b, c: do("add", do("mul", a, b), c),
    "le_to": lambda do, a, b: do("le", a, b),
    "lt_to": lambda do, a, b: do("lt", a, b),
}
_ON_TRUTHS: Formulas = _ON_WHOLE_TYPES | {
    **dict.fromkeys(("or", "add"), lambda do, a, b: do("max", a, b)),
    **dict.fromkeys(("and", "mul"), lambda do, a, b: do("min", a, b)),
    "not": lambda do, v: do("select", v, 0.0, 1.0),
    "xor": lambda do, a, b: do("ne", a, b),
}
_ON_INTEGERS: Formulas = _ON_WHOLE_TYPES | {
    "neg": lambda do, v: do("sub", 0, v),
    "not": lambda do, v: do("xor", v, -1),
    "or": lambda do, a, b: do("xor", do("xor", a, b), do("and", a, b)),
    "rem": lambda do, a, b: do("sub", a, do("mul", do("div", a, b), b)),
    "le": lambda do, a, b: do("select", do("lt", b, a), 0.0, 1.0),
    "max": lambda do, a, b: do("select", do("lt", a, b), b, a),
    "min": lambda do, a, b: do("select", do("lt", a, b), a, b),
    "abs": lambda do, v: do("select", do("lt", v, 0), do("neg", v), v),
    "sign": lambda do, v: do("select", do("lt", v, 0), -1, do("min", v, 1)),
}
_FORMULAS = {"f": _ON_REALS, "b": _ON_TRUTHS, "i": _ON_INTEGERS, "u": _ON_INTEGERS}


class Arithmetic:
    """Applies an operation to operands of one type. A Python int stands for one of that type."""

    def __init__(self, registers: Registers, dtype: Any) -> None:
        self.registers, self.dtype = registers, np.dtype(dtype)
        self.width = registers.values.itemsize
        self.is_narrow = self.dtype.itemsize < self.width
        if self.dtype.kind == "V":  # the tangent of an integer, which nothing reads
            self.dtype = np.dtype(bool)
        known = self.dtype.kind in "biu" or self.dtype in (np.float32, np.float64)
        if not known or self.dtype.itemsize > self.width:
            raise UnsupportedError(f"numbers of type {self.dtype}")

    def constant(self, values: Any) -> View:
        values = np.asarray(values)
        values = np.zeros(values.shape) if values.dtype.kind == "V" else values
        if self.dtype.kind in "iu":
            return self._bits(values.astype(self.dtype))
        return self.registers.constant(values.astype(self.dtype))

    def __call__(self, name: str, *given: Any) -> View:
        views = [self.constant(v) if type(v) is int else v for v in given]
        kind, apply = self.dtype.kind, self.registers.apply
        if formula := _FORMULAS[kind].get(name) or _ON_ANY_TYPE.get(name):
            return formula(self, *views)
        if kind in "iu" and name != "select":
            return self._on_integers(name, *views)
        if name not in OPERATIONS:
            raise UnsupportedError(name)
        out = apply(name, *views)
        rounds = kind == "f" and self.is_narrow and name not in ("select", "lt", "le", "eq")
        return apply("single", out) if rounds else out

    def converted(self, view: View, source: "Arithmetic") -> View:
        kind, before, apply = self.dtype.kind, source.dtype.kind, self.registers.apply
        if kind == "b":
            return view if before == "b" else source("ne", view, 0)
        if kind in "iu" and before in "iu":
            return self._wrapped(view)
        if before != "b" and (self._fills_unsigned() or source._fills_unsigned()):
            raise UnsupportedError("a conversion between reals and the widest unsigned integers")
        if kind == "f":
            view = apply("to_real", view) if before in "iu" else view
            return apply("single", view) if self.is_narrow and before != "b" else view
        view = apply("to_integer", view)
        if not self.is_narrow:
            return view
        limits, widest = np.iinfo(self.dtype), Arithmetic(self.registers, f"i{self.width}")
        return widest("clamp", int(limits.min), view, int(limits.max))

    def _fills_unsigned(self) -> bool:
        return self.dtype.kind == "u" and not self.is_narrow

    def _bits(self, integers: Any) -> View:
        return self.registers.constant(as_registers(np.asarray(integers).astype(f"i{self.width}")))

    def _on_integers(self, name: str, *views: View) -> View:
        apply = self.registers.apply
        if name == "div" and self._fills_unsigned():
            return apply("unsigned_div", *views)
        if name == "lt" and self._fills_unsigned():
            top = self._bits(np.iinfo(f"i{self.width}").min)
            views = tuple(apply("int_xor", view, top) for view in views)
        if f"int_{name}" not in OPERATIONS:
            raise UnsupportedError(f"{name} on integers")
        out = apply(f"int_{name}", *views)
        return out if name in ("lt", "eq", "and", "xor") else self._wrapped(out)

    def _wrapped(self, view: View) -> View:
        """An integer brought into this type's range, as overflow does it."""
        if not self.is_narrow:
            return view
        apply, size = self.registers.apply, 256**self.dtype.itemsize
        view = apply("int_and", view, self._bits(size - 1))
        if self.dtype.kind == "u":
            return view
        top = self._bits(size // 2)
        return apply("int_sub", apply("int_xor", view, top), top)
