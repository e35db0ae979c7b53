"""Calls the kernel for one member. Under `vmap`, XLA hands it the whole batch at once.

Every array, setting and status goes by its name, which src/call.h looks up.
"""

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
from ..energy.system import upkeep_of
from ..host.machine import cores
from ..integrate.plan import Arrival, Crossings, Goal, Outcome, Path, Plan
from ..integrate.tableau import ROS2, Tableau, padded
from ..problems.sparse import SparseMatrix
from ..status import Status
from .law import from_table, law_of, table_of
from .loader import TARGET


def _described(method: Tableau, prefix: str) -> dict[str, Any]:
    stages = len(method.nodes)
    rows = {"a": method.a, "c": method.c, "dense": method.dense}
    rows |= {name: (getattr(method, name),) for name in ("nodes", "drift", "weights", "errors")}
    parts = method._asdict() | {name: padded(part, stages).ravel() for name, part in rows.items()}
    return {f"{prefix}.{name}": part for name, part in (parts | {"stages": stages}).items()}


def _settings(plan: Plan, member: Member, adjoint: bool) -> dict[str, Any]:
    n, m = member.A.shape
    law = law_of(member, plan.goal, adjoint)
    assert not isinstance(law, str), law
    return {
        "goal": plan.goal.value,
        "n": n,
        "m": m,
        "commodities": member.b.shape[-1] if member.commodities else 0,
        "iterative": plan.method.iterative,
        "floored": plan.method.kind == CircuitKind.FLOORED,
        "carried": plan.carried,
        "directed": member.directed,
        "sparse": isinstance(member.A, SparseMatrix),
        "network": CircuitKind.MESH in (plan.method.kind, plan.method.fallback),
        "basis": n * m <= LARGEST_TABLEAU,
        # An adjoint's steps also land on each save or crossing, and close in on the latter.
        "max_steps": min(
            plan.max_steps * (1 + adjoint) + 50 * member.save_times.size * adjoint, 2**31 - 1
        ),
        "threads": cores(),
        **_described(plan.exact_tableau, "tableau"),
        **_described(ROS2, "carried"),
        **{f"status.{status.label}": status.value for status in Status},
        **precision.current().thresholds._asdict(),
        **law,
    }


def _breaks(plan: Plan, dynamics: Dynamics) -> Float[Array, " breaks"]:
    one = jnp.ones((), precision.dtype())
    followed = dynamics.averaged(one, one) if plan.goal == Goal.CERTIFY else dynamics
    return jnp.ravel(followed.breaks()).astype(one.dtype)


def _call(
    plan: Plan, member: Member, task: str, shapes: dict[str, tuple], **given: Array
) -> dict[str, Array]:
    """Run a task, and return the arrays that `shapes` names, with the member's status."""
    A, real = member.A, member.b.dtype
    fields = "b", "c", "x0", "gaps", "save_times", "tolerance", "floor", "end", "admissible"
    arrays = {name: getattr(member, name) for name in (*fields, "stops", "dtmax")} | given
    arrays |= {
        "A": A,
        "parameters": table_of(member.dynamics),
        "breaks": _breaks(plan, member.dynamics),
    }
    if isinstance(A, SparseMatrix):
        rows, pattern = independent_rows(A, member.b, SOLVERS["sparse"]), A.pattern
        arrays |= {
            "A": A.data,
            "ground": rows.ground,
            "admissible": member.admissible * rows.consistent,
        }
        arrays |= {"column_starts": pattern.starts, "rows": pattern.rows}
        arrays["elimination_order"] = pattern.elimination_order.astype(np.int32)
    arrays = {name: array.ravel() for name, array in arrays.items() if array is not None}
    shapes = {"status": ()} | shapes
    settings = _settings(plan, member, task == "adjoint")
    settings |= {"task": task, "arguments": " ".join(arrays), "results": " ".join(shapes)}
    results = jax.ffi.ffi_call(
        TARGET,
        [jax.ShapeDtypeStruct((math.prod(shape),), real) for shape in shapes.values()],
        vmap_method="expand_dims",
    )(
        *arrays.values(),
        **{k: v if isinstance(v, str) else np.asarray(v, float)[()] for k, v in settings.items()},
    )
    return {name: array.reshape(shapes[name]) for name, array in zip(shapes, results, strict=True)}


def integrate(plan: Plan, member: Member) -> tuple[Outcome, Bool[Array, ""]]:
    """The outcome, and whether the member needed an exact circuit."""
    (n, m), each = member.A.shape, member.b.shape[1:]
    records: dict[Goal, Any] = {
        Goal.CERTIFY: Arrival((member.m,), (n, *each), (m, *each)),  # type: ignore[arg-type]
        Goal.CROSS: Crossings(*[member.gaps.shape] * 4),  # type: ignore[arg-type]
        Goal.TRACE: Path((len(member.save_times), member.m)),  # type: ignore[arg-type]
    }
    record = records[plan.goal]
    shapes: dict[str, tuple] = dict.fromkeys(("stop_time", "steps_tried", "max_rate", "exact"), ())
    out = _call(plan, member, "integrate", shapes | record._asdict())
    steps, status = (out[name].astype(jnp.int32) for name in ("steps_tried", "status"))
    found = type(record)(*(out[name] for name in record._fields))
    return Outcome(out["stop_time"], steps, status, out["max_rate"], found), out["exact"] > 0


def lyapunov_along(plan: Plan, member: Member, u: Float[Array, "k m"]) -> Float[Array, "k 2"]:
    """L and dL/dt at each saved ln x."""
    out = _call(
        plan, member, "observe", dict.fromkeys(("energy", "level_rate"), u.shape[:1]), path=u
    )
    level = out["energy"] + jax.vmap(lambda u: upkeep_of(member.dynamics, member.c, u))(u)
    return jnp.stack([level, out["level_rate"]], axis=-1)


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
        plan, member, "adjoint", {f"bar_{k}": v.shape for k, v in like.items()}, cotangent=cotangent
    )
    bar = {k: jnp.where(out["status"] == Status.SUCCESS, out[f"bar_{k}"], jnp.nan) for k in like}
    return with_fields(
        jax.tree.map(jnp.zeros_like, member),
        A=jax.tree.unflatten(structure, [bar.get("A", jnp.zeros_like(A[0]))]),
        dynamics=from_table(bar["parameters"] + pull_breaks(bar["breaks"])[0], member.dynamics),
        x0=bar["log_x0"] / member.x0,
        **{name: bar[name] for name in ("b", "c", "gaps")},
    )
