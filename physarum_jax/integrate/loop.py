"""The integration of one member to its certificate."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Scalar

from ..batching.inputs import Member
from ..decisions import crossing, ending, step_size
from ..decisions import floor as floors
from ..energy.choice import CircuitKind
from ..energy.system import Edges, System
from ..problems.sparse import SparseMatrix
from ..status import RUNNING, Status
from .controller import Controller
from .monitor import CrossingSteps, GapMonitor, observe
from .plan import Arrival, Crossings, Goal, Outcome, Plan
from .stepping import (
    TERM,
    RunState,
    Step,
    at_limit,
    attempt,
    choose,
    play_round,
    set_out,
    solver_of,
)


class Progress(NamedTuple):
    run: RunState
    monitor: GapMonitor
    floor: Edges
    next_refit: Int[Array, ""]


def _next_refit(member: Member, run: RunState) -> Int[Array, ""]:
    return floors.next_refit(run.control.tried, isinstance(member.A, SparseMatrix))


def begin(plan: Plan, member: Member) -> tuple[System, Progress]:
    system, solver = System(member, plan.method), solver_of(plan, member.tolerance)
    run, status = set_out(plan, solver, system, member)
    t, u, gaps = run.t, run.u, member.gaps
    dense = crossings = None
    if plan.goal == Goal.CROSS:
        dense = eqx.filter_eval_shape(lambda: solver.step(TERM, t, t, u, system, run.memory, False))
        dense = jax.tree.map(jnp.zeros_like, dense[2])
        crossings = jax.vmap(lambda _: CrossingSteps(t, t, t, dense))(gaps)
    state = run.memory if plan.solver is None else system.state(u)
    monitor = GapMonitor(status, jnp.zeros(len(gaps), bool), t - jnp.inf, t - 1, crossings)
    monitor, _ = observe(
        monitor, system, gaps, Step(t, t, status == RUNNING, jnp.array(True), state, dense)
    )
    return system, Progress(
        run, monitor._replace(accepted=t), system.floor, _next_refit(member, run)
    )


def _refitted(plan: Plan, member: Member, system: System, progress: Progress) -> Progress:
    """With a new floor, if one is due."""
    run, monitor, floor, next_refit = progress
    system = system.with_floor(floor)
    due = (run.control.tried == next_refit) & (monitor.status == RUNNING)
    state = run.memory if plan.solver is None else system.state(run.u)
    edges = system.c, state.grown, system.edge_slope(state), floor
    floor = floors.refitted_floor(*edges, member.floor, due, member.directed)
    if plan.carried:
        run = run._replace(doubt=jnp.where(due, step_size.SETTLE, run.doubt))
    else:
        solver, t = solver_of(plan, member.tolerance), run.t
        memory = solver.init(TERM, t, t, run.u, system.with_floor(floor))
        run = run._replace(memory=choose(due, memory, run.memory))
    return Progress(run, monitor, floor, jnp.where(due, _next_refit(member, run), next_refit))


def advance(plan: Plan, member: Member, system: System, before: Progress) -> Progress:
    """One round of steps. A member that has finished takes none."""
    if plan.method.kind == CircuitKind.FLOORED:
        before = _refitted(plan, member, system, before)
    system, solver = system.with_floor(before.floor), solver_of(plan, member.tolerance)
    followed = system.dynamics
    if plan.averaged:
        followed = followed.averaged(before.run.t, before.run.control.h)
    stops = jnp.append(member.stops, member.end)
    controller = Controller(
        plan, member.tolerance, followed.breaks(), stops, member.dtmax, member.gaps
    )

    def step(state: tuple[RunState, GapMonitor]) -> tuple[tuple[RunState, GapMonitor], None]:
        run, monitor = state
        near = system.near(run.u)
        run, taken = attempt(solver, controller, near, run, monitor.status == RUNNING)
        monitor, hopeful = observe(monitor, near, member.gaps, taken)
        if plan.carried:
            run = run._replace(doubt=step_size.doubt_after(run.doubt, taken.kept, hopeful))
        status = at_limit(monitor.status, run, member.end, plan.max_steps)
        return (run, monitor._replace(status=status)), None

    (run, monitor), _ = play_round(plan, step, before[:2])
    return before._replace(run=run, monitor=monitor)


def conclude(plan: Plan, member: Member, system: System, progress: Progress) -> Outcome:
    (t, u, control, memory, *_), monitor, floor, _ = progress
    system = system.with_floor(floor)
    state = system.state(u)
    if plan.carried:  # these are the potentials that were seen to certify
        state = choose(monitor.status == Status.CONVERGED, memory, state)
    status = ending.cause_of_stall(monitor.status, control, system.rate_at(t, state))
    if monitor.crossings is None:
        potential = system.circuit.rows.restore(state.potential)
        found: Arrival | Crossings = Arrival(system.capacity(state), potential, state.slope)
    else:
        last, start = system.certificate(state), system.start(member.x0)
        rows = jax.vmap(
            lambda *row: _locate(solver_of(plan, member.tolerance), system, start, *row)
        )(member.gaps, monitor.crossings)
        censored = jnp.stack([jnp.inf, last.objective, last.lower_bound, monitor.accepted])
        found = Crossings(*jnp.where(monitor.met[:, None], rows, censored).T)
    return Outcome(t, control.tried, status, monitor.max_rate, found)


def _locate(solver: Any, system: System, start: Edges, gap: Scalar, step: CrossingSteps) -> Array:
    """The time, the bounds and the steps at which the gap was crossed within this step."""
    path = solver.interpolation_cls(t0=step.t0, t1=step.t1, **step.dense)

    def iterate(carry: tuple, index: Array) -> tuple[tuple, Array]:
        # The first two passes evaluate the ends of the step, so that one energy solve is compiled.
        bracket, before = carry
        share = jnp.where(index < 2, index, crossing.next_guess(bracket))
        t = jnp.where(step.t1 > 0, step.t0 + share * (step.t1 - step.t0), 0)
        there = system.certificate(system.state(jnp.where(step.t1 > 0, path.evaluate(t), start)))
        opened = crossing.whole_step(before, there.error, gap)
        bracket = choose(index < 2, opened, crossing.narrowed(bracket, share, there.error, gap))
        return (bracket, there.error), jnp.stack(
            [t, there.objective, there.lower_bound, step.steps]
        )

    passes = jnp.arange(crossing.ITERATIONS + 2, dtype=gap.dtype)
    return jax.lax.scan(iterate, (crossing.whole_step(gap, gap, gap), gap), passes)[1][-1]
