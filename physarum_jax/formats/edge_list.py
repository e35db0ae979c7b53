"""Edge lists: a row for each edge, which is two-way unless a column says otherwise."""

import math
import re
import warnings
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..problems.problem import Problem
from . import attributes, text
from .adjacency import as_edge_list
from .columns import CAPACITY, REACTIVITY, Columns, identify, names_both_ends
from .directions import ways_of
from .document import Document, network
from .options import Options
from .tables import Table, read_cells, table_of
from .text import FileError, key

_LIKE_A_DIRECTION = r".*(oneway|twoway|direct|revers|backward|bothway|einbahn|richtung).*|dir|sens"


def read(path: Path, options: Options) -> Document:
    cells = read_cells(path, options, attributes.as_cells)
    table = as_edge_list(cells, options)
    table = table or table_of(cells, options, lambda row: names_both_ends(row, options), 2)
    return document_of(table, options)


def document_of(table: Table, options: Options, **about_nodes: Any) -> Document:
    """The problem in a table of edges. `about_nodes` goes to `document.network`."""
    if not table.rows:
        raise FileError(table.path, None, "there are no edges in it.")
    columns = identify(table, options)
    last = table.rows[-1]
    others = [cell for column, cell in enumerate(last.cells) if column not in columns[:2]]
    totals = any(re.fullmatch(r"(grand)?totals?|sum", key(cell)) for cell in others)
    if totals and not table.given_ends:
        raise FileError(table.path, last.line, "this looks like a row of totals. Remove it.")
    tails, heads = (table.labels(column) for column in columns[:2])
    labels = _numbered(table, [tails, heads, about_nodes.pop("nodes", [])])

    ways = ways_of(table, columns, options)
    forward, back = _costs(table, columns, ways.open).T
    directed = options.one_way(not np.array_equal(forward, back))
    if options.directed is False:
        forward = np.minimum(forward, back)
    mixed = directed and options.directed is None and np.isfinite(back).any()
    for k in np.flatnonzero((forward < 0) | (back < 0)):
        alone = directed and not (mixed and np.isfinite([forward[k], back[k]]).all())
        advice = " Choose another column with --cost, or give --directed."
        text.cost(table.path, table.rows[k].line, min(forward[k], back[k]), alone, advice)
    problem = network(
        table.path,
        (labels[0], labels[1], forward),
        options,
        directed,
        nodes=labels[2],
        reverse_costs=back if mixed else None,
        **about_nodes,
    )
    reactivity = _reactivity(table)
    if reactivity is not None and problem.network is not None:
        reactivity = reactivity[problem.network.rows]
    if table.given_ends and about_nodes.get("supply") and not (options.ends() or options.supply):
        _refuse_binding(table, problem)
    _warn_of_unused(table, [*columns, *ways.columns], options, bool(ways.columns))

    roles = dict(zip(("tail", "head", "cost", "reverse cost"), columns, strict=True))
    told = [f"{role} = {table.title(c)}" for role, c in roles.items() if c is not None]
    told += ["every cost 1"] * (columns.cost is None)
    told += [f"reactivity = {table.title(c)}" for c in table.find(REACTIVITY)[:1]]
    told += [
        f"direction = {table.title(c)}" for c in dict.fromkeys(ways.columns) if c not in columns
    ]
    one_way = np.sum(np.isfinite(forward) != np.isfinite(back)) if mixed else directed * len(tails)
    return Document(
        problem, reactivity, columns=f"{', '.join(told)}; {one_way} of {len(tails)} edges one-way"
    )


def _numbered(table: Table, groups: list[list[str]]) -> list[list]:
    """The labels as integers, if all are written as such: 7, 7.0, or 7e+00 as NumPy and R do."""
    labels = set().union(*groups)
    if table.given_ends:  # a graph's ids are text, so "1.0" and "1" are two nodes
        whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,39}", label) for label in labels)
        return [list(map(int, group)) if whole else group for group in groups]
    form = r"(0|-?[1-9][0-9]{0,39})(\.0+)?|-?[0-9](\.[0-9]{1,40})?[eE]\+[0-3]?[0-9]"
    numbers = {label: Decimal(label) for label in labels if re.fullmatch(form, label)}
    for row in table.rows:
        for cell in set(row.cells) & labels:
            if re.fullmatch(r"-?[0-9]\.[0-9]+E\+[0-9]+", cell) and Decimal(cell).as_tuple()[2] > 0:  # type: ignore[operator]
                fault = "has lost its last digits in a spreadsheet. Export the ids as text"
            elif len(numbers) == len(labels) - 1 > 1 and re.fullmatch(
                r"(?i)nan?|n/a|null|#.*", cell
            ):
                fault = "stands for a missing value"
            else:
                continue
            raise FileError(table.path, row.line, f"the node {cell!r} {fault}.")
    if len(numbers) < len(labels) or any(v != v.to_integral_value() for v in numbers.values()):
        return list(groups)
    return [[int(numbers[label]) for label in group] for group in groups]


def _costs(
    table: Table, columns: Columns, is_open: Bool[np.ndarray, "rows 2"]
) -> Float[np.ndarray, "rows 2"]:
    """For each way, with `inf` where it is closed."""
    costs = np.where(is_open, 1.0, np.inf)
    back = columns.cost if columns.reverse_cost is None else columns.reverse_cost
    for column in {columns.cost, back} - {None}:
        assert column is not None
        wanted = is_open & [column == columns.cost, column == back]
        needed = wanted.any(axis=1)
        rows = [row for row, need in zip(table.rows, needed, strict=True) if need]
        values = np.zeros(len(needed))
        values[needed] = table._replace(rows=rows).numbers(column, "cost")
        costs = np.where(wanted, values[:, None], costs)
    return costs


def _reactivity(table: Table) -> Float[np.ndarray, " rows"] | None:
    for column in table.find(REACTIVITY)[:1]:
        values = table.numbers(column, "reactivity")
        for row, value in zip(table.rows, values, strict=True):
            if not 0 <= value < math.inf:
                message = f"reactivity is {value:g}, but must be 0 or more, and finite."
                raise FileError(table.path, row.line, message)
        return np.array(values)
    return None


def _refuse_binding(table: Table, problem: Problem) -> None:
    """A graph with demands and capacities states a flow problem, in which the capacities count."""
    assert problem.network is not None
    most = problem.network.most_flow(np.asarray(problem.b), problem.directed, problem.c)
    for column in table.find({"capacity"}):
        for index, flow in zip(problem.network.rows, most, strict=True):
            row = table.rows[index]
            if row.at(column):
                limit = text.real(table.path, row.line, row.at(column), "the capacity")
                text.refuse_binding(table.path, row.line, limit, flow)


def _warn_of_unused(table: Table, used: list[int | None], options: Options, oriented: bool) -> None:
    for column, name in enumerate(table.header or ()):
        if column in used or not any(row.at(column) for row in table.rows):
            continue
        if re.fullmatch(CAPACITY, key(name)):
            advice = "a capacity, and was not used: the dynamics puts no bound on a flow."
        elif options.directed is None and re.fullmatch(_LIKE_A_DIRECTION, key(name)):
            if oriented and (re.match("revers|(is)?oneway", key(name)) or "backward" in key(name)):
                continue
            advice = "a direction, and was not used. If it is one, name it with --direction."
        else:
            continue
        warnings.warn(f"{table.path.name}: the column {name!r} looks like {advice}", stacklevel=2)
