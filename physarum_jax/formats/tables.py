"""Tables as people save them: CSV in any dialect, and xlsx."""

import collections
import csv
import io
import math
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..host.extras import require
from . import text
from .options import Options
from .text import FileError, key, tidy

_DELIMITERS = "\t;|, "  # the earlier wins a tie: a semicolon file's commas are decimal
_SAMPLE = 200  # the rows that settle the dialect and hold the header
_NODE = {"node", "nodeid", "id", "name", "label", "vertex"}


class Row(NamedTuple):
    line: int
    cells: list[str]  # without the empty ones at the end
    written: int = 0  # how many fields the line had, with those

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def after(self, margin: int) -> "Row":
        return Row(self.line, self.cells[margin:] or self.cells, self.written - margin)


class Cells(NamedTuple):
    """A file's rows, before the table in them is found."""

    path: Path
    rows: list[Row]
    delimiter: str
    headed: bool = False  # whether the first row is known to be the header


class Table(NamedTuple):
    path: Path
    header: list[str] | None
    rows: list[Row]
    width: int
    delimiter: str
    decimal: str | None
    titles: tuple[str, ...] = ()  # what to call the columns, if the header is not the file's own
    given_ends: bool = False  # whether a graph's own structure put each edge's two nodes first

    @property
    def names(self) -> list[str]:
        return self.header or [str(column + 1) for column in range(self.width)]

    def title(self, column: int) -> str:
        if self.titles:
            return self.titles[column]
        return (
            self.header[column] if self.header and self.header[column] else f"column {column + 1}"
        )

    def find(self, names: set[str]) -> list[int]:
        return [index for index, name in enumerate(self.header or ()) if key(name) in names]

    def labels(self, column: int) -> list[str]:
        for row in self.rows:
            if not row.at(column):
                raise FileError(self.path, row.line, f"the node in column {column + 1} is missing.")
        return [row.at(column) for row in self.rows]

    def numbers(self, column: int, what: str) -> list[float]:
        """One decimal mark serves the whole column. Where either would do, that is an error."""
        fields = [row.at(column) for row in self.rows]
        marks = self.decimal or ".,"
        readings = {mark: [_number(field, mark) for field in fields] for mark in marks}
        whole = {mark: values for mark, values in readings.items() if None not in values}
        if not whole:
            values = min(readings.values(), key=lambda values: values.count(None))
            index = values.index(None)
            if not is_number(fields[index]):
                text.real(self.path, self.rows[index].line, fields[index], what)
            raise FileError(
                self.path,
                self.rows[index].line,
                f"{what} {fields[index]!r} has another decimal mark than the rest of its column.",
            )
        if len(whole) == 2 and whole["."] != whole[","]:
            usual, other = ",." if self.delimiter == ";" else ".,"
            for row, field in zip(self.rows, fields, strict=True):
                if other in field:
                    raise FileError(
                        self.path,
                        row.line,
                        f"{what} {field!r} is ambiguous: {other!r} may mark "
                        "decimals or thousands. Say which is the decimal mark with --decimal.",
                    )
            whole = {usual: whole[usual]}
        return [value for value in next(iter(whole.values())) if value is not None]


def _number(field: str, mark: str) -> float | None:
    field = field.replace("−", "-").replace("∞", "inf")
    group = "." if mark == "," else ","
    grouped = rf"[+-]?[1-9]\d{{0,2}}([{group} '’\xa0\u202f]\d{{3}})+({re.escape(mark)}\d*)?"
    if re.fullmatch(grouped, field):
        field = re.sub(rf"[{group} '’\xa0\u202f]", "", field)
    if group in field or "_" in field:
        return None
    try:
        value = float(field.replace(mark, "."))
    except ValueError:
        return None
    return None if math.isnan(value) else value


def is_number(field: str) -> bool:
    return any(_number(field, mark) is not None for mark in ".,")


