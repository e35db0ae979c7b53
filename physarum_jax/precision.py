"""The working precision, and every default that depends on it."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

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
    if isinstance(tree, np.ndarray | jax.core.Tracer):
        return isinstance(tree, jax.core.Tracer)
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


_staged = jax.jit(lambda: jnp.zeros(()))


def inside_jit() -> bool:
    """Whether operations are being staged, even those on known values."""
    return is_traced(_staged())


_SMALL = 4096  # entries
_place = jax.jit(lambda *arrays: arrays)  # a tenth of the overhead of `jax.device_put`


def converted(value: Any, name: str, complex_too: bool = False) -> Any:
    """In the working precision. What is not yet a JAX array of that type stays on the host."""
    real = dtype()
    if type(value) is np.ndarray and value.dtype == real:
        return value
    if isinstance(value, jax.Array) and value.dtype == real and not value.weak_type:
        return value
    xp: Any = jnp if is_traced(value) else np
    try:
        array = xp.asarray(value)
        if complex_too and array.dtype.kind == "c":
            return array.astype(jax.dtypes.canonicalize_dtype(np.complex128))
        if xp is np and array.dtype.kind not in "biuf":
            raise TypeError(f"it holds {array.dtype} values")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
    return xp.asarray(array, real)


def placed(*arrays: Any) -> list[Any]:
    """With a JAX array, which is a copy, for each NumPy array. It stays known inside `jit`."""
    small = {
        k: a.copy() for k, a in enumerate(arrays) if type(a) is np.ndarray and a.size <= _SMALL
    }
    with jax.ensure_compile_time_eval():
        small = dict(zip(small, _place(*small.values()), strict=True)) if small else small
        rest = (small.get(k, array) for k, array in enumerate(arrays))
        return [jax.device_put(a, may_alias=False) if type(a) is np.ndarray else a for a in rest]


def as_real(value: Any, name: str) -> Float[Array, "..."]:
    """An array in the working precision. Known values stay known inside `jit`."""
    array = converted(value, name)
    return placed(array)[0] if type(array) is np.ndarray else array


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
