"""Checks on a call's numerical settings."""

import numbers
from typing import Any

import numpy as np
from jaxtyping import Array

from .. import precision
from ..precision import as_real, is_traced, refuse_where

MAX_TIME = 1e15


def _number(value: Any, name: str, smallest: float, vector: bool = False) -> Any:
    array = as_real(value, name)
    if array.ndim != vector or array.size == 0:
        kind = "a list of at least one number" if vector else "one number"
        raise ValueError(f"{name} must be {kind}, but has shape {array.shape}.")
    refuse_where(array, lambda v: ~((v > 0) & (v < 1)), name, "it must lie between 0 and 1")
    rule = f"{precision.dtype()} cannot reach less than {smallest:g}"
    if precision.dtype() == np.float32:
        rule += '. For float64, call jax.config.update("jax_enable_x64", True) first'
    refuse_where(array, lambda v: v < 0.999 * smallest, name, rule)
    return array if is_traced(array) else np.asarray(array)


def checked_gap(gap: Any, name: str = "gap", vector: bool = False) -> Any:
    defaults = precision.current()
    return _number(defaults.gap if gap is None else gap, name, defaults.smallest_gap, vector)


def checked_tolerance(tol: Any) -> Any:
    defaults = precision.current()
    return _number(defaults.tol if tol is None else tol, "tol", defaults.smallest_tol)


def checked_max_time(max_time: Any) -> Any:
    array = as_real(max_time, "max_time")
    refuse_where(array, lambda t: ~(t > 0), "max_time", "it must be positive")
    return at_most(array, 1e30)


def checked_dtmax(dtmax: Any) -> Array:
    array = as_real(np.inf if dtmax is None else dtmax, "dtmax")
    if array.ndim:
        raise ValueError(f"dtmax must be one number, but has shape {array.shape}.")
    refuse_where(array, lambda h: ~(h > 0), "dtmax", "it must be positive")
    return array


def checked_max_steps(max_steps: Any) -> int:
    if not isinstance(max_steps, numbers.Integral) or not 1 <= int(max_steps) < 2**31:
        raise ValueError(
            f"max_steps is {max_steps!r}, but must be a positive Python integer below 2**31."
        )
    return int(max_steps)


def checked_times(ts: Any) -> Array:
    ts = as_real(ts, "ts")
    if ts.ndim != 1 or ts.size == 0:
        raise ValueError(f"ts must be a list of at least one time, but has shape {ts.shape}.")
    refuse_where(ts, lambda t: ~np.isfinite(t), "ts", "save times must be finite")
    refuse_where(ts, lambda t: np.diff(t, prepend=0) < 0, "ts", "save times must rise from 0")
    return ts


def at_least(value: Any, bound: float) -> Any:
    return (value if is_traced(value) else np.asarray(value)).clip(min=bound)


def at_most(value: Any, bound: float) -> Any:
    return (value if is_traced(value) else np.asarray(value)).clip(max=bound)


def floor_for(accuracy: Any) -> Any:
    """The relative floor under the capacities that leaves room for this accuracy on each edge."""
    return at_least(accuracy, precision.current().smallest_floor)