def _trimmed(line: int, cells: Sequence[str]) -> Row:
    written, cells = len(cells), [tidy(cell) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return Row(line, cells, written)


def _split(content: str, delimiter: str, most: int | None = None) -> list[Row]:
    reader = csv.reader(
        io.StringIO(content), delimiter=delimiter, skipinitialspace=True, strict=not most
    )
    rows: list[Row] = []
    start = 1
    try:
        for cells in reader:
            row, start = _trimmed(start, cells), reader.line_num + 1
            if row.cells and not (row.cells[0].startswith("#") and len(row.cells) == 1):
                rows.append(row)
            if len(rows) == most:
                break
    except csv.Error as error:
        if not most:
            raise csv.Error(start, str(error)) from None
    return rows


def _usual_width(rows: Sequence[Row]) -> tuple[int, int]:
    """How many rows have the commonest width above one, and that width."""
    counts = collections.Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    return max(((count, width) for width, count in counts.items()), default=(0, 0))


def _text_rows(path: Path, content: str) -> tuple[list[Row], str]:
    # Comments are blanked, not dropped, so that line numbers hold.
    content = re.sub(r"(?m)^#[ \t][^\n]*$", _comment, content)
    if declared := re.match(r'(?i)"?sep=(.)"?[^\n]*', content):
        content, delimiter = content[declared.end() :], declared[1]
    else:
        samples = {d: _split(content, d, _SAMPLE) for d in _DELIMITERS}
        scores = {d: sum(len(row.cells) > 1 for row in rows) for d, rows in samples.items()}
        # A title or a note may hold any mark, so a delimiter need only be in most of the rows.
        enough = 0.6 * max(scores[d] for d in _DELIMITERS[:-1]) or scores[" "]
        enough = max(enough, 0.3 * scores[" "])
        delimiter = next(d for d in _DELIMITERS if scores[d] >= enough)
    try:
        return _split(re.sub(r'"[ ]++(?=[,;\t|\n])', '"', content), delimiter), delimiter
    except csv.Error as error:
        message = f"a quoted field is malformed, or cut short ({error.args[1]})."
        raise FileError(path, error.args[0], message) from None


def _comment(match: re.Match[str]) -> str:
    """Blank a comment, unless it is a header behind a `#`, as NumPy writes them."""
    words = {key(word) for word in re.split(r"[\s,;|]+", match[0])}
    return match[0][2:] if len(words) <= 7 and {"source", "target"} <= words else ""


def _check_extents(path: Path, archive: Any) -> None:
    """A sheet is loaded as a whole rectangle, so one stray cell far away would fill the memory."""
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") and name.endswith(".xml"):
            filled = re.findall(
                rb"""<(?:\w+:)?c r=["']([A-Z]{1,3})(\d{1,7})["'][^<>/]*>""", archive.read(name)
            )
            letters = max((column for column, _ in filled), key=lambda c: (len(c), c), default=b"")
            width = sum(26**k * (letter - 64) for k, letter in enumerate(letters[::-1]))
            height = max((int(row) for _, row in filled), default=0)
            text.within_limit(path, None, width * height, "cells")


def _workbook_rows(path: Path, data: bytes, sheet: str | None) -> list[Row]:
    import zipfile

    fastexcel = require("fastexcel", "xlsx", "Reading a workbook")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            text.within_limit(path, None, sum(i.file_size for i in archive.infolist()), "bytes")
            _check_extents(path, archive)
        book = fastexcel.read_excel(data)
        if sheet is not None and sheet not in book.sheet_names:
            raise FileError(path, None, f"it has no sheet {sheet!r}, only {book.sheet_names}.")
        sheets = {}
        for name in [sheet] if sheet else book.sheet_names:
            loaded = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
            lines = enumerate(loaded.to_polars().rows(), 1)
            rows = [_trimmed(line, [cell or "" for cell in cells]) for line, cells in lines]
            if (_usual_width(rows)[0] and loaded.visible == "visible") or sheet:
                sheets[name] = [row for row in rows if row.cells]
    except (zipfile.BadZipFile, fastexcel.FastExcelError) as error:
        raise FileError(path, None, f"the workbook is truncated or damaged ({error}).") from None
    if len(sheets) > 1:
        raise FileError(path, None, f"it has tables on {list(sheets)}. Choose one with --sheet.")
    return next(iter(sheets.values()), [])


def read_cells(
    path: Path, options: Options, special: Callable[[Path, str], Cells | None] | None = None
) -> Cells:
    """The rows of a workbook or of delimited text, unless `special` knows the text's form."""
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"--decimal is {options.decimal!r}, but must be '.' or ','.")
    data = text.read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return Cells(path, _workbook_rows(path, data, options.sheet), "")
    content = text.decoded(path, data, options.encoding, options.ends())
    cells = (special and special(path, content)) or Cells(path, *_text_rows(path, content))
    for row in cells.rows:
        text.within_limit(path, row.line, len(row.cells), "columns")
        text.within_limit(
            path, row.line, max(map(len, row.cells), default=0), "characters in a field"
        )
    return cells


