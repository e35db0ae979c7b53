"""One step of any diffrax solver, and a round of them.

`diffeqsolve` asks after every step whether to go on, and on a GPU the host must wait for the
answer. Here a round has a fixed length, and a member that has finished stands still in it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Scalar

from ..batching.inputs import Member
from ..energy.system import Edges, State, System
from ..status import RUNNING, Status
from .carried import SETTLE, Carried, longest_step
from .controller import ACCEPTED, NOT_FINITE, UNRESOLVED, Controller, StepControl, root_mean_square
from .plan import Plan
from .rosenbrock import Rosenbrock

ROUND = 8  # steps; a power of two, so that rounds end where the floor is refitted


def _growth_rate(t: Any, u: Edges, system: System) -> Edges:
    return system.rate_at(t, system.state(u))


TERM: Any = diffrax.ODETerm(_growth_rate)


class RunState(NamedTuple):
    """Where an integration stands."""

    t: Scalar
    u: Edges
    control: StepControl
    memory: Any  # the solver's own
    jumped: Bool[Array, ""]
    unsettled: Int[Array, ""]  # at SETTLE, the next carried step stands still


class Step(NamedTuple):
    t0: Scalar
    t1: Scalar
    kept: Bool[Array, ""]
    exact: Bool[Array, ""]  # whether the potentials at its end solve the energy system
    end: State
    dense: Any


def choose(condition: Bool[Array, ""], first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def solver_of(plan: Plan, tolerance: Scalar) -> Any:
    if plan.solver is None:
        return (Carried if plan.carried else Rosenbrock)(plan.tableau)
    # The root finder of an implicit solver waits to be given these.
    unset: Any = diffrax.Kvaerno3().root_finder.rtol
    given = {"rtol": tolerance, "atol": tolerance, "norm": root_mean_square}
    return jax.tree.map_with_path(
        lambda path, leaf: given[path[-1].name] if leaf is unset else leaf, plan.solver
    )


def set_out(
    plan: Plan, solver: Any, system: System, member: Member, checked: bool = True
) -> tuple[RunState, Int[Array, ""]]:
    """The run at t = 0, and its status."""
    t, u = jnp.zeros_like(member.end), system.start(member.x0)
    memory = solver.init(TERM, t, t, u, system)
    known, tolerance, start, solved = jax.lax.stop_gradient((system, member.tolerance, u, memory))
    state = solved if isinstance(solver, Rosenbrock) else known.state(start)
    rate = known.rate_at(t, state)
    status = jnp.where(jnp.isfinite(rate).all(), RUNNING, Status.INVALID)
    status = jnp.where(jnp.isfinite(state.slope).all(), status, Status.LINEAR_SOLVE_FAILED)
    if checked:
        status = jnp.where(known.resolves(start), status, Status.UNRESOLVED)
    status = jnp.where(known.verdict == RUNNING, status, known.verdict)
    h = plan.tableau.first_step * jnp.fmin(tolerance**0.25 / jnp.max(jnp.abs(rate)), 1)
    control = StepControl(h, jnp.int32(ACCEPTED), jnp.int32(0), known.certificate(state).error)
    return RunState(t, u, control, memory, jnp.array(False), jnp.int32(0)), status.astype(jnp.int32)


def attempt(
    solver: Any, controller: Controller, system: System, run: RunState, running: Bool[Array, ""]
) -> tuple[RunState, Step]:
    """Try one step. `system` must be the one `near` the run."""
    (t0, u, control, memory, jumped, unsettled), plan = run, controller.plan
    t1, exact = controller.aim(t0, control.h), jnp.array(True)
    if plan.averaged:
        system = eqx.tree_at(lambda s: s.dynamics, system, system.dynamics.averaged(t0, t1 - t0))
    if plan.carried:
        control = control._replace(h=jnp.fmin(control.h, longest_step(system, t0, memory)))
        exact = unsettled >= SETTLE
        t1 = jnp.where(exact, t0, controller.aim(t0, control.h))
    t1 = jnp.where(running, t1, t0)
    made_jump = jumped if controller.breaks.size else False
    u1, error, dense, memory1, _ = solver.step(TERM, t0, t1, u, system, memory, made_jump)
    end = memory1 if isinstance(solver, Rosenbrock) else system.state(u1)
    control = controller.judge(system, control, (t0, t1), u, end, error, solver.error_order(TERM))
    kept = running & (control.last == ACCEPTED)
    t, crossed = controller.onward(t1)
    t, u, memory, jumped = choose(kept, (t, u1, memory1, crossed), (t0, u, memory, jumped))
    unsettled = jnp.where(kept, 0, unsettled + plan.carried)
    run = RunState(t, u, choose(running, control, run.control), memory, jumped, unsettled)
    return run, Step(t0, t1, kept, exact, end, dense)


def play_round(plan: Plan, step: Callable[[Any], tuple], state: Any) -> tuple:
    name = "carried" if plan.carried else plan.method.kind.name.lower()
    with jax.named_scope(f"round_{name}"):  # a profile shows it so
        return jax.lax.scan(lambda state, _: step(state), state, length=ROUND)


def why_stuck(system: System, t: Scalar, state: State, control: StepControl) -> Int[Array, ""]:
    plunging = jnp.max(-system.rate_at(t, state)) > jnp.maximum(1e-4 / control.h, 1e3)
    other = jnp.where(control.last == NOT_FINITE, Status.LINEAR_SOLVE_FAILED, Status.STALLED)
    stuck = jnp.where(plunging, Status.EXTINCT, other)
    return jnp.where(control.last == UNRESOLVED, Status.UNRESOLVED, stuck).astype(jnp.int32)
