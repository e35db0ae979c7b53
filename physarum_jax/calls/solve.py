"""Integrate until the certificate holds."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import precision
from ..batching.inputs import Member
from ..batching.mapping import over_batch, where_members, with_fields
from ..batching.meshes import on_any_mesh
from ..dynamics import Dynamics, Uniform
from ..dynamics.nonlinear import Nonlinear
from ..energy.certificate import certify_given, is_convex
from ..energy.commodities import scaled_by
from ..energy.parts import has_full_columns
from ..engine import dispatch
from ..engine.own_scales import is_uneven
from ..engine.planning import make_plan
from ..engine.platforms import on_each_device
from ..integrate.plan import Goal, Outcome, Plan
from ..precision import Number, Numbers, is_traced
from ..problems.problem import Problem
from ..problems.sparse import SparseMatrix
from ..reductions.commodities import as_given
from ..reductions.signed_costs import Shift, Solver, is_one_signed, shifted_costs, solved_with_shift
from ..reductions.zero_costs.round_trip import Reduced, by_zero_costs, reduce
from ..results import Solution
from ..status import Status
from . import limits
from .gathering import gather, in_callers_capacities, refuse_zero_costs
from .repeats import planned_once

if TYPE_CHECKING:
    from diffrax import AbstractSolver

# The certificate vouches for the answer, so the path to it can be rough.
_TOLERANCE = 6e-2
# The integration aims below the gap, which leaves room for rounding in the final check.
_MARGIN = 0.8
# A linear program with zero costs is lifted anew after this many steps.
_STAGE = 500


class Options(NamedTuple):
    rough: bool  # whether the steps may be loose
    solver: Any
    linear_solver: str
    max_steps: int
    backend: str
    transport: bool = (
        False  # whether it is a network whose edges all run from one side to the other
    )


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

    options = Options(rough, solver, linear_solver, max_steps, backend)
    if _is_transport(member):
        options = options._replace(transport=True)
        member = with_fields(member, tolerance=member.tolerance / 2) if rough else member
    if options.transport or _may_need_shift(member, problem):
        return in_callers_capacities(_of_any_sign(member, options), decay)

    def integrated(reduced: Member, steps: int) -> Solution:
        return _integrated(reduced, options._replace(max_steps=steps))

    solutions = []
    for part, zero_costs in by_zero_costs(member, problem.zero_costs):
        reduced = reduce(part, zero_costs)
        first, *later = _stages(reduced, max_steps)
        found = integrated(reduced.member, first)
        solution = reduced.restore(found)
        for steps in later:
            if reduced.onward is None or not _unfinished(solution):
                break
            reduced = reduced.onward(found, solution)
            found = integrated(reduced.member, steps)
            solution = _continued(solution, reduced.restore(found))
        solutions.append(solution)
    solution = in_callers_capacities(_stacked(solutions, member.batch_shape), decay)
    vectors = (as_given(problem, solution.flow), as_given(problem, solution.potential))
    return dataclasses.replace(solution, flow=vectors[0], potential=vectors[1])


def _is_transport(member: Member) -> bool:
    A = member.A
    network = member.directed and isinstance(A, SparseMatrix) and A.pattern.is_network
    return network and member.is_linear and is_one_signed(A)


def _may_need_shift(member: Member, problem: Problem) -> bool:
    """Zero costs alone are removed exactly, if they are known and the whole batch has the same."""
    if not (member.directed and member.is_linear):
        return False
    if is_traced(member.c):
        return problem.zero_costs is None
    if (least := np.nanmin(np.asarray(member.c), initial=1)) != 0:
        return bool(least < 0)
    if is_traced(member.A):
        return True
    return is_one_signed(member.A) or (problem.zero_costs is None and is_traced(member))


def _solver(options: Options) -> Solver:
    def solved(member: Member) -> Solution:
        reduced = reduce(member, None)
        return reduced.restore(_integrated(reduced.member, options))

    return solved


def cycle_solver(backend: str) -> Solver:
    """For the program that finds a shift, to which the caller's other settings do not apply."""
    solved = _solver(Options(True, None, "auto", 20_000, backend))
    settings = {"tolerance": _TOLERANCE, "end": limits.MAX_TIME}
    arrays = {name: precision.as_real(value, name) for name, value in settings.items()}
    return lambda member: solved(with_fields(member, **arrays))


