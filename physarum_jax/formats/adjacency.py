"""A labelled adjacency matrix: the entry in row i and column j is the cost from i to j."""

import re
from pathlib import Path

from .options import Options
from .tables import Cells, Row, Table, is_number
from .text import FileError

_NO_EDGE = r"(?i)|-|na|nan|n/a|null|none|\+?inf(inity)?|∞"
_ZERO = r"[+-]?0*+[.,]?0*+([eE][+-]?\d+)?"


def square_of(rows: list[Row]) -> tuple[list[str], list[Row]] | None:
    """The labels and the rows below them, if the same labels run across and down."""
    for start, first in enumerate(rows[:20]):
        body = rows[start + 1 :]
        margin = min((next(i for i, c in enumerate(row.cells) if c) for row in body), default=0)
        across = first.cells[-len(body) :]
        if len(body) < 2 or len(first.cells) > margin + len(body) + 1:
            continue
        down = {row.at(margin) for row in body}
        if len(down) == len(body) and set(across) == down:
            return across, [row.after(margin) for row in body]
    return None


def check_lengths(path: Path, rows: list[Row], width: int) -> None:
    """Refuse a row of a matrix that has lost an entry, or gained one. Empty fields count."""
    for row in rows:
        if len(row.cells) > width + 1:
            raise FileError(path, row.line, f"there are more entries than the {width} columns.")
        if row.written < width + 1:
            raise FileError(
                path,
                row.line,
                f"this row has {row.written - 1} entries, but the matrix has {width} columns. Is "
                "one lost, or the file truncated? Write 0, or an empty field, where there is none.",
            )


def as_edge_list(cells: Cells, options: Options) -> Table | None:
    """`None` if the cells hold no such matrix."""
    square = None if cells.headed or options.tail or options.head else square_of(cells.rows)
    if square is None:
        return None
    (labels, rows), path = square, cells.path
    corner = cells.rows[-len(rows) - 1].cells[: -len(rows)]
    place = {label: index for index, label in enumerate(labels)}
    diagonal = [row.at(1 + place[row.cells[0]]) for row in rows]
    loops = not all(re.fullmatch(f"{_NO_EDGE}|{_ZERO}", entry) for entry in diagonal)
    if (len(rows) == 2 and any(corner) and loops) or any(map(is_number, corner)):
        return None  # a short edge list can look like this
    if loops and labels == ["0", "1", "2"] and options.directed is None:
        raise FileError(
            path,
            None,
            "this may be a 3 × 3 adjacency matrix, or three edges with an index. For a matrix give "
            "--directed or --undirected; for edges, --tail and --head.",
        )

    entries, gaps, zero = {}, False, None
    # A triangle may leave out the half that is empty. Any other short row has lost an entry.
    if any(row.written > 2 + index for index, row in enumerate(rows)) or any(
        row.written < 1 + index for index, row in enumerate(rows)
    ):
        check_lengths(path, rows, len(labels))
    for row in rows:
        for column, head in enumerate(labels, 1):
            if head == row.cells[0]:
                continue
            if re.fullmatch(_NO_EDGE, entry := row.at(column)):
                gaps = True
            elif re.fullmatch(_ZERO, entry):
                zero = zero or row.line
            else:
                entries[row.cells[0], head] = Row(row.line, [row.cells[0], head, entry])
    if gaps and zero:
        raise FileError(
            path,
            zero,
            "this matrix has both zeros and gaps, so a zero may be a free edge or none. Write "
            "every missing edge alike, or give the edges as a list.",
        )

    table = Table(
        path, ["tail", "head", "cost"], list(entries.values()), 3, cells.delimiter, options.decimal
    )
    costs = dict(zip(entries, table.numbers(2, "cost"), strict=True))
    if all(costs.get(pair[::-1]) == cost for pair, cost in costs.items()):
        kept = [row for (i, j), row in entries.items() if options.directed or place[i] < place[j]]
        return table._replace(rows=kept, titles=("the row", "the column", "the entry"))
    if options.directed is None and len({place[i] < place[j] for i, j in entries}) == 1:
        raise FileError(
            path,
            None,
            "only one triangle of this matrix is filled. Say with --directed or --undirected "
            "whether its edges are one-way.",
        )
    return table._replace(
        header=["tail", "head", "cost", "directed"],
        rows=[Row(row.line, [*row.cells, "true"]) for row in table.rows],
        width=4,
        titles=("the row", "the column", "the entry", "from row to column"),
    )
