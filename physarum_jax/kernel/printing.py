"""Prints a decision as a C++ function, for any kind of lanes.

Its jaxpr holds single numbers, arrays over the edges, and sums or extremes of those. Each pass over
the edges becomes one loop, which keeps its intermediate values in registers.
"""

import inspect
import itertools
import re
import typing
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from ..decisions.signature import Count, Edges, Real, Truth

_EDGES = 11  # any size will do, and the printed code has m in its place
_BINARY = {"add": "+", "add_any": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|"}
_BINARY |= {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_FORMS = {name: f"{{0}} {sign} {{1}}" for name, sign in _BINARY.items()}
_FORMS |= {name: f"L::{name}({{0}})" for name in ("abs", "sqrt", "exp", "log")}
_FORMS |= {"neg": "-{0}", "not": "~{0}", "square": "{0} * {0}", "is_finite": "L::finite({0})"}
_FORMS |= {
    "max": "greater<L>({0}, {1})",
    "min": "lesser<L>({0}, {1})",
    "pow": "raised<L>({0}, {1})",
}
_POWERS = {1: "{0}", 2: "{0} * {0}", -2: "1 / ({0} * {0})"}
# For each reduction: where it starts, the operation that adds a term, and how a team joins its
# parts.
_REDUCTIONS = {
    "reduce_sum": (0.0, "add", "total"),
    "reduce_max": (-np.inf, "max", "greatest"),
    "reduce_min": (np.inf, "min", "least"),
    "reduce_and": (True, "and", "every"),
}
_UNCHANGED = ("broadcast_in_dim", "stop_gradient", "copy", "reshape")


class Value(NamedTuple):
    text: str  # the C++ for an argument or a constant, and else a form for the operands
    is_truth: bool
    per_edge: bool = False
    operands: tuple["Value", ...] = ()
    passes: int = 0  # over the edges, that must come before it is known
    reduction: str = ""


def _constant(value: Any) -> Value:
    if np.asarray(value).dtype == bool:
        return Value("truth<L>(true)" if value else "truth<L>(false)", True)
    special = {"inf": "L::infinity()", "-inf": "-L::infinity()", "nan": "L::not_a_number()"}
    return Value(f"L::all({special.get(str(float(value)), f'T({float(value)!r})')})", False)


def _operation(equation: Any, operands: list[Value]) -> Value:
    name, is_truth = equation.primitive.name, equation.outvars[0].aval.dtype == bool
    passes, form = max(v.passes for v in operands), _FORMS.get(name)
    if name in _REDUCTIONS:
        return Value("", is_truth, False, tuple(operands), passes + 1, name)
    if name in _UNCHANGED or (name == "convert_element_type" and operands[0].is_truth == is_truth):
        return operands[0]
    if name == "convert_element_type":
        form = "{0} != 0" if is_truth else "{0} ? L::all(1) : V{{}}"
    elif name == "select_n":
        form = "({0} & {2}) | (~{0} & {1})" if is_truth else "{0} ? {2} : {1}"
    elif name == "integer_pow":
        form = _POWERS.get(equation.params["y"])
    elif name in ("max", "min") and any(v.text.startswith("L::all") for v in operands):
        # The processor's own instruction keeps a NaN in its second operand.
        operands = sorted(operands, key=lambda v: not v.text.startswith("L::all"))
        form = f"L::{name}({{0}}, {{1}})"
    if form is None:
        raise NotImplementedError(f"A decision uses {name}, which cannot be printed as C++.")
    return Value(form, is_truth, any(v.per_edge for v in operands), tuple(operands), passes)


def _flattened(closed: Any, arguments: list[Value]) -> list[Value]:
    values = dict(zip(closed.jaxpr.invars, arguments, strict=True))
    values |= dict(zip(closed.jaxpr.constvars, map(_constant, closed.consts), strict=True))

    def read(atoms: Any) -> list[Value]:
        return [_constant(a.val) if isinstance(a, Literal) else values[a] for a in atoms]

    for equation in closed.jaxpr.eqns:
        operands, name = read(equation.invars), equation.primitive.name
        if name == "div" and operands[1] == _constant(_EDGES):  # in a mean
            operands[1] = Value("L::all(T(m))", False)
        inner = equation.params.get("jaxpr") if name == "jit" else None
        found = _flattened(inner, operands) if inner else [_operation(equation, operands)]
        values.update(zip(equation.outvars, found, strict=True))
    return read(closed.jaxpr.outvars)


def _body(results: list[Value], targets: list[str]) -> list[str]:
    """The statements that leave each result in its target. One that ends in [e] is an array."""
    lines: list[str] = []
    names: dict[Value, str] = {}
    numbers = itertools.count()

    def named(value: Value, loop: list[str], own: dict[Value, str]) -> str:
        """What is the same for every edge is computed before the loop."""
        known, code = (own, loop) if value.per_edge else (names, lines)
        if not value.operands:
            return value.text
        if value not in known:
            text = value.text.format(*(named(v, loop, own) for v in value.operands))
            known[value] = f"v{next(numbers)}"
            code.append(f"const {'Mask' if value.is_truth else 'V'} {known[value]} = {text};")
        return known[value]

    def close(loop: list[str]) -> None:
        lines.extend(["PHYSARUM_EACH(e, m) {", *(f"  {line}" for line in loop), "}"] * bool(loop))

    reductions = list(dict.fromkeys(v for result in results for v in _parts(result) if v.reduction))
    for passes in sorted({value.passes for value in reductions}):
        loop: list[str] = []
        own: dict[Value, str] = {}
        joins = []
        for value in (v for v in reductions if v.passes == passes):
            (start, step, join), name = _REDUCTIONS[value.reduction], f"v{next(numbers)}"
            lines.append(f"{'Mask' if value.is_truth else 'V'} {name} = {_constant(start).text};")
            loop.append(
                f"{name} = {_FORMS[step].format(name, named(value.operands[0], loop, own))};"
            )
            joins.append(f"{name} = L::{join}({name});")
            names[value] = name
        close(loop)
        lines += joins
    loop, own = [], {}
    found = [named(result, loop, own) for result in results]
    close(loop + [f"{t} = {v};" for t, v in zip(targets, found, strict=True) if "[e]" in t])
    return lines + [f"{t} = {v};" for t, v in zip(targets, found, strict=True) if "[e]" not in t]


def _parts(value: Value) -> Iterator[Value]:
    for operand in value.operands:
        yield from _parts(operand)
    yield value


def _leaves(kind: Any, name: str) -> Any:
    """A tree like a value of this type, with the C++ for each of its leaves."""
    if kind in (Edges, Real, Truth, Count):
        return name + "[e]" * (kind == Edges), kind
    return kind(*(_leaves(k, f"{name}.{f}") for f, k in typing.get_type_hints(kind).items()))


def _type(kind: Any, constant: str = "const ") -> str:
    simple = {Edges: f"{constant}Real<L>*", Real: "Real<L>", Count: "Real<L>", Truth: "Truth<L>"}
    return "bool" if kind is bool else simple.get(kind) or f"{kind.__name__}<L>"


def _version(function: Callable, kinds: dict[str, Any], flags: dict[str, bool]) -> list[str]:
    trees = {name: _leaves(kind, name) for name, kind in kinds.items() if kind is not bool}
    trees["return"] = _leaves(kinds["return"], "out")
    leaves: dict[str, Any] = {
        n: jax.tree.flatten(t, lambda v: type(v) is tuple) for n, t in trees.items()
    }
    targets = [text for text, _ in leaves.pop("return")[0]]
    arguments = [Value(t, k == Truth, k == Edges) for own, _ in leaves.values() for t, k in own]

    def example(kind: Any) -> Any:
        dtype = bool if kind == Truth else np.int32 if kind == Count else float
        return np.zeros([_EDGES] * (kind == Edges), jax.dtypes.canonicalize_dtype(dtype))

    bodies = []
    for x64 in (True, False):
        with jax.enable_x64(x64):
            given = [tree.unflatten([example(k) for _, k in own]) for own, tree in leaves.values()]
            closed = jax.make_jaxpr(
                lambda *a: function(**dict(zip(leaves, a, strict=True)), **flags)
            )(*given)
        bodies.append(_body(_flattened(closed, arguments), targets))
    return [_for_both_precisions(*pair) for pair in zip(*bodies, strict=True)]


def _for_both_precisions(double: str, single: str) -> str:
    number = r"(?<=T\()[-+.e\d]+(?=\))"
    others = iter(re.findall(number, single))

    def either(match: re.Match[str]) -> str:
        other = np.float32(next(others))
        return (
            match[0]
            if np.float32(match[0]) == other
            else f"sizeof(T) == 8 ? {match[0]} : {other!s}"
        )

    return re.sub(number, either, double)


def record(kind: Any) -> str:
    """The struct for a named tuple."""
    fields = "".join(f"  {_type(k, '')} {f};\n" for f, k in typing.get_type_hints(kind).items())
    return f"template <class L>\nstruct {kind.__name__} {{\n{fields}}};\n"


def definition(function: Callable) -> str:
    """Arrays that it returns go to a last argument, `out`. It takes m first, if it has any."""
    kinds = typing.get_type_hints(function)
    result, flags = kinds["return"], [name for name, kind in kinds.items() if kind is bool]
    fills = result == Edges or (
        result not in (Real, Truth, Count) and "[e]" in str(_leaves(result, ""))
    )
    parameters = [f"{_type(kind)} {name}" for name, kind in kinds.items() if name != "return"]
    parameters = (
        ["int m"] * (Edges in kinds.values()) + parameters + [f"{_type(result, '')} out"] * fills
    )
    lines = ["PHYSARUM_LANES(L);"] + [f"{_type(result)} out;"] * (not fills)
    for values in itertools.product((True, False), repeat=len(flags)):
        body = _version(function, kinds, dict(zip(flags, values, strict=True)))
        test = " && ".join("!" * (not on) + flag for flag, on in zip(flags, values, strict=True))
        lines += [f"if ({test}) {{", *(f"  {line}" for line in body), "}"] if flags else body
    module = inspect.getmodule(function).__name__.rpartition(".")[2]  # type: ignore[union-attr]
    head = f"{'void' if fills else _type(result)} {function.__name__}({', '.join(parameters)})"
    code = "".join(f"  {line}\n" for line in lines + ["return out;"] * (not fills))
    return (
        f"// From decisions/{module}.py\ntemplate <class L>\nPHYSARUM_INLINE {head} {{\n{code}}}\n"
    )
