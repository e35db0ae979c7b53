"""Calls the kernel for one member. Under `vmap`, XLA hands it the whole batch at once."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import precision
from ..batching.inputs import Member
from ..batching.mapping import with_fields
from ..dynamics import Dynamics
from ..energy import SOLVERS, independent_rows
from ..energy.choice import LARGEST_TABLEAU, CircuitKind
from ..host.machine import cores
from ..integrate.plan import Arrival, Crossings, Goal, Outcome, Path, Plan
from ..integrate.tableau import ROS2
from ..problems.sparse import SparseMatrix
from ..status import Status
from .law import Law, from_table, law_of, table_of
from .loader import TARGET
from .records import OPERANDS, Method, Options, Task, packed

MOST_ROWS_IN_LANES = 40  # a dense matrix with more fills the vectors by itself
MOST_ALONE_PER_THREAD = 2  # with so few sparse members, most lanes would stay empty


def options_of(plan: Plan, member: Member, task: Task) -> Options:
    (n, m), sparse = member.A.shape[-2:], isinstance(member.A, SparseMatrix)
    # An adjoint's steps also land on each save or crossing, and close in on the latter.
    more = (plan.max_steps + 50 * member.save_times.size) * (task == Task.ADJOINT)
    return Options(
        task=task,
        goal=list(Goal).index(plan.goal),
        n=n,
        m=m,
        commodities=member.b.shape[-1] if member.commodities else 0,
        iterative=plan.method.iterative,
        floored=plan.method.kind == CircuitKind.FLOORED,
        carried=plan.carried,
        directed=member.directed,
        sparse=sparse,
        network=CircuitKind.MESH in (plan.method.kind, plan.method.fallback),
        basis=n * m <= LARGEST_TABLEAU,
        in_lanes=n <= MOST_ROWS_IN_LANES,
        most_alone=MOST_ALONE_PER_THREAD * cores(),
        corrections=plan.exact_tableau.corrections,
        # The kernel counts steps in reals.
        max_steps=min(plan.max_steps + more, int(precision.by_precision(2**31 - 1, 2**24))),
        threads=cores(),
    )


def _breaks(plan: Plan, dynamics: Dynamics) -> Float[Array, " breaks"]:
    one = jnp.ones((), precision.dtype())
    followed = dynamics.averaged(one, one) if plan.goal == Goal.CERTIFY else dynamics
    return jnp.ravel(followed.breaks()).astype(one.dtype)


def operands_of(plan: Plan, member: Member) -> dict[str, Array]:
    """Those that every task has, for one member."""
    arrays = {name: value for name, value in vars(member).items() if name in OPERANDS}
    arrays |= {"parameters": table_of(member.dynamics), "breaks": _breaks(plan, member.dynamics)}
    if plan.goal == Goal.TRACE:
        arrays["end"] = member.save_times[-1]
    if isinstance(A := member.A, SparseMatrix):
        rows = independent_rows(A, member.b, SOLVERS["sparse"])
        arrays |= {"A": A.data, "ground": rows.ground}
        arrays["admissible"] = member.admissible * rows.consistent
    return {name: array for name, array in arrays.items() if array is not None}


def result_shapes(plan: Plan, member: Member) -> dict[str, tuple[int, ...]]:
    """Of an integration, for one member."""
    (n, m), each = member.A.shape, member.b.shape[1:]
    found: dict[Goal, Any] = {
        Goal.CERTIFY: {"x": (member.m,), "potential": (n, *each), "slope": (m, *each)},
        Goal.CROSS: dict.fromkeys(Crossings._fields, member.gaps.shape),
        Goal.TRACE: {"log_x": (len(member.save_times), member.m)},
    }
    return dict.fromkeys(("status", "stop_time", "steps_tried", "max_rate"), ()) | found[plan.goal]


def outcome_of(plan: Plan, results: dict[str, Array]) -> Outcome:
    record: Any = {Goal.CERTIFY: Arrival, Goal.CROSS: Crossings, Goal.TRACE: Path}[plan.goal]
    steps, status = (results[name].astype(jnp.int32) for name in ("steps_tried", "status"))
    found = record(*(results[name] for name in record._fields))
    return Outcome(results["stop_time"], steps, status, results["max_rate"], found)


def _call(
    plan: Plan, member: Member, task: Task, shapes: dict[str, tuple], **given: Array
) -> dict[str, Array]:
    """Run a task, and return the arrays that `shapes` names, with the member's status."""
    real, law = member.b.dtype, law_of(member, plan.goal, task == Task.ADJOINT)
    assert isinstance(law, Law), law
    arrays = {name: a.ravel() for name, a in (operands_of(plan, member) | given).items() if a.size}
    shapes, structure = {"status": ()} | shapes, []
    if isinstance(member.A, SparseMatrix):
        pattern = member.A.pattern
        structure = [pattern.starts, pattern.rows, pattern.elimination_order.astype(np.int32)]
    results = jax.ffi.ffi_call(
        TARGET,
        [jax.ShapeDtypeStruct((math.prod(shape),), real) for shape in shapes.values()],
        vmap_method="expand_dims",
    )(
        *arrays.values(),
        *structure,
        operands=np.array([OPERANDS.index(name) for name in (*arrays, *shapes)], np.int32),
        options=packed(options_of(plan, member, task), np.int32),
        thresholds=packed(precision.current().thresholds, real),
        methods=np.r_[packed(Method.of(plan.exact_tableau), real), packed(Method.of(ROS2), real)],
        law=packed([law.ports, law.starts, law.registers, *law.code], np.int32),
        constants=law.constants.ravel(),
    )
    return {name: array.reshape(shapes[name]) for name, array in zip(shapes, results, strict=True)}