@eqx.filter_jit
def _shifted_and_solved(member: Member, options: Options, cycles: bool) -> tuple[Solution, Shift]:
    solvers = _solver(options), cycle_solver(options.backend) if cycles else None
    return on_each_device(
        lambda member: solved_with_shift(member, *solvers, options.transport), member
    )


def _of_any_sign(member: Member, options: Options) -> Solution:
    cycles = not is_one_signed(member.A)
    solution, shift = _shifted_and_solved(jax.lax.stop_gradient(member), options, cycles)
    if not is_traced(member):
        return solution
    from ..sensitivity.optimum import differentiable_with_shift

    shifted = with_fields(member, c=shifted_costs(member, shift))
    shifted, plan = make_plan(shifted, Goal.CERTIFY, *options[1:5])
    return differentiable_with_shift(plan, shifted, solution, shift.y)


def _rough_tolerance(problem: Problem) -> float:
    """In a large dense problem one bad edge hides in the mean error, and costs many steps later."""
    if not isinstance(problem, Problem) or isinstance(problem.A, SparseMatrix):
        return _TOLERANCE
    return _TOLERANCE * (32 / min(max(problem.n, 32), 192)) ** 0.5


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


def _integrated(member: Member, options: Options) -> Solution:
    """For positive costs: integrated, certified, and with its derivatives."""
    gap = member.gaps if is_traced(member.gaps) else np.asarray(member.gaps)
    floor = limits.floor_for(0.1 * gap[..., 0] / member.m)
    aim, floor = (precision.as_real(v, "gap") for v in (_MARGIN * gap, floor))
    member, plan = make_plan(
        with_fields(member, gaps=aim, floor=floor), Goal.CERTIFY, *options[1:5]
    )
    carried = (
        options.rough and (options.transport or not member.directed) and not member.commodities
    )
    first = plan.using(plan.method.carrying()) if carried else plan
    solution, _ = dispatch.run(first, member, _certified)
    if is_traced(member):
        from ..sensitivity import equilibrium, optimum

        solution = (optimum if member.is_linear else equilibrium).differentiable(
            plan, member, solution
        )
    return solution


def may_be_feasible(member: Member, backend: str) -> Array:
    """False where a part of a directed problem has no flow, though it is too small to be noticed.

    The other calls follow the caller's own dynamics, and so cannot rescale the parts as `solve`
    does.
    """
    member = jax.lax.stop_gradient(with_fields(member, dynamics=Uniform(), x0=None, snapshot=None))
    settings = {"gaps": [1e-3], "stops": (), "tolerance": _TOLERANCE, "end": 1e6, "dtmax": np.inf}
    member = with_fields(member, **{k: precision.as_real(v, k) for k, v in settings.items()})
    uneven = on_each_device(is_uneven, member)
    member = with_fields(member, admissible=member.admissible * uneven)
    status = _integrated(member, Options(True, None, "auto", 2000, backend)).status
    return ~uneven | (status != Status.INFEASIBLE)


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


def _certified(plan: Plan, member: Member, outcome: Outcome, fell_back: Any) -> Solution:
    """Whichever path proposed x and p, `converged` is decided here, on the caller's own data."""

    def one(may_be_network: bool, member: Member, outcome: Outcome) -> Solution:
        void = (outcome.status == Status.INFEASIBLE) | (outcome.status == Status.INVALID)
        x, potential, slope = (jnp.where(void, jnp.nan, v) for v in outcome.found)
        flow = scaled_by(x, slope)
        problem = member.A, member.b, member.c, member.directed
        proof = certify_given(*problem, x, flow, potential, member.dynamics, may_be_network)
        arrived = outcome.status == Status.CONVERGED
        holds, convex = proof.meets(member.gaps[0] / _MARGIN), is_convex(member.dynamics)
        verdict = jnp.where(convex, Status.CONVERGED, Status.STATIONARY)
        verdict = jnp.where(holds, verdict, Status.STALLED).astype(jnp.int32)
        converged, status = arrived & holds & convex, jnp.where(arrived, verdict, outcome.status)
        bounds = proof.objective, proof.lower_bound, proof.gap
        return Solution(x, flow, potential, *bounds, converged, status, outcome.steps, outcome.time)

    def each(may_be_network: bool) -> Solution:
        return over_batch(functools.partial(one, may_be_network), member, outcome)

    if len(member.A.shape) == 2 or member.A.shape[-2] <= 2:
        return each(True)
    # A full column rules out a network, and that saves three passes over a batch of matrices.
    return jax.lax.cond(has_full_columns(member.A), lambda: each(False), lambda: each(True))
