"""Reads off a compiled GPU program what the host launches, and where it waits for the device.

XLA runs a `while` of known trip count without reading its condition. Any other `while` makes the
host wait once in each pass, and so does each `conditional`: see while_thunk.cc and
conditional_thunk.cc in XLA's source. A library call counts as one launch, though it may be several.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_OPERATION = re.compile(r" = .*?[\]})] ([a-z][a-z-]*)\(")
_ROUND = re.compile(r'op_name="([^"]*round_(\w+)\)*/while)"')


class Count(NamedTuple):
    launches: int = 0
    waits: int = 0
    conditionals: int = 0
    bytes: int = 0  # the operands and results of every launch, as if there were no cache

    def plus(self, other: "Count", times: int = 1) -> "Count":
        return Count(*(a + times * b for a, b in zip(self, other, strict=True)))


def _named(key: str, line: str) -> str:
    return re.findall(rf"{key}=%?([\w.-]+)", line)[0]


def _bytes(shapes: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", sizes)))
        for bits, sizes in re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes)
    )


class Program:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, list[tuple[str, str]]] = {}
        self.entry = re.findall(r"ENTRY %?([\w.-]+)", text)[0]
        lines: list[tuple[str, str]] = []
        for line in text.splitlines():
            if header := re.match(r"(?:ENTRY )?%?([\w.-]+) .*\{$", line):
                lines = self.computations[header[1]] = []
            elif line.startswith("  ") and (found := _OPERATION.search(line)):
                lines.append((found[1], line))

    def count(self, name: str, branches: bool = True) -> Count:
        """Without rounds. A loop of unknown length counts one pass, and a choice its dearest."""
        total, sizes = Count(), {}
        for operation, line in self.computations[name]:
            result, arguments = line.split(f" {operation}(", 1)
            own = sizes[re.findall(r"%([\w.-]+)", result)[0]] = _bytes(result)
            if operation in ("while", "conditional") and not branches:
                total = total.plus(Count(waits=1))
            elif operation == "while" and not _ROUND.search(line):
                trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                total = total.plus(self.count(_named("body", line)), int(trips[1]) if trips else 1)
                if not trips:
                    total = total.plus(self.count(_named("condition", line))).plus(Count(waits=1))
            elif operation == "conditional":
                listed = re.findall(r"(?:true|false|branch)_computations?=(\{.*?\}|[^,]+)", line)
                total = total.plus(max(map(self.count, re.findall(r"[\w.-]+", " ".join(listed)))))
                total = total.plus(Count(waits=1, conditionals=1))
            elif operation == "call":
                total = total.plus(self.count(_named("to_apply", line)))
            elif operation not in _FREE | {"while"} and not operation.endswith("-done"):
                read = re.findall(r"%([\w.-]+)", arguments.split(")")[0])
                total = total.plus(Count(launches=1, bytes=own + sum(map(sizes.get, read))))
        return total

    def around_the_kernel(self) -> Count:
        """The main program, if no member is handed on, so that no branch or loop is entered."""
        return self.count(self.entry, branches=False)

    def rounds(self) -> Iterator[tuple[str, Count, Count]]:
        """For each round: its name, one of its steps, and the rest of the loop around it."""
        for name, lines in self.computations.items():
            for operation, line in lines:
                if operation == "while" and (found := _ROUND.search(line)):
                    assert '"known_trip_count"' in line, "a round must have a fixed length"
                    label = found[2] + " (reverse pass)" * ("transpose" in found[1])
                    around = self.count(name).plus(Count(launches=1, waits=1))
                    yield label, self.count(_named("body", line)), around
