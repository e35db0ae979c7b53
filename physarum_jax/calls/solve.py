"""Integrate until the certificate holds."""

import dataclasses
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import precision
from ..batching.inputs import Member
from ..batching.mapping import over_batch, where_members, with_fields
from ..batching.meshes import on_any_mesh
from ..dynamics import Dynamics
from ..dynamics.nonlinear import Nonlinear
from ..engine.platforms import on_each_device
from ..precision import Number, Numbers, is_traced
from ..problems.problem import Problem
from ..problems.sparse import SparseMatrix
from ..reductions.commodities import as_given
from ..reductions.shifts import Shift, shifted_costs, signs_suffice, wants_shift
from ..reductions.signed_costs import solved_with_shift
from ..reductions.zero_costs.round_trip import Reduced, by_zero_costs, reduce
from ..results import Solution
from ..status import Status
from . import limits
from .gathering import gather, in_callers_capacities, refuse_zero_costs
from .repeats import planned_once
from .to_optimum import TOLERANCE, Options, cycle_solver, integrated

if TYPE_CHECKING:
    from diffrax import AbstractSolver

# A linear program with zero costs is lifted anew after this many steps.
_STAGE = 500


@planned_once
@on_any_mesh
def solve(
    problem: Problem,
    dynamics: Dynamics | None = None,
    *,
    gap: Number | None = None,
    x0: Numbers | None = None,
    max_steps: int = 20_000,
    max_time: Number = limits.MAX_TIME,
    solver: "AbstractSolver | None" = None,
    linear_solver: str = "auto",
    tol: Number | None = None,
    backend: str = "auto",
) -> Solution:
    """Follow the dynamics until the state is certified to lie within `gap` of the optimum.

    The batch axes of the problem, the dynamics and `x0` broadcast. Trouble in one member sets its
    `status` and leaves the others as they would have been. Derivatives come from the optimality
    conditions, and are NaN for a member that did not converge.

    For speed it takes loose steps, with a floor under x. So its route and its `time` are not the
    dynamics' own, and it can reach the optimum where the true dynamics is trapped.

    Args:
        problem: A (..., n, m), b (..., n) and c (..., m).
        dynamics: By default `Uniform()`.
        gap: The relative gap to certify: by default 1e-6, or 1e-3 in float32.
        x0: Starting capacities (..., m); by default at the scale of the flow.
        max_steps: The most steps that one member may try.
        max_time: The time at which to give up.
        solver: Any diffrax solver, in place of the Rosenbrock method.
        linear_solver: "auto", "cholesky", "cg" or "sparse".
        tol: The error allowed in each step of ln x. The default is loose.
        backend: "kernel" insists on the C++ kernel, or on a GPU the fused one. "jax" avoids both.
    """
    gap, rough = limits.checked_gap(gap), tol is None and solver is None
    if tol is None and solver is not None:
        # An explicit method hovers about the optimum at the level of its tolerance.
        tol = limits.at_least(gap / 100, precision.current().smallest_tol)
    tol = limits.checked_tolerance(_rough_tolerance(problem) if tol is None else tol)
    end = limits.checked_max_time(max_time)
    member, decay = gather(problem, dynamics, x0, gaps=gap[None], tolerance=tol, end=end)
    max_steps = limits.checked_max_steps(max_steps)
    if not member.is_linear:
        refuse_zero_costs(problem)
    if isinstance(member.dynamics, Nonlinear) and x0 is None:
        member = with_fields(member, x0=on_each_device(_wide_start, jax.lax.stop_gradient(member)))

    options = Options(backend, max_steps, solver, linear_solver)
    if (transport := _is_transport(member)) or _may_need_shift(member, problem):
        return in_callers_capacities(_of_any_sign(member, options, rough, transport), decay)

    options = options._replace(carried=rough and not (member.directed or member.commodities))
    solutions = []
    for part, zero_costs in by_zero_costs(member, problem.zero_costs):
        reduced = reduce(part, zero_costs)
        first, *later = _stages(reduced, max_steps)
        found = integrated(reduced.member, options._replace(max_steps=first))
        solution = reduced.restore(found)
        for steps in later:
            if reduced.onward is None or not _unfinished(solution):
                break
            reduced = reduced.onward(found, solution)
            found = integrated(reduced.member, options._replace(max_steps=steps))
            solution = _continued(solution, reduced.restore(found))
        solutions.append(solution)
    solution = in_callers_capacities(_stacked(solutions, member.batch_shape), decay)
    vectors = (as_given(problem, solution.flow), as_given(problem, solution.potential))
    return dataclasses.replace(solution, flow=vectors[0], potential=vectors[1])


