"""Where a law turns an error in the last digit into a jump, as floor(2 ** 3) or cos(0) == 1 does.

Whatever feeds such a jump is computed by the C library, which XLA also calls for logarithms, powers
and the circular functions. For the other functions XLA has approximations of its own. They are as
good, but round differently, and that matters if their argument stands still for a while.
"""

from collections.abc import Sequence

import numpy as np

from .operations import QUICK, UnsupportedError
from .registers import Node

_ROUNDINGS = ("floor", "ceil", "trunc", "to_integer")
_COMPARISONS = ("lt", "le", "eq")
_JUMPS = (*_ROUNDINGS, *_COMPARISONS, "nearest", "sign", "rem")
_XLAS_OWN = (
    "exp",
    "expm1",
    "log1p",
    "tanh",
    "sinh",
    "cosh",
    "asinh",
    "asin",
    "acos",
    "erf",
    "erfc",
)


def _jumps(node: Node) -> bool:
    tests_for_nan = node.operation == "eq" and np.array_equal(node.operands[0], node.operands[1])
    return node.operation in _JUMPS and not tests_for_nan


def with_care(nodes: Sequence[Node], fixed: np.ndarray) -> list[Node]:
    """The same program, with the C library's functions wherever they feed a jump.

    Args:
        nodes: In order.
        fixed: For each register, whether it is a constant or a parameter.
    """
    _refuse_other_roundings(nodes, fixed)
    feeds, careful = np.zeros(len(fixed), bool), []
    for node in reversed(nodes):
        matters = feeds[node.out].any()
        for place, view in enumerate(node.operands):
            # A negative number has a power only if the exponent is whole.
            feeds[view] |= matters or _jumps(node) or (node.operation, place) == ("pow", 1)
        exact = matters and node.operation in QUICK
        careful.append(node._replace(operation=f"careful_{node.operation}") if exact else node)
    return careful[::-1]


def _refuse_other_roundings(nodes: Sequence[Node], fixed: np.ndarray) -> None:
    fixed, still, doubtful = fixed.copy(), fixed.copy(), np.zeros(len(fixed), bool)
    for node in nodes:
        name, values = node.operation, node.operands[node.operation == "select" :]
        fixed[node.out] = np.all([fixed[view] for view in node.operands], axis=0)
        stands = np.all([still[view] for view in values], axis=0)
        doubt = stands & (np.any([doubtful[view] for view in values], axis=0) | (name in _XLAS_OWN))
        if _jumps(node) and (doubt & (~fixed[node.out] | (name in _ROUNDINGS))).any():
            raise UnsupportedError("a jump that turns on the last digit of exp or the like")
        still[node.out] = stands | (_jumps(node) and name != "rem")
        doubtful[node.out] = doubt & (not _jumps(node))
