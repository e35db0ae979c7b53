"""The text of an MPS file, free or fixed. Whatever is not used is refused, or else reported."""

import dataclasses
import math
import re
import warnings
from collections.abc import Callable
from pathlib import Path

from . import text
from .text import FileError

_INFINITE = 1e20
_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))  # of the fixed format
_SENSES = {"MIN": 1, "MINIMIZE": 1, "MINIMISE": 1, "MAX": -1, "MAXIMIZE": -1, "MAXIMISE": -1}
_SECTIONS = ("NAME", "OBJSENSE", "OBJSEN", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX")
_OTHERS = ("SOS", "SETS", "INDICATORS", "CSECTION", "USERCUTS", "LAZYCONS", "GENCONS", "PWLOBJ")


@dataclasses.dataclass
class Variable:
    line: int
    entries: dict[str, float] = dataclasses.field(default_factory=dict)  # by row, the objective too
    low: float | None = None
    high: float | None = None


@dataclasses.dataclass
class Program:
    sense: int = 1  # -1 if it maximizes
    objective: str | None = None
    rows: dict[str, str] = dataclasses.field(default_factory=dict)  # N, E, L or G
    variables: dict[str, Variable] = dataclasses.field(default_factory=dict)
    sides: dict[str, float] = dataclasses.field(default_factory=dict)
    ranges: dict[str, float] = dataclasses.field(default_factory=dict)


def _free(line: str) -> list[str]:
    return line.split()


def _fixed(line: str) -> list[str]:
    """Names may hold spaces here, so fields go by their columns."""
    line = line[:72] if len(line) <= 80 else line  # the rest of a card numbers it
    gaps = [
        line[end:start]
        for (_, end), (start, _) in zip(_FIELDS, [*_FIELDS[1:], (None, 0)], strict=True)
    ]
    if "".join(gaps).strip() or "\t" in line:
        return line.split()
    return [field for start, end in _FIELDS if (field := line[start:end].strip())]


class _Reader:
    def __init__(self, path: Path, split: Callable[[str], list[str]]) -> None:
        self.path, self.split, self.program = path, split, Program()
        self.line, self.section, self.integer = 0, "", False
        self.sets: dict[str, list[str]] = {}
        self.senses: set[int] = set()

    def refuse(self, message: str) -> FileError:
        return FileError(self.path, self.line, message)

    def invalid(self, cause: str) -> FileError:
        return self.refuse(f"this is not valid MPS: {cause}.")

    def read(self, content: str) -> Program:
        for self.line, row in enumerate(content.split("\n"), 1):
            if stated := re.fullmatch(r"\*\s*SENSE\s*:\s*(\w+)\s*", row, re.IGNORECASE):
                self.sense([stated[1]])  # PuLP says it nowhere else
            elif row.strip() and not row.startswith("*") and not self.header(row):
                self.record(row)
        if self.section != "ENDATA":
            self.line = content.rstrip().count("\n") + 1
            raise self.refuse("there is no ENDATA. Is the file truncated?")
        program = self.program
        free = [name for name, kind in program.rows.items() if kind == "N"]
        if program.objective is not None and program.objective not in free:
            raise FileError(
                self.path, None, f"OBJNAME {program.objective} is not among the N rows."
            )
        program.objective = program.objective or next(iter(free), None)
        if not program.variables:
            raise FileError(self.path, None, "this is not valid MPS: it has no columns.")
        if unused := [name for name in free if name != program.objective]:
            self.warn(
                f"the objective is {program.objective}; the other N rows {unused} bind nothing."
            )
        for section, (first, *others) in self.sets.items():
            if others:
                self.warn(
                    f"only the first {section} set, {first!r}, counts; {others} were left out."
                )
        return program

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.path.name}: {message}", stacklevel=2)

    def header(self, row: str) -> bool:
        word, *rest = row.split()
        word = word.upper()
        if word in _QUADRATIC and len(rest) <= 1:
            raise self.refuse("it is quadratic, and the dynamics solves linear programs.")
        if self.section == "ENDATA":
            raise self.refuse("there is more after ENDATA. Keep one program in a file.")
        valued = word in _SECTIONS[:4] and self.section in ("", *_SECTIONS[:4])
        valued |= word in _SECTIONS[1:4] and len(rest) == 1
        if word in (*_SECTIONS, "ENDATA") and (not rest or (valued and not row[0].isspace())):
            self.section = word
            if rest and word != "NAME":
                self.record(" ".join(rest))
            return True
        if (word in _OTHERS and len(rest) < 2) or not (
            rest or row[0].isspace() or "OBJ" in self.section
        ):
            raise self.refuse(f"the section {word} is not part of a plain linear program.")
        return False

    def record(self, row: str) -> None:
        # A dollar sign starts a comment where a row's name could, unless a row is called so.
        for comment in re.finditer(r"(?<=\S)\s++(\$\S*)", row):
            before = len(row[: comment.start()].split())
            named = comment[1] in self.program.rows or comment[1] in self.program.variables
            if not named and before >= 2 and not (self.section == "ROWS" and before < 2):
                row = row[: comment.start()]
                break
        fields = self.split(row)
        if self.section in ("OBJSENSE", "OBJSEN"):
            self.sense(fields)
        elif self.section == "OBJNAME":
            self.program.objective = row.strip()
        elif self.section == "ROWS":
            self.row(fields)
        elif self.section == "COLUMNS":
            self.column(fields)
        elif self.section in ("RHS", "RANGES"):
            values = self.program.sides if self.section == "RHS" else self.program.ranges
            counts = self.in_first_set(fields[0] if len(fields) % 2 else "")
            self.entries(fields[len(fields) % 2 :], values if counts else {})
        elif self.section == "BOUNDS":
            self.bound(fields)
        else:
            raise self.invalid("this line is in no section that holds data")

    def sense(self, fields: list[str]) -> None:
        if len(fields) != 1 or fields[0].upper() not in _SENSES:
            raise self.invalid(f"the sense is {' '.join(fields)!r}, but must be MIN or MAX")
        self.program.sense = _SENSES[fields[0].upper()]
        self.senses.add(self.program.sense)
        if len(self.senses) > 1:
            raise self.refuse("it says both to minimize and to maximize. Remove one.")

    def row(self, fields: list[str]) -> None:
        if len(fields) != 2 or fields[0].upper() not in ("N", "E", "L", "G"):
            raise self.invalid("expected N, E, L or G, and the name of a row")
        if fields[1] in self.program.rows:
            raise self.invalid(f"the row {fields[1]} is declared twice")
        self.program.rows[fields[1]] = fields[0].upper()

    def column(self, fields: list[str]) -> None:
        words = [field.upper().strip("'\"") for field in fields]
        if words[-2:] in (["MARKER", "INTORG"], ["MARKER", "INTEND"]):
            self.integer = words[-1] == "INTORG"
            return
        if self.integer:
            raise self.refuse(f"variable {fields[0]} is integer, and the dynamics is continuous.")
        variable = self.program.variables.setdefault(fields[0], Variable(self.line))
        self.entries(fields[1:], variable.entries, finite=True)

    def number(self, field: str, finite: bool = False) -> float:
        value = text.real(self.path, self.line, text.without_fortran(field), "a coefficient")
        if finite and math.isinf(value):
            raise self.invalid(f"the coefficient {field} is not finite")
        return value if finite or abs(value) < _INFINITE else math.copysign(math.inf, value)

    def entries(self, fields: list[str], values: dict[str, float], finite: bool = False) -> None:
        if not fields or len(fields) % 2:
            raise self.invalid("expected a name, and then pairs of a row and a number")
        for row, field in zip(fields[::2], fields[1::2], strict=True):
            if row not in self.program.rows:
                raise self.invalid(f"the row {row} is not declared under ROWS")
            if row in values:
                raise self.invalid(f"the row {row} has this entry twice")
            if self.section == "RANGES" and self.program.rows[row] == "N":
                raise self.invalid(f"the N row {row} cannot have a range")
            values[row] = self.number(field, finite)

    def in_first_set(self, name: str) -> bool:
        names = self.sets.setdefault(self.section, [])
        if name not in names:
            names.append(name)
        return name == names[0]

    def bound(self, fields: list[str]) -> None:
        kind, rest, variables = fields[0].upper(), fields[1:], self.program.variables
        if kind not in ("LO", "UP", "FX", "FR", "MI", "PL", "BV", "LI", "UI", "SC"):
            raise self.invalid(f"there is no bound of the kind {fields[0]}")
        bare = kind in ("FR", "MI", "PL", "BV") and (
            len(rest) == 1 or (rest[-1:] <= rest[1:2] and rest[-1] in variables)
        )
        names, value = (rest, "0") if bare else (rest[:-1], "".join(rest[-1:]))
        if len(names) not in (1, 2):
            raise self.invalid("expected a kind of bound, a set, a variable and a number")
        if names[-1] not in variables:
            raise self.invalid(f"the variable {names[-1]} is not declared under COLUMNS")
        if not self.in_first_set(names[0] if len(names) == 2 else ""):
            return
        if kind in ("BV", "LI", "UI", "SC"):
            what = "semi-continuous" if kind == "SC" else "integer"
            raise self.refuse(f"variable {names[-1]} is {what}, and the dynamics is continuous.")
        number, variable = self.number(value), variables[names[-1]]
        low = {"LO": number, "FX": number, "FR": -math.inf, "MI": -math.inf}.get(kind)
        high = {"UP": number, "FX": number, "FR": math.inf, "PL": math.inf}.get(kind)
        for side, new in (("low", low), ("high", high)):
            if new is not None and getattr(variable, side) not in (None, new):
                raise self.refuse(f"variable {names[-1]} has this bound twice. Keep one.")
            if new is not None:
                setattr(variable, side, new)


def parse(path: Path, content: str) -> Program:
    """As free format, or else as fixed. Of two complaints, the later is the one to the point."""
    complaints = []
    for split in (_free, _fixed):
        reader = _Reader(path, split)
        try:
            return reader.read(content)
        except FileError as error:
            complaints.append((reader.line, error))
    raise max(complaints, key=lambda complaint: complaint[0])[1]
