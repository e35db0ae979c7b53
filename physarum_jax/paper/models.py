"""The sections on what the dynamics models: the maze, the plate, transport and parallel links."""

import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import brentq, linprog
from scipy.sparse.csgraph import shortest_path

import physarum_jax as pj

from ..plot.network import draw
from ..plot.style import INK, panels
from . import checks
from .notebook import Check, Notebook

_SIDE, _EDGE_OF_LIGHT, _REACH = 24, 16, 6  # in cells


def maze_lengths(mazes: pj.Problem) -> np.ndarray:
    """By breadth-first search."""
    return np.array(
        [shortest_path(A @ A.T < 0, unweighted=True, indices=0)[-1] for A in np.asarray(mazes.A)]
    )


def maze_section(book: Notebook) -> None:
    book.section("The maze")
    mazes = pj.random.maze(book.key(), 5, 5, 4, batch=book.count(2000))
    book.check(checks.optimality("in 5 × 5 mazes", pj.solve(mazes, x0=1.0), maze_lengths(mazes)))
    maze = pj.random.maze(book.key(), 14, 14)
    with tempfile.TemporaryDirectory() as folder:
        film = Path(folder, "maze.gif")
        pj.plot.animate(maze, pj.simulate(maze, None, np.geomspace(0.05, 200, 40)), film)
        book.page.image(
            "maze.gif",
            film.read_bytes(),
            "The mould fills a maze, and retracts to the shortest paths.",
        )


def plate() -> tuple[pj.Problem, np.ndarray, int]:
    """A square mesh fed at opposite corners, its lit edges, and its number of directions."""
    steps = range(-_REACH, _REACH + 1)
    moves = [(i, j) for i in steps for j in steps if math.gcd(i, j) == 1 and (i, j) > (0, 0)]
    cells = [(x, y) for x in range(_SIDE + 1) for y in range(_SIDE + 1)]
    edges = [
        ((x, y), (x + i, y + j))
        for x, y in cells
        for i, j in moves
        if x + i <= _SIDE and 0 <= y + j <= _SIDE and not x < _EDGE_OF_LIGHT < x + i
    ]
    tails, heads = zip(*edges, strict=True)
    problem = pj.Problem.from_edges(
        tails,
        heads,
        [math.dist(*edge) for edge in edges],
        cells[0],
        cells[-1],
        coordinates={c: c for c in cells},
    )
    return problem, np.array([x < _EDGE_OF_LIGHT for x, _ in tails]), 2 * len(moves)


def _sines(kink: float) -> tuple[float, float]:
    """Of the angles to the normal, in the light and in the dark."""
    light, dark = math.atan2(kink, _EDGE_OF_LIGHT), math.atan2(_SIDE - kink, _SIDE - _EDGE_OF_LIGHT)
    return math.sin(light), math.sin(dark)


def snell(
    contrasts: list[float], dynamics: Callable[[Any], pj.Dynamics] = pj.MinimumRisk
) -> tuple[Check, list[dict[str, Any]], pj.Solution]:
    problem, lit, _ = plate()
    found = pj.solve(problem, dynamics(np.where(lit, np.array(contrasts)[:, None], 1.0)), gap=1e-4)
    rows = []
    for C, flow in zip(contrasts, np.asarray(found.flow), strict=True):
        crossing: Any = next(node for node in problem.path(flow) if node[0] == _EDGE_OF_LIGHT)  # type: ignore[index]
        law = brentq(lambda y, C=C: C * _sines(y)[0] - _sines(y)[1], 0, _SIDE)
        light, dark = _sines(crossing[1])
        ratio = dark / light if light else math.inf
        rows.append(
            {"C": C, "kink": crossing[1], "kink by Snell's law": law, "sin dark / sin light": ratio}
        )
    misses = np.where(
        found.converged, [abs(r["kink"] - r["kink by Snell's law"]) for r in rows], np.inf
    )
    return (
        Check.at_most("The kink lies where Snell's law puts it", misses, 1.5, "cells off"),
        rows,
        found,
    )


def plate_section(book: Notebook) -> None:
    problem, _, directions = plate()
    book.section(
        "Light and dark",
        "With decay C in the light and 1 in the dark, the limit is shortest for the costs "
        "a·c. In the "
        "continuum, such a path has C sin θ(light) = sin θ(dark).",
    )
    book.page.add(
        "p", f"The mesh has {problem.n} nodes and {problem.m:,} edges, in {directions} directions."
    )
    check, rows, found = snell([1.25, 1.5, 2.0, 4.0])
    book.check(check)
    book.table("plate", rows)
    figure, axes = panels(len(rows), size=(2.5, 2.7))
    for panel, row, flow in zip(axes, rows, found.flow, strict=True):
        panel.fill_between([0, _EDGE_OF_LIGHT], 0, _SIDE, color="#fff6d8")
        panel.fill_between([_EDGE_OF_LIGHT, _SIDE], 0, _SIDE, color="#c3cad1")
        draw(panel, problem, flow, mesh=False)
        panel.plot(
            [0, _EDGE_OF_LIGHT, _SIDE], [0, row["kink by Snell's law"], _SIDE], ":", color=INK
        )
        panel.set_title(f"C = {row['C']:g}")
    book.page.figure("plate", figure, "The mould's path, and dotted, that of Snell's law.")


def transport_optima(problem: pj.Problem) -> np.ndarray:
    """By HiGHS."""
    pairs = zip(np.asarray(problem.b), np.asarray(problem.c), strict=True)
    return np.array([linprog(c, A_eq=np.asarray(problem.A), b_eq=b).fun for b, c in pairs])


def transport_section(book: Notebook) -> None:
    book.section("Transportation, and parallel links")
    problem = pj.random.transportation(book.key(), 4, 6, batch=book.count(2000), directed=False)
    a = pj.random.reactivities(book.key(), problem.m, batch=problem.batch_shape)
    found = pj.solve(problem, pj.NonUniform(a))
    book.check(
        checks.optimality(
            "from 4 suppliers to 6 customers, against HiGHS", found, transport_optima(problem)
        )
    )

    links = pj.random.parallel_links(book.key(), 6, batch=book.count(2000))
    mu = 1 + pj.random.reactivities(book.key(), 6, batch=links.batch_shape)
    found = pj.solve(links, pj.Refined(pj.responses.power(mu)), x0=1.0)
    book.check(
        checks.optimality(
            "on 6 parallel links, each with its own convex response", found, links.c.min(axis=1)
        )
    )
    first, dynamics = links.member(0), pj.Refined(pj.responses.power(mu[0]))
    figure = pj.plot.history(
        first, pj.simulate(first, dynamics, np.r_[0, np.geomspace(0.02, 500, 80)])
    )
    book.page.figure("links", figure, "Six parallel links, each with its own response.")
