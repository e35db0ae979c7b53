"""One integration to the optimum, for positive costs, and the verdict on what it found."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .. import precision
from ..batching.inputs import Member
from ..batching.mapping import over_batch, with_fields
from ..dynamics import Uniform
from ..energy.certificate import certify_given, is_convex
from ..energy.commodities import scaled_by
from ..energy.parts import has_full_columns
from ..engine import dispatch
from ..engine.own_scales import is_uneven
from ..engine.planning import make_plan
from ..engine.platforms import on_each_device
from ..integrate.plan import Goal, Outcome, Plan
from ..precision import is_traced
from ..reductions.shifts import Solver
from ..reductions.zero_costs.round_trip import reduce
from ..results import Solution
from ..status import Status
from . import limits

# The certificate vouches for the answer, so the path to it can be rough.
TOLERANCE = 6e-2
# The integration aims below the gap, which leaves room for rounding in the final check.
_MARGIN = 0.8


class Options(NamedTuple):
    backend: str
    max_steps: int = 20_000
    solver: Any = None
    linear_solver: str = "auto"
    carried: bool = False  # whether steps may carry the potentials along

    def planned(self, member: Member) -> tuple[Member, Plan]:
        choices = self.solver, self.linear_solver, self.max_steps, self.backend
        return make_plan(member, Goal.CERTIFY, *choices)

    def solved(self, member: Member) -> Solution:
        reduced = reduce(member, None)
        return reduced.restore(integrated(reduced.member, self))


def integrated(member: Member, options: Options) -> Solution:
    """Integrated, certified, and with its derivatives."""
    gap = member.gaps if is_traced(member.gaps) else np.asarray(member.gaps)
    floor = limits.floor_for(0.1 * gap[..., 0] / member.m)
    aim, floor = (precision.as_real(v, "gap") for v in (_MARGIN * gap, floor))
    member, plan = options.planned(with_fields(member, gaps=aim, floor=floor))
    first = plan.using(plan.method.carrying()) if options.carried else plan
    solution, _ = dispatch.run(first, member, _certified)
    if not is_traced(member):
        return solution
    from ..sensitivity import equilibrium, optimum

    return (optimum if member.is_linear else equilibrium).differentiable(plan, member, solution)


def _with_defaults(member: Member, **settings: Any) -> Member:
    """For a program of the engine's own, to which the caller's law and settings do not apply."""
    settings |= {"stops": (), "tolerance": TOLERANCE, "dtmax": np.inf}
    arrays = {name: precision.as_real(value, name) for name, value in settings.items()}
    return with_fields(member, dynamics=Uniform(), x0=None, snapshot=None, **arrays)


def cycle_solver(backend: str) -> Solver:
    """For the program that finds a shift of the costs."""
    return lambda member: Options(backend).solved(_with_defaults(member, end=limits.MAX_TIME))


def may_be_feasible(member: Member, backend: str) -> Bool[Array, "*batch"]:
    """False where a part of a directed problem has no flow, though it is too small to be noticed.

    The other calls follow the caller's own dynamics, and so cannot rescale the parts as `solve`
    does.
    """
    member = jax.lax.stop_gradient(_with_defaults(member, gaps=[1e-3], end=1e6))
    uneven = on_each_device(is_uneven, member)
    member = with_fields(member, admissible=member.admissible * uneven)
    return ~uneven | (integrated(member, Options(backend, 2000)).status != Status.INFEASIBLE)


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
