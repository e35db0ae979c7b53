"""The working precision, and every default that depends on it."""

import contextlib
import functools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

Number = float | ArrayLike  # one number, which may be traced
Numbers = ArrayLike | Sequence  # an array, or nested lists


class Thresholds(NamedTuple):
    """Those of the linear algebra, which the kernel is given at run time."""

    rank: float  # a row is dependent if this share of it is left after Gram-Schmidt
    consistency: float  # the relative mismatch in b that a dependent row may have
    zero_stress: float  # a response sees less than this as zero: y**mu would amplify the noise
    least_pivot: float  # a smaller pivot of M, relative to its diagonal, calls for an exact circuit
    rebase_strain: float  # the kernel picks a new basis once a row's Σ T² R passes this
    most_strain: float  # a basis is void past this Σ T² R, and a floor past this ratio of costs
    most_resistance: float  # the logarithm of the largest 1/w that a derivative sees
    # With commodities on many edges, a step's linear systems are iterated to this share of `tol`.
    iteration_share: float = 0.1
    most_iterations: int = 2000  # a step that would need more is tried again shorter
    cancelled: float = 0.1  # the kernel orthogonalizes a row again if no more than this is left
    least_reach: float = 1e-3  # the iteration allows for eigenvalues up to this far above 1


class Precision(NamedTuple):
    thresholds: Thresholds
    gap: float
    smallest_gap: float
    tol: float
    smallest_tol: float
    smallest_floor: float


_FLOAT64 = Precision(
    Thresholds(1e-11, 1e-8, 1e-13, 1e-7, 1e3, 1e8, 300),
    *(1e-6, 1e-13, 1e-6, 1e-13, 1e-15),
)
_FLOAT32 = Precision(
    Thresholds(2e-5, 1e-3, 1e-6, 1e-3, 1e2, 1e5, 35),
    *(1e-3, 1e-5, 1e-4, 1e-6, 1e-7),
)


def dtype() -> np.dtype:
    """float64 in JAX's 64-bit mode, else float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def current() -> Precision:
    return _FLOAT64 if dtype() == np.float64 else _FLOAT32


def by_precision(double: float, single: float) -> float:
    return double if dtype() == np.float64 else single


def announce() -> None:
    """Say, once, that the engine is computing in float32."""
    if dtype() == np.float32:
        _warn_of_float32()


@functools.cache
def _warn_of_float32() -> None:
    warnings.warn(
        f"physarum-jax is computing in float32, with a default gap of {_FLOAT32.gap:g}. For "
        'float64, call jax.config.update("jax_enable_x64", True) before making any array.',
        stacklevel=5,
    )


def is_traced(tree: Any) -> bool:
    if type(tree) is np.ndarray:
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


_staged = jax.jit(lambda: jnp.zeros(()))


def inside_jit() -> bool:
    """Whether operations are being staged, even those on known values."""
    return is_traced(_staged())


_SMALL = 4096  # entries
_placed = jax.jit(lambda array: array)  # a tenth of the overhead of `jax.device_put`


def as_real(value: Any, name: str) -> Float[Array, "..."]:
    """An array in the working precision. Known values stay known inside `jit`."""
    if is_traced(value):
        return jnp.asarray(value, dtype())
    if isinstance(value, jax.Array) and value.dtype == dtype() and not value.weak_type:
        return value
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"it holds {array.dtype} values")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
    with jax.ensure_compile_time_eval():
        if array.size <= _SMALL:
            return _placed(array.astype(dtype()))
        return jax.device_put(array.astype(dtype(), copy=False), may_alias=False)


def as_numbers(value: Any, name: str) -> Inexact[Array, "..."]:
    """Like `as_real`, but complex numbers stay complex."""
    if is_traced(value):
        value = jnp.asarray(value)
    with contextlib.suppress(ValueError):  # `as_real` names the fault of a ragged array
        if np.iscomplexobj(value):
            with jax.ensure_compile_time_eval():
                return jnp.asarray(value, jax.dtypes.canonicalize_dtype(np.complex128))
    return as_real(value, name)


def refuse_where(array: Array, test: Any, name: str, rule: str) -> None:
    """Raise if a known array has an entry that fails `test`. Traced arrays pass."""
    if is_traced(array):
        return
    values = np.asarray(array)
    bad = test(values)
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        place = f"{name}[{', '.join(map(str, index))}]" if index else name
        raise ValueError(f"{place} is {values[index]:g}, but {rule}.")
