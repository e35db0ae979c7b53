"""The operations that the kernel implements, each with its meaning in NumPy.

A register holds a real number of the working precision, or the bits of a signed integer of the same
width. A truth value is the real number 0 or 1. The NumPy functions serve where every operand is a
constant.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np


def as_integers(registers: np.ndarray) -> np.ndarray:
    return np.asarray(registers).view(f"i{registers.itemsize}")


def as_registers(integers: np.ndarray) -> np.ndarray:
    return np.asarray(integers).view(f"f{integers.itemsize}")


def _on_integers(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: as_registers(function(*map(as_integers, operands)))


def _quotient(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Rounded towards zero. Dividing by zero sets every bit, as in XLA."""
    safe = np.where(b == 0, np.ones_like(b), b)
    return np.where(b == 0, ~np.zeros_like(a), (a - np.fmod(a, safe)) // safe)


def _unsigned_quotient(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return _quotient(*(v.view(f"u{v.itemsize}") for v in (a, b))).view(a.dtype)


def _to_integer(a: np.ndarray) -> np.ndarray:
    """What is out of range takes the nearest integer, and NaN takes zero, as in XLA."""
    limits = np.iinfo(f"i{a.itemsize}")
    inside = np.nan_to_num(np.maximum(a, limits.min)).astype(limits.dtype)
    return as_registers(np.where(a >= -float(limits.min), limits.dtype.type(limits.max), inside))


_AS_IN_NUMPY = "abs sign floor ceil trunc sqrt cbrt exp expm1 log log1p sin cos tan tanh"
_AS_IN_NUMPY += " sinh cosh asin acos asinh atan2 pow"
# The kernel has a quick form of these, which may be off in the last digits, and the C library's.
QUICK = ("exp", "expm1", "log", "log1p", "sin", "cos", "tan", "tanh", "pow")

OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _AS_IN_NUMPY.split()},
    **{f"careful_{name}": getattr(np, name) for name in QUICK},
    **{name: np.vectorize(getattr(math, name)) for name in ("erf", "erfc")},
    **{"copy": np.copy, "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide},
    **{"max": np.maximum, "min": np.minimum, "rem": np.fmod, "nearest": np.rint},
    **{"lt": np.less, "le": np.less_equal, "eq": np.equal, "select": np.where},
    "mul_add": lambda a, b, c: a * b + c,
    "single": lambda a: a.astype(np.float32),
    "int_add": _on_integers(np.add),
    "int_sub": _on_integers(np.subtract),
    "int_mul": _on_integers(np.multiply),
    "int_div": _on_integers(_quotient),
    "unsigned_div": _on_integers(_unsigned_quotient),
    "int_and": _on_integers(np.bitwise_and),
    "int_xor": _on_integers(np.bitwise_xor),
    "int_lt": lambda a, b: as_integers(a) < as_integers(b),
    "int_eq": lambda a, b: as_integers(a) == as_integers(b),
    "to_integer": _to_integer,
    "to_real": as_integers,
}


class UnsupportedError(Exception):
    """Holds the name of what the kernel cannot compute with JAX's own meaning."""
