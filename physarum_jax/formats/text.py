"""From a file's bytes to its text, within limits. Every reader starts here."""

import codecs
import gzip
import math
import re
import unicodedata
import warnings
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

LIMITS = {
    "bytes": 2**30,
    "nodes": 20_000_000,
    "edges": 100_000_000,
    "entries": 500_000_000,
    "cells": 100_000_000,  # of a worksheet, or of a graph's edges times their attributes
    "columns": 20_000,
    "characters in a field": 131_072,
    "levels of nesting": 100,
}

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LEGACY = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1257",
    "mac_roman",
    "cp850",
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
)


class FileError(ValueError):
    """A fault in a user's file, with its place."""

    def __init__(self, path: Path, line: int | None, message: str) -> None:
        super().__init__(f"{path.name}{f' line {line}' if line else ''}: {message}")


def within_limit(path: Path, line: int | None, count: int, what: str) -> int:
    if not 0 <= count <= LIMITS[what]:
        raise FileError(
            path, line, f"it has or claims {count:,} {what}, but the limit is {LIMITS[what]:,}."
        )
    return count


def read_bytes(path: Path) -> bytes:
    """The file's contents, unpacked if it is gzipped, whatever its name."""
    try:
        within_limit(path, None, path.stat().st_size, "bytes")
        with path.open("rb") as file:
            if file.peek(2)[:2] != b"\x1f\x8b":
                data = file.read(LIMITS["bytes"] + 1)
            else:
                with gzip.open(file) as packed:
                    data = packed.read(LIMITS["bytes"] + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise FileError(path, None, f"the gzip data is truncated or damaged ({error}).") from None
    except OSError as error:
        raise ValueError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(data) > LIMITS["bytes"]:
        raise FileError(path, None, f"it unpacks to over the limit of {LIMITS['bytes']:,} bytes.")
    if not data:
        raise FileError(path, None, "the file is empty.")
    return data


def read_text(path: Path, encoding: str | None = None, expected: Iterable[object] = ()) -> str:
    return decoded(path, read_bytes(path), encoding, expected)


def decoded(path: Path, data: bytes, encoding: str | None, expected: Iterable[object]) -> str:
    """The text, with Unix line ends. `expected` labels help to tell legacy code pages apart."""
    encoding = _marked(data) or encoding or _guessed(path, data, [str(label) for label in expected])
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"There is no encoding called {encoding!r}.") from None
    except UnicodeError as error:
        raise FileError(path, None, f"it is not valid {encoding} ({error}).") from None
    if "\0" in text:
        raise FileError(path, None, "this is not a text file. Name its format with --format.")
    return re.sub(r"\r{1,8}\n|\r", "\n", text.lstrip("\ufeff").removesuffix("\x1a"))


def _marked(data: bytes) -> str | None:
    return next((name for mark, name in _MARKS if data.startswith(mark)), None)


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeError:
        return None


def _guessed(path: Path, data: bytes, expected: list[str]) -> str:
    head = data[:4096]
    if head.count(0) > len(head) / 5:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if _decoded(data, "utf-8") is not None:
        return "utf-8"
    lenient = data.decode("utf-8", "replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", lenient)) > 2 * lenient.count("\ufffd"):
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise FileError(
            path, line, "this UTF-8 file has a stray byte. Mend it, or give --encoding."
        )
    readings = {name: text for name in _LEGACY if (text := _decoded(data, name)) is not None}
    if foreign := [label for label in expected if not label.isascii()]:
        fitting = {n: t for n, t in readings.items() if all(label in t for label in foreign)}
        readings = fitting or readings
    choice = next(iter(readings))
    # Western text has accents here and there; whole runs of them mean another script.
    if choice == "cp1252" and not foreign and re.search(r"[^\x00-\x7f]{3}", readings[choice]):
        import charset_normalizer

        best = charset_normalizer.from_bytes(data, cp_isolation=list(readings)).best()
        choice = best.encoding if best else choice
    warnings.warn(
        f"{path.name} is not Unicode, and was read as {choice}. If its labels look wrong, "
        "name the code page with --encoding.",
        stacklevel=2,
    )
    return choice


def numbered(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, stripped, with their numbers."""
    lines = enumerate(text.split("\n"), 1)
    return ((number, stripped) for number, line in lines if (stripped := line.strip()))


def tidy(label: str) -> str:
    return unicodedata.normalize("NFC", label.strip())


def key(name: str) -> str:
    """A header, without its letter case, its punctuation or a unit in brackets."""
    return re.sub(r"\(.*?\)|\[.*?\]|[\W_]+", "", name[:200].casefold())


def integer(path: Path, line: int, field: str, what: str) -> int:
    if not re.fullmatch(r"[+-]?[0-9]{1,40}(\.0*)?", field):
        raise FileError(path, line, f"{what} is {field[:50]!r}, but must be a whole number.")
    return int(field.partition(".")[0])


def real(path: Path, line: int, field: str, what: str) -> float:
    try:
        value = float(field) if "_" not in field else math.nan
    except ValueError:
        value = math.nan
    if math.isnan(value):
        found = f"is {field[:50]!r}, which is not a number" if field else "is missing"
        raise FileError(path, line, f"{what} {found}.")
    return value


def without_fortran(field: str) -> str:
    """`1.5D+02` as `1.5e+02`."""
    return re.sub(r"(?<=[\d.])[dD](?=[+-]?\d+$)", "e", field)


def cost(path: Path, line: int, value: float, one_way: bool, advice: str = "") -> float:
    if value < 0 and not one_way:
        rule = "costs cannot be negative on a two-way edge, where flow could go to and fro for ever"
        raise FileError(path, line, f"cost is {value:g}, but {rule}.{advice}")
    return value


def refuse_binding(path: Path, line: int, capacity: float, most_flow: float) -> None:
    if capacity < most_flow:
        raise FileError(
            path,
            line,
            f"capacity {capacity:g} could bind, as up to {most_flow:g} may flow here, and the "
            "dynamics has no bounds on flows. Write the problem as MPS, whose bounds are taken.",
        )


def check_count(path: Path, line: int | None, claimed: int, found: int, what: str) -> None:
    if claimed != found:
        cause = " Is the file truncated?" if found < claimed else ""
        raise FileError(
            path, line, f"the header says {claimed} {what}, but there are {found}.{cause}"
        )
