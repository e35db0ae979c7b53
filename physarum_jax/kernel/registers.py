"""Straight-line programs over the kernel's registers, each of which holds one number for each lane.

An array is a *view*: a NumPy array of register numbers. So reshaping, slicing and broadcasting cost
nothing at run time, and all that is left are operations entry by entry.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from .operations import OPERATIONS

View = Int[np.ndarray, "..."]

NO_EDGE, SEVERAL_EDGES = -1, -2


class Instruction(NamedTuple):
    """`count` operations, whose results lie side by side and whose operands lie at even strides."""

    operation: int
    count: int  # type: ignore[assignment]
    out: int
    first: int
    first_stride: int
    second: int
    second_stride: int
    third: int
    third_stride: int


class Node(NamedTuple):
    operation: str
    routine: int
    out: View
    operands: tuple[View, ...]


class Registers:
    """Each operation joins the latest routine among its operands', so that none runs too often."""

    def __init__(self, parameters: int, real: np.dtype) -> None:
        self.parameters = parameters  # the first registers, which the kernel keeps with each member
        self.values = np.zeros(0, real)
        self.known = np.zeros(0, bool)
        self.routines = np.zeros(0, int)
        self.edges = np.zeros(0, int)  # the edge whose x each register depends on
        self.nodes: list[Node] = []
        self._made: dict[Any, View] = {}
        self.choices: dict[tuple[bytes, bytes], Any] = {}  # the cases of each result of a `cond`
        self.port(parameters, 0)

    def port(self, shape: Any, routine: int, edges: Any = NO_EDGE, values: Any = None) -> View:
        """New registers, for the kernel to fill unless their values are given."""
        view = len(self.known) + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        fields = {"values": 0 if values is None else values, "known": values is not None}
        for name, new in (fields | {"routines": routine, "edges": edges}).items():
            old = getattr(self, name)
            setattr(self, name, np.append(old, np.broadcast_to(new, view.shape).astype(old.dtype)))
        return view

    def constant(self, values: Any) -> View:
        with np.errstate(over="ignore"):
            values = np.asarray(values, self.values.dtype)
        key = values.shape, values.tobytes()
        if key not in self._made:
            self._made[key] = self.port(values.shape, 0, values=values)
        return self._made[key]

    def is_all(self, view: View, value: float) -> bool:
        return bool(self.known[view].all() and (self.values[view] == value).all())

    def apply(self, operation: str, *given: Any) -> View:
        operands = np.broadcast_arrays(
            *(self.constant(v) if type(v) is float else v for v in given)
        )
        shape = operands[0].shape
        if not operands[0].size:
            return operands[0]
        if operation in ("mul", "add"):
            for one, other in (operands, operands[::-1]):
                if self.is_all(one, operation == "mul"):
                    return other
        if operation == "select" and self.known[operands[0]].all():
            return np.where(self.values[operands[0]] != 0, *operands[1:])
        if operation == "div" and self.known[operands[1]].all() and not self.is_all(operands[0], 1):
            return self.apply(
                "mul", operands[0], self.apply("div", 1.0, operands[1])
            )  # as XLA does
        for axis in range(len(shape)):  # what is only broadcast is worked out once
            thin = [np.take(view, [0], axis) for view in operands]
            if all((one == view).all() for one, view in zip(thin, operands, strict=True)):
                operands = tuple(thin)
        if operation != "copy" and all(self.known[view].all() for view in operands):
            with np.errstate(all="ignore"):
                folded = OPERATIONS[operation](*(self.values[view] for view in operands))
            return np.broadcast_to(self.constant(folded), shape)
        return np.broadcast_to(self._emit(operation, tuple(operands)), shape)

    def _emit(self, operation: str, operands: tuple[View, ...]) -> View:
        key = operation, operands[0].shape, *(view.tobytes() for view in operands)
        if key not in self._made:
            edges = np.stack([self.edges[view] for view in operands])
            one = edges.max(axis=0)
            edges = np.where(((edges == one) | (edges == NO_EDGE)).all(axis=0), one, SEVERAL_EDGES)
            routine = max(self.routines[view].max() for view in operands)
            self._made[key] = self.port(operands[0].shape, routine, edges)
            self.nodes.append(Node(operation, routine, self._made[key], operands))
        return self._made[key]

    def side_by_side(self, view: View) -> View:
        """The same values in consecutive registers, as the kernel reads them."""
        view = view.ravel()
        apart = (np.diff(view) != 1).any() or len(
            set(view[:: max(len(view) - 1, 1)] < self.parameters)
        ) > 1
        return self._emit("copy", (view,)) if apart else view

    def needed(self, results: list[View]) -> np.ndarray:
        """Whether each register goes into one of the results."""
        live = np.zeros(len(self.known), bool)
        for view in results:
            live[view] = True
        for node in reversed(self.nodes):
            if live[node.out].any():
                for view in node.operands:
                    live[view] = True
        return live

    def instructions(self, node: Node) -> Iterator[Instruction]:
        places = np.stack([view.ravel() for view in (*node.operands, *node.operands * 2)[:3]])
        return self._runs(list(OPERATIONS).index(node.operation), node.out.ravel(), places)

    def _runs(self, operation: int, out: View, places: View) -> Iterator[Instruction]:
        strides = np.diff(places, append=places[:, -1:])
        leaps = np.r_[np.diff(places < self.parameters).any(axis=0), True]
        ends = np.flatnonzero(leaps | np.r_[False, np.diff(strides).any(axis=0)])
        start = 0
        while start < len(out):
            end = start if leaps[start] else ends[np.searchsorted(ends, start, side="right")]
            operands = np.c_[places[:, start], strides[:, start]].ravel()
            yield Instruction(operation, end + 1 - start, out[start], *operands)
            start = end + 1
