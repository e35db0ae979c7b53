"""Prints the CUDA source for one kind of call: its sizes, options and law, and the entry point."""

import itertools
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import precision
from ..integrate.plan import Goal, Plan
from ..integrate.tableau import ROS2
from ..kernel.law import Law
from ..kernel.operations import OPERATIONS
from ..kernel.records import Method, Options, Routine, packed

HEADERS = Path(__file__).parents[1] / "kernel/src"
ENTRY = "physarum_integrate"
WARP = 32


class Source(NamedTuple):
    """The entry point takes `strides`, the inputs, the results and the workspace, in that order.

    Attributes:
        text: What NVRTC, or the emulator, compiles.
        inputs: The name of each, and how many values one member has of it.
        results: Likewise.
        shared_bytes: For each member.
        workspace: The values of a member that do not fit there, and lie in the device's memory.
    """

    text: str
    inputs: tuple[tuple[str, int], ...]
    results: tuple[tuple[str, int], ...]
    shared_bytes: int
    workspace: int


def _arrays(plan: Plan, options: Options, law: Law, inputs: dict[str, int]) -> list[int]:
    """The size of each array that a member takes from `Memory`, in the order that it does."""
    n, m, parameters = options.n, options.m, inputs.get("parameters", 0)
    stride, state = ((n + 1) // 2 | 1) * 2, 3 * m + n
    circuit = [(n + 1) * stride] * (1 if plan.carried else 2) + [m, n]
    system = [law.registers - parameters, m, n] + [m] * (law.ports.resting >= 0)
    step = [state, len(plan.tableau.nodes) * m, m, m] + [m] * (law.ports.feedback >= 0)
    goal = {Goal.CERTIFY: [n] * plan.carried, Goal.CROSS: [state, 2 * m], Goal.TRACE: [2 * m]}
    matrix = (m + n + 1) * stride + m + m % 2
    group = matrix + 3 * n + 6 * m + parameters + inputs.get("breaks", 0)
    return [size + size % 2 for size in (*circuit, *system, *step, *goal[plan.goal], group)]


def _numbers(values: Any) -> str:
    return ", ".join(map(repr, np.ravel(values).tolist()))


def _law_macros(law: Law) -> list[str]:
    fills = []
    for (_, bits), run in itertools.groupby(
        enumerate(law.constants), lambda v: (v[1][0] - v[0], v[1][1])
    ):
        places = [place for _, (place, _) in run]
        fills.append(f"fill({places[0]}, {len(places)}, (long long){int(bits) % 2**64}ull);")
    cases = []
    for routine in Routine:
        steps = law.code[law.starts[routine] : law.starts[routine + 1]]
        calls = [
            f"apply<Do::{list(OPERATIONS)[s.operation]}_of>({{{_numbers(s)}}});" for s in steps
        ]
        cases += [f"case {routine:d}:", *calls, "return L::sync();"]
    return [
        f"#define PHYSARUM_PORTS {_numbers(law.ports)}",
        " \\\n  ".join(["#define PHYSARUM_CONSTANTS", *fills]),
        " \\\n  ".join(["#define PHYSARUM_ROUTINES", *cases]),
    ]


def source_of(
    plan: Plan,
    options: Options,
    law: Law,
    inputs: dict[str, int],
    shapes: dict[str, tuple[int, ...]],
    most_shared: int,
) -> Source:
    real, results = precision.dtype(), {name: math.prod(shape) for name, shape in shapes.items()}
    shared = outside = 0
    for size in _arrays(plan, options, law, inputs):
        fits = (shared + size) * real.itemsize <= most_shared
        shared, outside = shared + size * fits, outside + size * (not fits)
    step = "Carried" if plan.carried else "Rosenbrock"
    goal = {Goal.CERTIFY: f"Optimum<{{0}}, {step}<{{0}}>>", Goal.CROSS: "Crossings<{0}>"}
    pursued = goal.get(plan.goal, "Path<{0}>").format("OneWarp, WarpCircuit")
    names = [*inputs, *results, "workspace"]
    strides = [f"strides[{k}]" for k in range(len(inputs))] + [*results.values(), outside]
    sizes = [*inputs.values(), *results.values(), outside]
    methods = (_numbers(packed(Method.of(tableau), real)) for tableau in (plan.exact_tableau, ROS2))
    lines = [
        "#ifdef __CUDACC_RTC__\ntypedef long long int64_t;\n#endif",
        f"using Number = {'double' if real == np.float64 else 'float'};",
        f"#define PHYSARUM_INTEGER {'long long' if real == np.float64 else 'int'}",
        f"constexpr int kRows = {options.n}, kColumns = {options.m}, kRegisters = {law.registers};",
        f"constexpr int kSharedWords = {shared}, kWorkspaceWords = {outside};",
        *_law_macros(law),
        '#include "device/member.h"\nusing namespace physarum;',
        "__device__ const Method<Number> kExact = {{{}}}, kCarried = {{{}}};".format(*methods),
        # Shared memory limits the blocks that are resident, so the compiler need not save
        # registers.
        f'extern "C" __global__ void __launch_bounds__({WARP}, 1) {ENTRY}(const int* strides,',
        "    " + ", ".join(f"Number* __restrict {name}" for name in names) + ") {",
        f"  Call<Number> call{{{{{_numbers(packed(options, int))}}},",
        f"      {{{_numbers(packed(precision.current().thresholds, real))}}}, kExact, kCarried}};",
        *(
            f"  call.{n} = {{{n}, {s}, {k}}};"
            for n, s, k in zip(names, sizes, strides, strict=True)
        ),
        f"  integrate<{pursued}>(call);\n}}\n",
    ]
    listed = tuple(inputs.items()), tuple(results.items())
    return Source("\n".join(lines), *listed, shared * real.itemsize, outside)