def integrate(plan: Plan, member: Member) -> tuple[Outcome, Bool[Array, ""]]:
    """The outcome, and whether the member needed an exact circuit."""
    out = _call(plan, member, Task.INTEGRATE, result_shapes(plan, member) | {"exact": ()})
    return outcome_of(plan, out), out["exact"] > 0


def lyapunov_along(plan: Plan, member: Member, u: Float[Array, "k m"]) -> Float[Array, "k 2"]:
    """L and dL/dt at each saved ln x."""
    out = _call(
        plan, member, Task.OBSERVE, dict.fromkeys(("level", "level_rate"), u.shape[:1]), path=u
    )
    return jnp.stack([out["level"], out["level_rate"]], axis=-1)


def pull_back(plan: Plan, member: Member, cotangent: Array, with_A: bool) -> Member:
    """The member's cotangent, from that of ln x at its save times.

    If the plan times gaps, the save times are those of the crossings, and the cotangent is theirs.
    """
    assert member.x0 is not None
    A, structure = jax.tree.flatten(member.A)
    breaks, pull_breaks = jax.vjp(
        lambda table: _breaks(plan, from_table(table, member.dynamics)), table_of(member.dynamics)
    )
    like = {
        "b": member.b,
        "c": member.c,
        "log_x0": member.x0,
        "gaps": member.gaps,
        "breaks": breaks,
    }
    like |= {"parameters": table_of(member.dynamics)} | ({"A": A[0]} if with_A else {})
    out = _call(
        plan,
        member,
        Task.ADJOINT,
        {f"bar_{k}": v.shape for k, v in like.items()},
        cotangent=cotangent,
    )
    bar = {k: jnp.where(out["status"] == Status.SUCCESS, out[f"bar_{k}"], jnp.nan) for k in like}
    return with_fields(
        jax.tree.map(jnp.zeros_like, member),
        A=jax.tree.unflatten(structure, [bar.get("A", jnp.zeros_like(A[0]))]),
        dynamics=from_table(bar["parameters"] + pull_breaks(bar["breaks"])[0], member.dynamics),
        x0=bar["log_x0"] / member.x0,
        **{name: bar[name] for name in ("b", "c", "gaps")},
    )
