"""Counts a fused kernel's machine instructions, and estimates its time from them. Nothing runs.

The estimate takes the slowest of four limits on one multiprocessor: issuing instructions, the
floating-point units, shared memory with the shuffles, and the latency that its warps cannot hide.
"""

import linecache
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from cuda.pathfinder import find_nvidia_binary_utility

# Cycles until a result can be used: about what Abdelkhalik and others (arXiv 2208.11174) measured.
_LATENCY = {"double": 8, "shared": 29, "memory": 35, "special": 18, "other": 4}
_KINDS = {
    "double": "DADD|DMUL|DFMA|DSETP|DMNMX",
    "shared": "LDS|STS|SHFL",
    "memory": "LD|ST",
    "special": "MUFU|F2F|F2I|I2F|FRND",
}
# Calls in the loop that a member makes two or three times in all.
_SELDOM = re.compile(r"refitted_floor<|cause_of_stall<|worth_correcting<|residual\(g, at\)")
_LINE = re.compile(r"\s+/\*[0-9a-f]{4,}\*/\s+(@!?U?P\w+ )?\s*([\w.]+)\s*(.*?)\s*;")


class Cost(NamedTuple):
    """Of one warp."""

    instructions: float = 0
    double: float = 0
    shared: float = 0  # passes of 128 bytes through shared memory, with shuffles
    cycles: float = 0  # if it ran alone

    def plus(self, other: "Cost", times: float = 1) -> "Cost":
        return Cost(*(a + times * b for a, b in zip(self, other, strict=True)))


class Kernel(NamedTuple):
    registers: int
    spilled: int  # bytes
    listing: str


def assembled(ptx: str, capability: int) -> Kernel:
    def run(tool: str, *arguments: str) -> subprocess.CompletedProcess[str]:
        command = [find_nvidia_binary_utility(tool) or tool, *arguments]
        return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "call.ptx").write_text(ptx, encoding="utf-8")
        log = run("ptxas", "-v", f"-arch=sm_{capability}", "call.ptx", "-o", "call.cubin").stderr
        listing = run("nvdisasm", "-c", "-gi", "call.cubin").stdout
    spilled = sum(map(int, re.findall(r"(\d+) bytes spill stores", log)))
    return Kernel(int(re.findall(r"Used (\d+) registers", log)[0]), spilled, listing)


def costs(listing: str, rows: int) -> tuple[Cost, Cost]:
    """Of a step, and of all that comes before and after the steps.

    The last long loop is the steps'. Any other counts as one pass for each row, and every
    branch as taken. What follows the last exit does not
    count: the slow paths of division, and shuffles for threads that have parted.
    """
    labels, loops, each = {}, {}, []
    ready: dict[str, float] = {}
    clock, seldom, sources = 0.0, [False], []
    for line in listing.rpartition("EXIT")[0].splitlines():
        if label := re.match(r"(\.L\w+):", line):
            labels[label[1]] = len(each)
        sources += re.findall(r'"(.*?)", line (\d+)', line)
        if not (found := _LINE.match(line)):
            continue
        named = (_SELDOM.search(linecache.getline(path, int(row))) for path, row in sources)
        seldom.append(any(named) if sources else seldom[-1])
        sources.clear()
        guard, name, operands = found.groups("")
        kind = next((k for k, names in _KINDS.items() if re.match(names, name)), "other")
        used = re.findall(r"\bU?[RP]\d+", f"{operands} {guard}")
        issued = max([clock + 1 + (kind == "double"), *(ready.get(r, 0) for r in used)])
        if used and not name.startswith(("ST", "BRA")):
            ready[used[0]] = issued + _LATENCY[kind]
        passes = (kind == "shared") * (2 if re.search(r"\.(64|128)", name) else 1)
        each.append(Cost(1, kind == "double", passes, issued - clock))
        clock = issued
        if name.startswith("BRA") and (to := labels.get(re.findall(r"\.L\w+|$", operands)[0])):
            loops[to] = len(each)
    longest = max(end - start for start, end in loops.items())
    main = max(start for start, end in loops.items() if 2 * (end - start) > longest)
    step = rest = Cost()
    for place, cost in enumerate(each):
        inner = any(start <= place < end for start, end in loops.items() if start != main)
        if seldom[place + 1]:
            rest = rest.plus(cost, 3)
        elif main <= place < loops[main]:
            step = step.plus(cost, rows if inner else 1)
        else:
            rest = rest.plus(cost, rows if inner else 1)
    return step, rest


def cycles(cost: Cost, warps: float, double_units: int) -> float:
    """That a multiprocessor spends on each member, with so many resident."""
    busy = max(cost.instructions / 4, cost.double * 32 / double_units, cost.shared)
    return max(busy, cost.cycles / warps)