def table_of(
    cells: Cells, options: Options, is_header: Callable[[Sequence[str]], bool], labels: int
) -> Table:
    """Find the table among a file's rows.

    Args:
        cells: The rows.
        options: The decimal mark.
        is_header: Whether a row has the names that this kind of table goes by.
        labels: How many columns of labels come before those of numbers.
    """
    path, rows, delimiter, headed = cells
    if headed:
        return Table(path, rows[0].cells, rows[1:], len(rows[0].cells), delimiter, ".")
    width = _usual_width(rows[:_SAMPLE])[1]
    if not width:
        raise FileError(path, None, "no table was found in it: each row needs two columns or more.")
    margin = min(
        next(i for i, c in enumerate(row.cells) if c) for row in rows if len(row.cells) > 1
    )
    rows = [row.after(margin) for row in rows] if margin else rows

    start = _header_by_name(rows, is_header)
    if start is None:
        start, named = _start_by_shape(rows, width - margin, labels)
    else:
        named = True
    header, rows = (rows[start].cells, rows[start + 1 :]) if named else (None, rows[start:])
    rows = [row for row in rows if row.cells != header]  # repeated where files were joined
    width = len(header) if header else width - margin
    for row in rows:
        if len(row.cells) > width:
            raise FileError(
                path,
                row.line,
                f"there are {len(row.cells)} fields, but the table has {width} "
                "columns. Is there a delimiter inside a label or a number?",
            )
    return Table(path, header, rows, width, delimiter, options.decimal)


def _header_by_name(rows: Sequence[Row], is_header: Callable[[Sequence[str]], bool]) -> int | None:
    for index, row in enumerate(rows[:_SAMPLE]):
        names = set(map(key, row.cells))
        # Nodes may be called "source" and "target" too, but a header holds no numbers.
        if len(names) > 1 and is_header(row.cells) and not any(map(is_number, row.cells)):
            recurs = (
                cell in later.cells
                for later in rows[index + 1 :]
                if later.cells != row.cells
                for cell in row.cells[:2]
                if cell
            )
            if len(row.cells) > 2 or not any(recurs):
                return index
    return None


def _start_by_shape(rows: Sequence[Row], width: int, labels: int) -> tuple[int, bool]:
    """Where the table starts, and whether with a header. A row that names a node is data."""
    nodes = collections.Counter(cell for row in rows for cell in row.cells[:labels])

    def is_data(row: Row) -> bool:
        return any(nodes[cell] > 1 or is_number(cell) for cell in row.cells[:labels] if cell)

    start = next(
        i
        for i, row in enumerate(rows)
        if len(row.cells) >= width or (len(row.cells) > 1 and is_data(row))
    )
    first, later = rows[start], rows[start + 1 :]
    numeric = [c for c in range(width) if later and is_number(later[0].at(c))]
    named = bool(numeric) and not is_data(first) and not any(map(is_number, first.cells))
    # pandas leaves the corner over its index empty, and may number the columns.
    indexed = not first.at(0) and len(first.cells) > 2 and all(row.at(0) for row in later)
    return start, named or (indexed and bool(later))


def read_node_values(path: Path, options: Options, what: str) -> Mapping[str, tuple[float, ...]]:
    """A table of one supply, or of two coordinates, for each node."""
    own = Options(
        options.source, options.target, encoding=options.encoding, decimal=options.decimal
    )
    table = table_of(read_cells(path, own), own, lambda row: bool(_NODE & set(map(key, row))), 1)
    if not table.rows:
        raise FileError(path, None, "there are no nodes in it.")
    index = table.find({"", "index", "unnamed0"})
    node = next(iter(table.find(_NODE)), int(0 in index and table.width > 2 + (what != "supply")))
    others = [column for column in range(table.width) if column not in (node, *index)]
    if what == "supply":
        columns = (
            table.find({"supply", "amount", "b", "balance"}) or table.find({"demand"}) or others
        )
    else:
        columns = table.find({"x", "xcoord", "lon", "longitude"}) + table.find(
            {"y", "ycoord", "lat", "latitude"}
        )
        columns = columns if len(columns) == 2 else others[:2]
    if len(columns) != (1 if what == "supply" else 2):
        wanted = "node and supply" if what == "supply" else "node, x and y"
        raise FileError(path, None, f"it must have the columns {wanted}.")
    values = [table.numbers(column, what) for column in columns]
    if what == "supply" and (demands := table.find({"demand"})):
        supplies = [0.0] * len(table.rows) if demands == columns else values[0]
        values = [
            [s - d for s, d in zip(supplies, table.numbers(demands[0], "demand"), strict=True)]
        ]
    found: dict[str, tuple[float, ...]] = {}
    for row, label, *numbers in zip(table.rows, table.labels(node), *values, strict=True):
        if label in found or not all(map(math.isfinite, numbers)):
            raise FileError(
                path, row.line, f"node {label!r} must have its {what} once, and finite."
            )
        found[label] = tuple(numbers)
    return found
