"""What the page leads with: the trap, and how far it goes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.patches import FancyArrowPatch

import physarum_jax as pj

from ..plot.style import COLOURS, INK, MOULD, panels
from .notebook import Check, Notebook
from .references import rerun
from .traps import CHEAP, PINS, Square, Trap, five_edges, seven_edges, stays_trapped

_NAMES = ("direct", "cheap 1", "cheap 2", "pin 3", "pin 4")
_COLOURS = (MOULD, COLOURS[0], COLOURS[5], COLOURS[1], COLOURS[3])


def summary_section(book: Notebook) -> None:
    book.section(
        "Findings",
        "Open problem 1 has a negative answer. On a network of five edges, with smooth periodic "
        "reactivities between 0.2 and 18, the dynamics stays for ever on a path of cost 23 "
        "although one of cost 21 exists. So does the directed dynamics. No shortest path problem "
        "with fewer edges has such a trap.",
    )
    for text in (
        "Any ratio C/ε > 1 admits a trap, on seven edges. But the limit never costs more than C/ε "
        "times the optimum, and it is optimal if each reactivity converges, as one that is a "
        "continuous function of x alone does.",
        "Open problem 2: Euler steps with h·a < 1 converge, and small ones with constant a reach "
        "the optimum.",
        "Open problem 3: responses that change in time can be trapped too. Fixed ones that are "
        "continuous and strictly increasing, and have the same g(0) on all edges, reach the "
        "optimum, even if they are concave or saturating and differ by edge. That holds outside a "
        "set of costs of measure zero, which may include integer costs. For those it is a "
        "conjecture.",
    ):
        book.note("proved", text)
    book.page.add(
        "p",
        "The proofs are in the manual, under “The trap” and “Where there is no trap”. They are "
        "this project's and have not been refereed. Open problem 4 was settled for constant "
        "reactivities by E. Facca, A. Karrenbauer, P. Kolev and K. Mehlhorn, Convergence of the "
        "Non-Uniform Directed Physarum Model, arXiv:1906.07781. A brief search found no answer "
        "to the other three, which does not show that there is none.",
    )


def held(claim: str, path: pj.Trajectory) -> Check:
    """The bounds that the proof of Theorem 1 keeps for all time."""
    u, start = path.log_x, np.log(Trap().pin_start)
    excess = np.c_[u[:, CHEAP] - u[:, PINS] - start + np.log(2.3), u[:, PINS] - start]
    return Check.at_most(claim, excess, 1e-9, "ln of a capacity over its bound")


def trap_section(book: Notebook) -> None:
    book.section("The trap")
    trap, problem = Trap(), Trap().problem()
    a, ts = trap.reactivity(), np.linspace(0, 6 * trap.period, 601)
    path = pj.simulate(problem, pj.NonUniform(a), ts, x0=trap.x0)
    steady = pj.simulate(problem, pj.NonUniform(a.level), 2 * ts, x0=trap.x0)  # type: ignore[attr-defined]
    figure, (picture, *curves) = panels(3, size=(3.7, 3.3))
    _draw(picture, np.asarray(problem.c))
    for axes, run, title in zip(
        curves, (path, steady), ("periodic", "held at their means"), strict=True
    ):
        axes.set_prop_cycle(color=_COLOURS)
        axes.plot(run.ts, run.log_x, label=_NAMES, linewidth=1.2)
        axes.set(xlabel="t", ylabel="ln x", title=f"reactivities {title}")
    curves[0].legend(frameon=False, fontsize=7)
    book.page.figure(
        "trap",
        figure,
        "The pins are dying, but are far wider than the cheap edges, and pull the potential of v "
        "to and fro. Each cheap edge is slow while it grows and quick while it shrinks.",
    )
    rows = [
        {"t": t} | dict(zip(_NAMES, u, strict=True))
        for t, u in zip(ts, path.log_x.tolist(), strict=True)
    ]
    book.table("trap", rows, show=False)

    # An edge that leads nowhere dies at its own rate, and so its capacity tells the time.
    clocked = pj.Problem.from_edges(list("ssvsvt"), list("tvtvtw"), [*problem.c, 1], "s", "t")
    of_x = pj.NonUniform(lambda t, x: jnp.append(a(-5 * jnp.log(x[5]), x[:5]), 0.2))
    linear = pj.Refined(pj.responses.varying(lambda t, x, y: 1 + a(t / 18, x) / 18 * (y - 1)))
    book.check(
        held("The bounds of the proof, at each save", path),
        held("On one-way edges", pj.simulate(trap.problem(True), pj.NonUniform(a), ts, x0=trap.x0)),
        held("With a function of ln x alone", pj.simulate(clocked, of_x, ts, x0=[*trap.x0, 1])),
        held(
            "With responses that change in time", pj.simulate(problem, linear, 18 * ts, x0=trap.x0)
        ),
    )
    again = rerun(problem, pj.NonUniform(a), trap.x0, 1e-3, ts[-1])
    book.note(
        "holds" if again.outcome == "trapped" else "fails",
        f"An independent integration finds it {again.outcome} at t = {again.time:.0f}, with error "
        f"{again.error:.2g}: {book.save_case('trap', problem, x0=trap.x0)}.",
    )
    _from_ones(book)


def _draw(axes: Any, costs: np.ndarray) -> None:
    s, v, t = (0, 0), (1, 1), (2, 0)
    arcs = [(s, t, 0, 6), (s, v, 0, 1), (v, t, 0, 1), (s, v, -0.5, 2.5), (v, t, -0.5, 2.5)]
    labels = [(1, -0.17), (0.72, 0.42), (1.28, 0.42), (0.05, 0.93), (1.95, 0.93)]
    for edge, (tail, head, bend, width) in enumerate(arcs):
        style: dict[str, Any] = {"connectionstyle": f"arc3,rad={bend}", "color": _COLOURS[edge]}
        axes.add_patch(FancyArrowPatch(tail, head, arrowstyle="-", linewidth=width, **style))
        label = f"{_NAMES[edge]}\ncost {costs[edge]:g}"
        axes.text(*labels[edge], label, ha="center", va="center", size=7)
    for name, place in zip("svt", (s, v, t), strict=True):
        box = {"boxstyle": "circle", "facecolor": INK}
        axes.text(*place, name, color="white", bbox=box, ha="center", va="center")
    axes.set(xlim=(-0.3, 2.3), ylim=(-0.4, 1.3), aspect="equal")
    axes.set_axis_off()


def _from_ones(book: Notebook) -> None:
    """At first all edges shrink, since together they are too wide. The cheap ones then hurry."""
    hurry, start = (
        v.reshape(-1, 1) for v in np.meshgrid(np.geomspace(30, 3e4, 25), np.geomspace(0.05, 1, 8))
    )
    opening = np.where(np.isin(np.arange(5), CHEAP), hurry, 1)
    a = Square(jnp.array([30.0]), jnp.array([10.0]), jnp.asarray(opening), jnp.asarray(start))
    caught = stays_trapped(
        pj.simulate(five_edges([2.05, 1, 1, 3, 3]), pj.NonUniform(a), [100, 200])
    )
    least = f" The least C/ε among them is {hurry[caught].min():.0f}." if caught.any() else ""
    book.note(
        "observed" if caught.any() else "not found",
        f"A trap that is entered from x = 1, on five edges with costs 2.05, 1, 1, 3 and 3: "
        f"{caught.sum()} of {len(caught)} openings in which the cheap edges are quick.{least}",
    )


def least_ratios(costs: np.ndarray, ratios: np.ndarray, lead: float) -> np.ndarray:
    """For each ratio of costs, the least of `ratios` at which a square wave traps the mould."""
    rho, ratio, reach = np.meshgrid(costs, ratios, [0.8, 0.9, 0.97, 0.995], indexing="ij")
    # At this cost the pins swing v's potential over the share `reach` of the direct edge's drop.
    pin, one = lead + rho * (1 + reach * (ratio + 1) / (ratio - 1)), np.ones_like(rho)
    edges = [2 * rho, one, one, pin, pin] + [lead * one] * 2 * (lead > 0)
    problem = (seven_edges if lead else five_edges)(np.stack(edges, axis=-1))
    a = Square(jnp.asarray(ratio[..., None]), jnp.array([200.0]), jnp.ones(1), jnp.array([1e-3]))
    x0 = [1, 1e-300, 1e-300, 1e-4, 1e-4, 1, 1][: len(edges)]
    caught = stays_trapped(pj.simulate(problem, pj.NonUniform(a), [200, 400], x0=x0, tol=1e-7))
    return np.where(caught.any(axis=-1), ratios, np.inf).min(axis=-1)


def phase_section(book: Notebook) -> None:
    book.section(
        "The least C/ε for a ratio of costs",
        "To keep an edge that costs ρ times as much as a way round it, C/ε must be at least ρ. "
        "On seven edges, C/ε = (1 + β)/(1 - β) is enough if β² > 2(1 - 1/ρ).",
    )
    costs = 1 + np.geomspace(0.01, 1.5, book.count(12))
    ratios = 1 + np.geomspace(0.02, 11, book.count(90, 30))
    five, seven = (least_ratios(costs, ratios, lead) for lead in (0, 1e5))
    figure, (axes,) = panels(size=(6.5, 4))
    rho = np.linspace(1, costs[-1], 400)
    swing = np.sqrt(np.minimum(2 * (1 - 1 / rho), 0.99))
    axes.fill_between(rho, 1, rho, color=COLOURS[2], alpha=0.3, label="no trap: proved")
    axes.fill_between(
        rho, (1 + swing) / (1 - swing), 1e3, color=MOULD, alpha=0.3, label="a trap: proved"
    )
    axes.plot(costs, five, "o", label="least on five edges: observed")
    axes.plot(costs, seven, "s", label="least on seven edges: observed")
    axes.plot(rho, np.c_[2 * rho + 1, 2 * rho - 1], ":", color=INK, label=["2ρ ± 1", None])
    axes.set(
        xlabel="ρ, the direct edge's cost over the cheap path's",
        ylabel="C/ε",
        ylim=(1, 8),
        xlim=(1, None),
    )
    axes.legend(fontsize=8, loc="upper center")
    book.page.figure(
        "phases", figure, "Smooth square waves, with the best of four costs for the pins."
    )
    rows = zip(costs.tolist(), five.tolist(), seven.tolist(), strict=True)
    book.table(
        "phases", [dict(zip(("ρ", "five edges", "seven edges"), row, strict=True)) for row in rows]
    )
    book.check(Check.at_most("No trap has C/ε < ρ", costs / np.minimum(five, seven), 1, "ρ ε/C"))
    book.note(
        "observed",
        f"At ρ = {costs[0]:g}, seven edges trap from C/ε = {seven[0]:.3g}, and five from "
        f"{five[0]:.3g}.",
    )
