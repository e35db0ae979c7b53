"""A network, with each edge as thick as its capacity or its traffic."""

import io
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..host.files import write_atomically
from ..precision import Numbers
from ..problems.problem import Problem
from ..results import Solution, Trajectory
from .layout import layout
from .style import FAINT, INK, MOULD, literal, panels, rendered

_MOST_LABELS = 40


def draw(
    axes: Axes,
    problem: Problem,
    x: Numbers | Solution,
    scale: float | None = None,
    mesh: bool = True,
) -> Callable[[np.ndarray], None]:
    """Draw on given axes. Returns a function that redraws the mould at other capacities."""
    graph = problem.network
    if graph is None:
        raise ValueError("Only a problem made from edges has a network. Try pj.plot.history.")
    if problem.commodities and hasattr(x, "flow"):
        x = np.abs(x.flow).sum(axis=-1)
    x = np.abs(np.asarray(getattr(x, "x", x)))
    if x.shape != (problem.m,):
        raise ValueError(
            f"The capacities have shape {x.shape}, but one instance's are ({problem.m},)."
        )
    places = layout(graph)
    segments = np.stack([places[graph.tails], places[graph.heads]], axis=1)
    widest = float(np.clip(120 / np.sqrt(problem.m), 2.5, 8))
    if mesh:
        axes.add_collection(LineCollection(list(segments), colors=FAINT, linewidths=widest / 7))
    mould = LineCollection([], colors=MOULD, capstyle="round")
    axes.add_collection(mould)

    def redraw(x: np.ndarray) -> None:
        share = np.nan_to_num(x) / (scale or np.nan_to_num(x).max() or 1)
        visible = share > 2e-3
        mould.set_segments(list(segments[visible]))
        mould.set_linewidth(widest * share[visible])

    redraw(x)
    supply = np.abs(problem.b).sum(axis=-1) if problem.commodities else np.asarray(problem.b)
    supply = supply.reshape(-1, problem.n)[0]
    named = np.arange(problem.n) if problem.n <= _MOST_LABELS else np.flatnonzero(supply)
    for row in named if len(named) <= _MOST_LABELS else ():
        fill, ink = (INK, "white") if supply[row] else ("white", INK)
        box = {"boxstyle": "round,pad=0.25", "facecolor": fill, "edgecolor": INK, "linewidth": 0.6}
        label, (across, up) = literal(graph.nodes[row]), places[row]
        axes.text(across, up, label, color=ink, bbox=box, ha="center", va="center", size=7)
    axes.update_datalim(places)
    axes.margins(0.06)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()
    return redraw


def network(problem: Problem, x: Numbers | Solution, title: str = "") -> Figure:
    """Draw one instance.

    Args:
        problem: A problem made from edges. Without coordinates, a layout is worked out.
        x: A `Solution`, or widths of shape (m,). With commodities a solution is drawn by its
            traffic, the sum of their flows.
        title: Plain text.
    """
    figure, (axes,) = panels(size=(6, 5.5))
    draw(axes, problem, x)
    axes.set_title(literal(title))
    return figure


def animation_bytes(problem: Problem, ts: Any, x: Any) -> bytes:
    from PIL import Image

    x = np.asarray(x)
    if x.shape != (len(ts), problem.m):
        raise ValueError(f"An animation shows one instance, but x has shape {x.shape}.")
    figure, (axes,) = panels(size=(4.6, 4.6))
    redraw = draw(axes, problem, x[0], scale=float(np.nanmax(x)))
    frames = []
    for t, capacities in zip(np.asarray(ts), x, strict=True):
        redraw(capacities)
        axes.set_title(f"t = {t:.3g}", loc="left")
        frames.append(Image.open(io.BytesIO(rendered(figure, "png"))).convert("RGB").quantize(48))
        figure.set_layout_engine("none")  # so that the picture holds still
    buffer, pauses = io.BytesIO(), [120] * (len(frames) - 1) + [1500]
    frames[0].save(buffer, "GIF", save_all=True, append_images=frames[1:], duration=pauses, loop=0)
    return buffer.getvalue()


def animate(problem: Problem, trajectory: Trajectory, path: str | os.PathLike[str]) -> None:
    """Write a GIF of the mould retracting, with a frame for each save of one `Trajectory`."""
    if Path(path).suffix.lower() != ".gif":
        raise ValueError(f"{path}: an animation's name must end in .gif.")
    write_atomically(Path(path), animation_bytes(problem, trajectory.ts, trajectory.x))
