"""The integration of one member to its certificate: the definition that the kernel follows."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from .. import precision
from ..batching.inputs import Member
from ..energy.choice import CircuitKind
from ..energy.system import Edges, System
from ..problems.sparse import SparseMatrix
from ..status import RUNNING, Status
from .carried import SETTLE
from .controller import Controller
from .monitor import CrossingSteps, GapMonitor, observe
from .plan import Arrival, Crossings, Goal, Outcome, Plan
from .stepping import (
    TERM,
    RunState,
    Step,
    attempt,
    choose,
    play_round,
    set_out,
    solver_of,
    why_stuck,
)

_ROOT_ITERATIONS = 8


class Progress(NamedTuple):
    run: RunState
    monitor: GapMonitor
    floor: Edges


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
    return system, Progress(run, monitor._replace(accepted=t), system.floor)


def _refitted(plan: Plan, member: Member, system: System, progress: Progress) -> Progress:
    """With a new floor, if one is due."""
    (run, monitor, floor), limits = progress, precision.current().thresholds
    first = limits.sparse_refit if isinstance(member.A, SparseMatrix) else limits.dense_refit
    tried, system = run.control.tried, system.with_floor(floor)
    due = (tried >= first) & (tried & (tried - 1) == 0) & (monitor.status == RUNNING)
    state = run.memory if plan.solver is None else system.state(run.u)
    floor = jnp.where(due, system.refitted_floor(member.floor, state), floor)
    if plan.carried:
        run = run._replace(unsettled=jnp.where(due, SETTLE, run.unsettled))
    else:
        solver, t = solver_of(plan, member.tolerance), run.t
        memory = solver.init(TERM, t, t, run.u, system.with_floor(floor))
        run = run._replace(memory=choose(due, memory, run.memory))
    return Progress(run, monitor, floor)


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
        run = run._replace(unsettled=jnp.where(hopeful, SETTLE, run.unsettled))
        status = jnp.where(run.control.tried < plan.max_steps, RUNNING, Status.MAX_STEPS)
        status = jnp.where(run.control.stuck(run.t), Status.STALLED, status)
        late = (run.t >= member.end) & (run.unsettled < SETTLE)
        status = jnp.where(
            monitor.status == RUNNING, jnp.where(late, Status.MAX_TIME, status), monitor.status
        )
        return (run, monitor._replace(status=status.astype(jnp.int32))), None

    (run, monitor), _ = play_round(plan, step, before[:2])
    return Progress(run, monitor, before.floor)


def conclude(plan: Plan, member: Member, system: System, progress: Progress) -> Outcome:
    (t, u, control, memory, *_), monitor, floor = progress
    system = system.with_floor(floor)
    state = system.state(u)
    if plan.carried:  # these are the potentials that were seen to certify
        state = choose(monitor.status == Status.CONVERGED, memory, state)
    status = jnp.where(
        monitor.status == Status.STALLED, why_stuck(system, t, state, control), monitor.status
    )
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
    """Find the crossing by the Illinois method on ln(error / gap), which is nearly linear in t."""
    path = solver.interpolation_cls(t0=step.t0, t1=step.t1, **step.dense)

    def iterate(bracket: tuple, index: Array) -> tuple[tuple, Array]:
        early, late, above, below, side = bracket
        # The first two passes evaluate the ends of the step.
        theta = jnp.where(index < 2, index, early + (late - early) * above / (above - below))
        t = jnp.where(step.t1 > 0, step.t0 + theta * (step.t1 - step.t0), 0)
        there = system.certificate(system.state(jnp.where(step.t1 > 0, path.evaluate(t), start)))
        value = jnp.log(jnp.maximum(there.error / gap, 1e-6))
        passed = jnp.where(index < 2, index == 1, value <= 0)
        bracket = (
            jnp.where(passed, early, theta),
            jnp.where(passed, theta, late),
            jnp.where(passed, jnp.where(side > 0, above / 2, above), jnp.maximum(value, 1e-30)),
            jnp.where(passed, jnp.minimum(value, 0), jnp.where(side < 0, below / 2, below)),
            jnp.where(index < 2, 0, jnp.where(passed, 1, -1)).astype(gap.dtype),
        )
        return bracket, jnp.stack([t, there.objective, there.lower_bound, step.steps])

    zero = jnp.zeros_like(gap)
    passes = jnp.arange(_ROOT_ITERATIONS + 2, dtype=gap.dtype)
    return jax.lax.scan(iterate, (zero, zero + 1, zero + 1, zero - 1, zero), passes)[1][-1]
