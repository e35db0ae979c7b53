"""The kernel's generated headers: the records that it is called with, and the decisions."""

import typing
from typing import Any

import numpy as np

from .. import precision
from ..decisions import certificate, crossing, ending, rank, step_size  # noqa: F401  (they register)
from ..decisions.signature import DECISIONS
from ..integrate.plan import Goal
from ..integrate.tableau import RODAS4
from ..status import RUNNING, Status
from . import printing, records
from .operations import OPERATIONS
from .registers import Instruction

_HEAD = "// Printed by scripts/print-decisions from {}. Do not edit.\n#pragma once\n\n"


def _enum(name: str, members: dict[str, int]) -> str:
    lines = "".join(f"  k{k.title().replace('_', '')} = {v:d},\n" for k, v in members.items())
    return f"struct {name} {{\n enum {{\n{lines} }};\n}};\n"


def _struct(example: Any, element: str) -> str:
    sizes = ("".join(f"[{size}]" for size in np.shape(field)) for field in example)
    fields = "".join(f"  {element} {n}{s};\n" for n, s in zip(example._fields, sizes, strict=True))
    return (
        "template <class T>\n" * (element == "T")
        + f"struct {type(example).__name__} {{\n{fields}}};\n"
    )


def _listing(name: str, words: Any) -> str:
    return f"#define PHYSARUM_{name}(X)" + "".join(f" \\\n  X({word})" for word in words) + "\n"


def _records() -> str:
    enums = [records.Task, records.Routine, step_size.Verdict]
    parts = [_enum(kind.__name__, dict(kind.__members__)) for kind in enums]
    parts += [
        _enum("Status", {"RUNNING": RUNNING} | dict(Status.__members__)),
        _enum("Goal", {goal.name: number for number, goal in enumerate(Goal)}),
        f"constexpr int kRoutines = {len(records.Routine)}, kSettle = {step_size.SETTLE};",
        f"constexpr int kCrossingIterations = {crossing.ITERATIONS};\n",
        _struct(records.Options._make(records.Options._fields), "int"),
        _struct(records.Ports(), "int"),
        _struct(Instruction._make(Instruction._fields), "int"),
        _struct(records.Method.of(RODAS4), "T"),
        _struct(precision.current().thresholds, "T"),
        _listing("OPERANDS", records.OPERANDS),
        _listing("OPERATIONS", OPERATIONS),
    ]
    return _HEAD.format("kernel/records.py") + _in_namespace("physarum", parts)


def _decisions() -> str:
    functions = [DECISIONS[name] for name in sorted(DECISIONS)]
    kinds = (kind for function in functions for kind in typing.get_type_hints(function).values())
    parts = [printing.record(kind) for kind in dict.fromkeys(kinds) if hasattr(kind, "_fields")]
    parts += map(printing.definition, functions)
    head = _HEAD.format("decisions/") + '#include "lanes/common.h"\n\n'
    return head + _in_namespace("physarum::decide", parts)


def _in_namespace(name: str, parts: list[str]) -> str:
    return "\n".join([f"namespace {name} {{\n", *parts, f"}}  // namespace {name}\n"])


def printed() -> dict[str, str]:
    """The text of each file of src/generated."""
    return {"decisions.h": _decisions(), "records.h": _records()}
