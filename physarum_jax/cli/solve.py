"""physarum-jax solve"""

import sys
from pathlib import Path
from typing import Annotated, Any, Literal

import jax
import numpy as np
from cyclopts import Parameter

from .. import formats
from ..calls.solve import solve
from ..dynamics import Branched, Dynamics, MinimumRisk, NonUniform, Refined, Uniform, responses
from ..formats.results import check_name, to_json
from ..problems import random
from . import pictures

Kind = Literal["uniform", "non-uniform", "refined", "minimum-risk", "branched"]
Node = Annotated[str | None, Parameter(allow_leading_hyphen=True)]


def command(
    file: Path,
    /,
    *,
    source: Node = None,
    target: Node = None,
    directed: Annotated[bool | None, Parameter(negative="--undirected")] = None,
    cost: str | None = None,
    tail: str | None = None,
    head: str | None = None,
    reverse_cost: str | None = None,
    direction: str | None = None,
    supply: Path | None = None,
    demand: Path | None = None,
    zones: Path | None = None,
    dynamics: Kind | None = None,
    beta: float | None = None,
    spread: float | None = None,
    mu: float | None = None,
    alpha: float | None = None,
    seed: int = 0,
    gap: float = 1e-6,
    max_steps: int = 20_000,
    linear_solver: Literal["auto", "cholesky", "cg", "sparse"] = "auto",
    json: Annotated[bool, Parameter(negative=())] = False,
    out: Path | None = None,
    plot: Path | None = None,
    history: Path | None = None,
    coordinates: Path | None = None,
    format: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> int:
    """Solve the problem in a file, and print the answer with its certificate.

    Args:
        file: An edge list, an adjacency matrix, GraphML, TNTP, DIMACS, .map, .scen, a text maze,
            MPS, .npz, .mat or .mtx.
        source: The node at which the path starts. A grid's cell is X,Y.
        target: The node at which it ends.
        directed: Makes every edge one-way, or every edge two-way. By default the file decides.
        cost: The cost column, by name or number. For Matrix Market, the file of c.
        tail: The column in which an edge starts, by name or number.
        head: The column in which it ends.
        reverse_cost: The column of the cost from head to tail.
        direction: The column that says whether an edge is one-way.
        supply: A table of nodes and supplies. For Matrix Market, the file of b.
        demand: A TNTP trips file, or a table of origin, destination and amount. Each origin is
            one commodity, and all share the edges.
        zones: A table with node_id and zone_id, if the trips run between zones.
        dynamics: By default uniform, or non-uniform if the file has reactivities.
        beta: Selects the branched dynamics. Below 1 traffic spreads; above 1 it gathers on trunks.
        spread: Draw reactivities or decay rates log-uniformly, with this ratio of most to least.
        mu: The exponent of the refined dynamics' response; by default 2.
        alpha: Makes that response saturate.
        seed: For --spread.
        gap: The relative gap to certify.
        max_steps: The step limit.
        linear_solver: How to solve the energy system.
        json: Print one JSON object.
        out: Write every edge's flow, or its capacity and traffic, to a .csv or .json file.
        plot: Draw the network (.png, .svg, .pdf), or animate it (.gif).
        history: Plot the capacities, L and the gap against time.
        coordinates: A table of nodes, x and y, for --plot.
        format: The format, where the file's name does not tell.
        encoding: The code page of a file that is not Unicode.
        decimal: The decimal mark of a table, where that is in doubt.
        sheet: The worksheet of a workbook.
    """
    for written in (out, plot, history):
        read = [path.resolve() for path in (file, supply, demand, zones, coordinates) if path]
        if written and written.resolve() in read:
            raise ValueError(
                f"{written} is an input, and would be overwritten. Choose another name."
            )
    if out:
        check_name(out)
    document = formats.load(
        file,
        source=source,
        target=target,
        directed=directed,
        cost=cost,
        tail=tail,
        head=head,
        reverse_cost=reverse_cost,
        direction=direction,
        supply=supply,
        demand=demand,
        zones=zones,
        coordinates=coordinates,
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
        format=format,
    )
    if document.columns:
        print(f"physarum-jax: {file.name}: {document.columns}", file=sys.stderr)
    pictures.check(document.problem, plot, history)
    chosen = _dynamics(document, dynamics, spread, mu, alpha, beta, seed)
    settings: dict[str, Any] = {"max_steps": max_steps, "linear_solver": linear_solver}
    solution = solve(document.problem, chosen, gap=gap, **settings)
    if document.variables and document.variables.constant and solution.converged:
        # A negative constant cancels part of the objective, so the rest must be known more finely.
        share = abs(1 + document.variables.constant / max(float(solution.objective), 1e-300))
        if share < 1:
            solution = solve(document.problem, chosen, gap=max(gap * share, 1e-10), **settings)

    summary = formats.summarize(document, solution, flows=demand is not None)
    if out:
        formats.write(out, document, solution)
    print(to_json(summary) if json else _text(summary, document.lengths, beta in (None, 1)))
    if "message" in summary:
        print(f"physarum-jax: {summary['message']}", file=sys.stderr)
    pictures.draw(document.problem, chosen, solution, plot, history, file.name)
    return 0 if summary["status"] in ("converged", "stationary") else 1


def _dynamics(
    document: formats.Document,
    kind: Kind | None,
    spread: float | None,
    mu: float | None,
    alpha: float | None,
    beta: float | None,
    seed: int,
) -> Dynamics:
    shaped, a = mu is not None or alpha is not None, document.reactivity
    varied = spread is not None or a is not None
    kind = kind or ("branched" if beta is not None else None)
    kind = kind or ("refined" if shaped else "non-uniform" if varied else "uniform")
    if (shaped and kind != "refined") or (spread is not None and kind in ("uniform", "refined")):
        raise ValueError(
            "--mu and --alpha go with the refined dynamics, and --spread with non-uniform or "
            f"minimum-risk, but the dynamics is {kind}."
        )
    if beta is not None and kind != "branched":
        raise ValueError(f"--beta goes with the branched dynamics, but the dynamics is {kind}.")
    if kind == "branched" and document.problem.directed:
        raise ValueError("The branched dynamics has no one-way edges. Give --undirected.")
    if kind == "uniform":
        return Uniform()
    if kind == "refined":
        mu = 2.0 if mu is None else mu
        return Refined(responses.power(mu) if alpha is None else responses.saturating(mu, alpha))
    if spread is not None and not 1 <= spread < np.inf:
        raise ValueError(f"--spread is {spread:g}, but must be at least 1.")
    if spread is not None or (a is None and kind == "non-uniform"):
        a = np.asarray(
            random.reactivities(jax.random.key(seed), document.problem.m, spread or np.exp(2))
        )
    rates = 1.0 if a is None else a
    if kind == "branched":
        return Branched(1.0 if beta is None else beta, rates)
    return NonUniform(rates) if kind == "non-uniform" else MinimumRisk(rates)


def _number(value: float | None, digits: int = 10) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def _busiest(edges: list[dict[str, Any]]) -> list[str]:
    edges = sorted(edges, key=lambda edge: -edge["traffic"])
    used = [edge for edge in edges if edge["traffic"] > 1e-6 * edges[0]["traffic"]]
    lines = [f"{len(used)} of {len(edges)} edges carry traffic. The busiest (--out writes all):"]
    for edge in used[:10]:
        traffic, capacity = (_number(edge[name], 6) for name in ("traffic", "capacity"))
        lines.append(f"  {edge['tail']} - {edge['head']}: traffic {traffic}, capacity {capacity}")
    return lines


def _text(summary: dict[str, Any], lengths: np.ndarray | None, linear: bool) -> str:
    if "results" in summary:
        lines = []
        for index, one in enumerate(summary["results"]):
            name = f"{one['source']} -> {one['target']}" if "source" in one else f"member {index}"
            listed = "" if lengths is None else f"  (listed: {lengths[index]:.7g})"
            lines.append(f"{name:<18} {one['status']:<12} {_number(one['objective'], 7)}{listed}")
        converged = sum(one["converged"] for one in summary["results"])
        return "\n".join([*lines, f"{converged} of {len(lines)} converged"])
    rows = {"status": summary["status"]}
    if summary["status"] == "infeasible" and "path" in summary:
        rows["path"] = "no path"
    if summary.get("path"):
        rows["path"] = " -> ".join(map(str, summary["path"]))
        if linear:
            rows["length"] = _number(summary["objective"], 7)
    if "commodities" in summary:
        rows["commodities"] = summary["commodities"]
    if summary["objective"] is not None:
        names = [name for name in ("objective", "lower_bound", "upper_bound") if name in summary]
        rows |= {name.replace("_", " "): _number(summary[name]) for name in names}
        rows |= {"gap": _number(summary["gap"], 2), "steps": summary["steps"]}
    lines = [f"{name:<12} {value}" for name, value in rows.items()]
    if "edges" in summary and summary["status"] in ("converged", "stationary"):
        lines += _busiest(summary["edges"])
    if summary["converged"] and "variables" in summary:
        values = summary["variables"]
        least = 1e-6 * max(map(abs, values.values()))
        large = [f"  {name} = {_number(v, 7)}" for name, v in values.items() if abs(v) > least]
        lines += [
            f"{len(large)} of {len(values)} variables are not zero (--out writes all):",
            *large[:20],
        ]
    return "\n".join(lines)
