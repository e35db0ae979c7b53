"""Which edges matter."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..calls.convergence import convergence_time
from ..dynamics import Dynamics, NonUniform
from ..dynamics.schedules import positive
from ..precision import Numbers
from ..problems.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True)
class Ranking:
    """Elasticities: the percentage by which the outcome moves when one parameter moves by 1%.

    Attributes:
        outcome: Its value for each member of the batch.
        reactivity: The elasticity in each edge's reactivity. NaN for a member that failed.
        cost: The elasticity in each edge's cost.
    """

    outcome: Float[np.ndarray, "*batch"]
    reactivity: Float[np.ndarray, "*batch m"]
    cost: Float[np.ndarray, "*batch m"]

    def order(self, by: str = "reactivity") -> Int[np.ndarray, " m"]:
        """The edges, by falling mean size of their elasticity in "reactivity" or "cost"."""
        if by not in ("reactivity", "cost"):
            raise ValueError(f"Edges are ranked by 'reactivity' or 'cost', not {by!r}.")
        return np.argsort(-np.nanmean(np.abs(self._rows(by)), axis=0), kind="stable")

    def _rows(self, by: str) -> np.ndarray:
        return getattr(self, by).reshape(-1, self.cost.shape[-1])

    def plot(self, top: int = 12) -> "Figure":
        from ..plot.style import MOULD, panels

        figure, axes = panels(2)
        for panel, by in zip(axes, ("reactivity", "cost"), strict=True):
            edges = self.order(by)[:top][::-1]
            panel.barh(
                list(map(str, edges)), np.nanmean(self._rows(by), axis=0)[edges], color=MOULD
            )
            panel.set(xlabel=f"mean elasticity in the {by}", ylabel="edge")
        return figure


def rank_edges(
    problem: Problem,
    a: Numbers = 1.0,
    outcome: Callable[[Problem, Dynamics], Array] | None = None,
    *,
    gap: float = 1e-3,
) -> Ranking:
    """Rank edges by the sensitivity of an outcome to their reactivity and cost.

    Args:
        problem: One problem, or a batch.
        a: Constant reactivities, (..., m). A batch of them probes many starts at once.
        outcome: `f(problem, dynamics)`, a number for each member; by default the time to `gap`.
        gap: For the default outcome.
    """
    a = positive(a, "the reactivity a")
    shape = (*np.broadcast_shapes(problem.batch_shape, a.shape[:-1]), problem.m)

    def total(a: Array, c: Array) -> tuple[Array, Array]:
        changed = Problem(problem.A, problem.b, c, problem.directed), NonUniform(a)
        values = outcome(*changed) if outcome else convergence_time(*changed, [gap]).time[..., 0]
        return values.sum(), values

    point = jnp.broadcast_to(a, shape), jnp.broadcast_to(problem.c, shape)
    slopes, values = jax.jit(jax.grad(total, (0, 1), has_aux=True))(*point)
    elasticities = (
        np.asarray(s * p / values[..., None]) for s, p in zip(slopes, point, strict=True)
    )
    return Ranking(np.asarray(values), *elasticities)
