"""The capacities, L and the gap against time."""

import numpy as np
from matplotlib.figure import Figure

from ..dynamics import Dynamics
from ..lyapunov import gap
from ..problem import Problem
from ..results import Trajectory
from .style import COLOURS, MOULD, panels

_MOST_LINES = 300


def history(problem: Problem, trajectory: Trajectory, dynamics: Dynamics | None = None) -> Figure:
    """Three panels for one instance. `dynamics` matters only if it is `MinimumRisk`."""
    ts, x = np.asarray(trajectory.ts), np.asarray(trajectory.x)
    if x.ndim != 2:
        raise ValueError(f"A history shows one instance, but x has shape {x.shape}.")
    figure, (capacities, level, gaps) = panels(3, size=(3.7, 3.1))
    shown = np.argsort(-np.nan_to_num(x).mean(axis=0))[:_MOST_LINES]
    last = x[np.isfinite(x).all(axis=1)][-1:].reshape(-1)
    for edge in shown[::-1]:
        alive = len(last) and last[edge] > 1e-3 * last.max()
        capacities.plot(
            ts, x[:, edge], color=MOULD if alive else "#8795a1", linewidth=1.3 if alive else 0.6
        )
    capacities.set(ylabel="capacity x")
    level.plot(ts, trajectory.lyapunov, color=COLOURS[0])
    level.set(ylabel="Lyapunov function L")
    # Once edges have died below the floor, x alone no longer gives a good lower bound.
    least = np.minimum.accumulate(np.abs(gap(problem, x, dynamics)))
    gaps.plot(ts, np.maximum(least, 1e-16), color=COLOURS[0])
    gaps.set(ylabel="least gap so far", yscale="log")
    for axes in (capacities, level, gaps):
        axes.set(xlabel="time t")
        if ts[-1] > 100 * np.min(ts[ts > 0], initial=np.inf):
            axes.set_xscale("symlog", linthresh=1)
            axes.set_xlim(ts[0], ts[-1])
    return figure
