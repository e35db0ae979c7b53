"""What a decision may take and return, and the mark that has it printed for the kernel.

Its arguments and results are of the types below, or named tuples of those. An argument of type
`bool` is known before the run, and the kernel gets a version for each of its values. Inside, a
decision may use arithmetic, `where`, `exp`, `log`, and sums or extremes over the edges.
"""

from collections.abc import Callable
from typing import TypeVar

from jaxtyping import Array, Bool, Float, Int

Edges = Float[Array, " m"]
Real = Float[Array, ""]
Truth = Bool[Array, ""]
Count = Int[Array, ""]  # also a status

Function = TypeVar("Function", bound=Callable)

DECISIONS: dict[str, Callable] = {}


def decision(function: Function) -> Function:
    DECISIONS[function.__name__] = function
    return function
