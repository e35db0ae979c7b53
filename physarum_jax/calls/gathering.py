"""Checks a call's problem, dynamics and start, and gathers them into a `Member`."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import precision
from ..batching.inputs import Member, one_instance, parameters
from ..dynamics import Dynamics, MinimumRisk, NonUniform, Refined, Uniform, schedules
from ..dynamics.nonlinear import Nonlinear
from ..dynamics.snapshot import snapshot_of, with_captured_functions
from ..dynamics.user_functions import UserFunction, has_subclass
from ..precision import as_real, is_traced, refuse_where
from ..problems.problem import Problem, broadcast_batches
from ..problems.reachability import supplies_connect
from ..problems.sparse import SparseMatrix
from ..reductions.commodities import is_shared, posed

Result = TypeVar("Result", bound=eqx.Module)


def _checked_dynamics(dynamics: Dynamics | None, problem: Problem) -> Dynamics:
    dynamics = Uniform() if dynamics is None else dynamics
    if not isinstance(dynamics, Dynamics):
        raise ValueError(
            f"The dynamics must be one such as pj.Uniform() or pj.NonUniform(a), not {dynamics!r}."
        )
    if isinstance(dynamics, Refined | Nonlinear) and problem.directed:
        raise ValueError(
            f"{type(dynamics).__name__} has no directed form, as it is undefined for a negative "
            "stress. Use Uniform or NonUniform, or make the problem undirected."
        )
    m = problem.m

    def check(node: Any) -> Any:
        return node if isinstance(node, UserFunction) else as_real(node, "a dynamics' parameter")

    dynamics = with_captured_functions(dynamics, m)
    dynamics = jax.tree.map(check, dynamics, is_leaf=lambda node: isinstance(node, UserFunction))
    for name, axes, array in parameters(dynamics):
        if axes.endswith("m") and array.shape[-1] not in (1, m):
            name = "a" if name in ("value", "decay") else name
            raise ValueError(
                f"The dynamics' parameter {name} has shape {array.shape}, but its last axis runs "
                f"over the {m} edges. For one value per member of a batch, use shape (..., 1)."
            )
    return dynamics


def _admissible(problem: Problem) -> np.ndarray:
    A = problem.A
    if not (problem.directed and isinstance(A, SparseMatrix) and A.pattern.is_network):
        return np.array(True)
    if is_traced((A, problem.b)) or A.data.ndim > 1:
        return np.array(True)  # the integration finds it out, from the potentials
    return supplies_connect(A.to_scipy(), np.asarray(problem.b))


def gather(
    problem: Problem,
    dynamics: Dynamics | None,
    x0: Any,
    *,
    gaps: Any = (),
    save_times: Any = (),
    tolerance: Any = 0.0,
    end: Any = np.inf,
    dtmax: Any = np.inf,
    x_name: str = "x0",
) -> tuple[Member, Array | None]:
    """Check a call's inputs.

    Returns:
        The member, and for minimum risk the decay rates: the member's x is then the caller's a·x.
    """
    if not isinstance(problem, Problem):
        raise ValueError(f"Expected a pj.Problem(A, b, c), not {type(problem).__name__}.")
    precision.announce()
    dynamics = _checked_dynamics(dynamics, problem)
    A, b, c = jax.tree.map(lambda leaf: as_real(leaf, "A"), (*posed(problem), problem.c))
    batches = {"the problem": problem.batch_shape}
    for name, axes, array in parameters(dynamics):
        batches[f"the dynamics' {name}"] = array.shape[: array.ndim - len(axes)]
    if x0 is not None:
        x0 = as_real(x0, x_name)
        if x0.shape[-1:] not in ((), (1,), (problem.m,)):
            raise ValueError(
                f"{x_name} has shape {x0.shape}. Give it shape (..., {problem.m}), "
                "one capacity for each edge."
            )
        if x_name == "x0":
            refuse_where(x0, lambda x: x <= 0, "x0", "capacities must start positive")
        if x0.shape[-1:] != (problem.m,):
            x0 = jnp.broadcast_to(x0, (*x0.shape[:-1], problem.m))
        batches[x_name] = x0.shape[:-1]
    broadcast_batches(batches)

    decay = None
    if type(dynamics) is MinimumRisk:
        decay = dynamics.decay
        dynamics, c = NonUniform(schedules.Constant(decay)), c * decay
        x0 = None if x0 is None else x0 * decay
    settings = {"gaps": gaps, "save_times": save_times, "tolerance": tolerance, "end": end}
    settings |= {"stops": (), "dtmax": dtmax, "floor": 0.0, "admissible": _admissible(problem)}
    arrays = {name: as_real(value, name) for name, value in settings.items()}
    snapshot = snapshot_of(one_instance(dynamics), problem.m) if has_subclass(dynamics) else None
    kind = {"directed": problem.directed, "commodities": is_shared(problem), "snapshot": snapshot}
    return Member(A, b, c, dynamics, x0, **arrays, **kind), decay  # type: ignore[arg-type]


def in_callers_capacities(result: Result, decay: Array | None) -> Result:
    """Undo, in the result's x, the change of variables by which `gather` poses minimum risk."""
    if decay is None:
        return result
    fields = vars(result)
    return type(result)(**(fields | {"x": fields["x"] / decay}))


def refuse_zero_costs(problem: Problem) -> None:
    rule = (
        "the dynamics divides by each cost. Only `solve` takes zero costs, which it removes first, "
        "and only for one real flow under a linear dynamics. Give such edges a small cost"
    )
    if isinstance(problem, Problem):
        refuse_where(problem.c, lambda c: c == 0, "c", rule)
        rule = "the dynamics needs positive costs. Only `solve` and `smooth_flow` shift them"
        refuse_where(problem.c, lambda c: c < 0, "c", rule)
