"""The key `measure`: further columns, from built-in functions or the user's own."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..problems.problem import Problem
from ..problems.reachability import edge_ends
from ..problems.sparse import SparseMatrix
from ..results import Trajectory
from . import checks, functions
from .instances import Unstacked, axes_of, one_of

_ALIVE = 1e-4  # of the largest capacity
_RECOVERED = 1e-3  # the relative error in the signal


class MeasureError(ValueError):
    pass


def _capacities(result: Any) -> Float[Array, " m"]:
    return result.x[-1] if isinstance(result, Trajectory) else result.x


def _alive(result: Any) -> Bool[Array, " m"]:
    return _capacities(result) > _ALIVE * jnp.max(_capacities(result))


def recovered(result: Any, problem: Problem, truth: Any) -> dict[str, Array]:
    """Where a result has no flow, its capacities are compared with the signal's magnitudes."""
    found, signal = getattr(result, "flow", None), jnp.asarray(truth)
    if found is None:
        found, signal = _capacities(result), jnp.linalg.norm(signal.reshape(problem.m, -1), axis=1)
    return {"recovered": jnp.linalg.norm(found - signal) <= _RECOVERED * jnp.linalg.norm(signal)}


def support(result: Any, problem: Problem, truth: Any) -> dict[str, Array]:
    return {"support": jnp.sum(_alive(result))}


def length(result: Any, problem: Problem, truth: Any) -> dict[str, Array]:
    return {"length": jnp.sum(jnp.where(_alive(result), problem.c, 0))}


def loops(result: Any, problem: Problem, truth: Any) -> dict[str, Array]:
    """Independent cycles: the edges, less the nodes, plus the connected parts."""
    A, nodes = problem.A, jnp.arange(problem.n)
    if isinstance(A, SparseMatrix):
        tails, heads = edge_ends(A.pattern.matrix(np.resize([1, -1], len(A.pattern.rows))))
    else:
        tails, heads = jnp.argmax(A, axis=0), jnp.argmin(A, axis=0)  # type: ignore[assignment]
    alive = _alive(result) & (tails != heads)

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        part = state[0]
        least = jnp.where(alive, jnp.minimum(part[tails], part[heads]), problem.n)
        lower = part.at[tails].min(least).at[heads].min(least)
        return lower[lower], part

    part, _ = jax.lax.while_loop(lambda s: (s[0] != s[1]).any(), spread, (nodes, nodes - 1))
    return {"loops": alive.sum() - problem.n + jnp.sum(part == nodes)}


BUILT_IN = {function.__name__: function for function in (recovered, support, length, loops)}


@dataclasses.dataclass(eq=False)
class Measure:
    name: str
    function: Callable[..., Mapping[str, Any]]

    @classmethod
    def of(cls, given: Any) -> "Measure":
        if isinstance(given, str) and ":" not in given:
            return cls(given, BUILT_IN[checks.one_of("measure", given, BUILT_IN)])
        return cls(Path(functions.label(given)).name, functions.named("measure", given))

    @property
    def is_built_in(self) -> bool:
        return self.function in BUILT_IN.values()

    def identity(self) -> str:
        return self.name if self.is_built_in else functions.digest(self.function)

    def _error(self, fault: str) -> MeasureError:
        return MeasureError(
            f"The measure {self.name} {fault}. Finished shards are kept: mend the measure, and the "
            "same command runs the rest."
        )

    def _each(self, result: Any, problem: Problem, truth: Any, indices: np.ndarray) -> Any:
        rows: list[Mapping[str, Any]] = []
        result, problem, truth = jax.device_get((result, problem, truth))
        axes = [axes_of(tree) for tree in (result, problem, truth)]
        for k, index in enumerate(indices):
            own = truth[k] if isinstance(truth, Unstacked) else one_of(truth, axes[2], k)
            try:
                row = self.function(one_of(result, axes[0], k), one_of(problem, axes[1], k), own)
            except Exception as error:
                raise self._error(f"raised {error!r} on instance {index}") from error
            if not isinstance(row, Mapping) or (rows and row.keys() != rows[0].keys()):
                raise self._error(f"must give a dict with the same names each time, not {row!r}")
            if shaped := [name for name in row if np.ndim(row[name])]:
                raise self._error(f"must give one number or boolean for {shaped[0]!r}")
            rows.append(row)
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def columns(
        self, batch: tuple[Any, Problem, Any], indices: np.ndarray, finished: np.ndarray
    ) -> dict[str, np.ndarray]:
        """For the results, problems and truths of a shard. Only a run that failed may give NaN."""
        try:
            found = None if isinstance(batch[2], Unstacked) else _batched(self)(*batch)
        except Exception:  # if the fault is not that JAX cannot trace it, it comes again below
            found = None
        if not isinstance(found, Mapping) or any(np.ndim(v) != 1 for v in found.values()):
            found = self._each(*batch, indices)
        columns = {name: np.asarray(values) for name, values in found.items()}
        for name, values in columns.items():
            if not isinstance(name, str) or values.dtype.kind not in "biuf":
                raise self._error(f"must give one number or boolean for {name!r}")
            if (void := np.isnan(values) & finished).any():
                raise self._error(f"gave NaN for {name!r} on instance {indices[void][0]}")
        return {k: v if v.dtype == bool else v.astype(float) for k, v in columns.items()}

    def refuse_clashes(self, names: Iterable[str], taken: Iterable[str]) -> None:
        if clashes := set(names) & set(taken):
            raise self._error(f"reuses the name of the column {min(clashes)!r}")


@functools.lru_cache(maxsize=16)
def _batched(measure: Measure) -> Callable[..., Any]:
    def one(*instance: Any) -> Any:
        return jax.tree.map(jnp.asarray, measure.function(*instance))

    return eqx.filter_jit(
        lambda *batch: eqx.filter_vmap(one, in_axes=tuple(map(axes_of, batch)))(*batch)
    )