def _is_transport(member: Member) -> bool:
    """Whether all edges run from one side to the other. Even costs then save many steps."""
    A = member.A
    network = member.directed and isinstance(A, SparseMatrix) and A.pattern.is_network
    return network and member.is_linear and signs_suffice(A, layers=1)


def _may_need_shift(member: Member, problem: Problem) -> bool:
    """Zero costs alone are removed exactly, if they are known and the whole batch has the same."""
    if not (member.directed and member.is_linear):
        return False
    if is_traced(member.c):
        return problem.zero_costs is None
    c = np.asarray(member.c)
    if np.nanmin(c, initial=1) != 0:
        return bool(wants_shift(c).any())
    if is_traced(member.A) or signs_suffice(member.A, layers=1):
        return True
    return problem.zero_costs is None and (is_traced(member) or signs_suffice(member.A))


@eqx.filter_jit
def _shifted_and_solved(
    member: Member, options: Options, cycles: bool, always: bool
) -> tuple[Solution, Shift]:
    solvers = options.solved, cycle_solver(options.backend) if cycles else None
    return on_each_device(lambda member: solved_with_shift(member, *solvers, always), member)


def _of_any_sign(member: Member, options: Options, rough: bool, transport: bool) -> Solution:
    cycles = not (transport or signs_suffice(member.A))
    if rough and not cycles:  # no edge will be cheap, so carried steps serve if they are shorter
        member, options = (
            with_fields(member, tolerance=member.tolerance / 2),
            options._replace(carried=True),
        )
    solution, shift = _shifted_and_solved(jax.lax.stop_gradient(member), options, cycles, transport)
    if not is_traced(member):
        return solution
    from ..sensitivity.optimum import differentiable_with_shift

    shifted, plan = options.planned(with_fields(member, c=shifted_costs(member, shift)))
    return differentiable_with_shift(plan, shifted, solution, shift.y)


def _rough_tolerance(problem: Problem) -> float:
    """In a large dense problem one bad edge hides in the mean error, and costs many steps later."""
    if not isinstance(problem, Problem) or isinstance(problem.A, SparseMatrix):
        return TOLERANCE
    return TOLERANCE * (32 / min(max(problem.n, 32), 192)) ** 0.5


@eqx.filter_jit
def _wide_start(member: Member) -> Array:
    """The capacity that would rest under the whole supply, so that the units of b do not matter."""

    def one(member: Member) -> Array:
        flow = jnp.sum(jnp.abs(member.b)) / jnp.max(
            jnp.abs(jax.tree.leaves(member.A)[0]), initial=0
        )
        flow = jnp.full_like(member.c, jnp.where((flow > 0) & jnp.isfinite(flow), flow, 1))
        return flow * member.dynamics.resting(jnp.log(flow), jnp.ones_like(flow))  # type: ignore[attr-defined]

    return over_batch(one, member)


def _stages(reduced: Reduced, max_steps: int) -> list[int]:
    """The steps of each stage. Inside `jit` every stage is compiled, so there are only two."""
    if reduced.onward is None or max_steps == 1:
        return [max_steps]
    if is_traced(reduced.member) or precision.inside_jit():
        return [max_steps // 2, max_steps - max_steps // 2]
    steps = min(_STAGE, max_steps // 2)
    return [steps] * min(max_steps // steps, 1000)


def _unfinished(solution: Solution) -> bool:
    more = (solution.status == Status.STALLED) | (solution.status == Status.MAX_STEPS)
    return is_traced(more) or bool(more.any())


def _continued(first: Solution, second: Solution) -> Solution:
    """The second, counted on from the first, for the members in which it ran."""
    second = eqx.tree_at(
        lambda s: (s.steps, s.time), second, (first.steps + second.steps, first.time + second.time)
    )
    ran = (second.status != Status.INFEASIBLE) & (second.status != Status.INVALID)
    return where_members(ran, second, first)


def _stacked(solutions: list[Solution], shape: tuple[int, ...]) -> Solution:
    if solutions[0].status.shape == shape:
        return solutions[0]
    return jax.tree.map(lambda *parts: jnp.stack(parts).reshape(shape + parts[0].shape), *solutions)
