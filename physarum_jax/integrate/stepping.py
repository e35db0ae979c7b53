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
from ..decisions import ending, start, step_size
from ..decisions.step_size import SETTLE, StepControl, Verdict
from ..energy.system import Edges, State, System
from .carried import Carried
from .controller import Controller
from .plan import Plan
from .rosenbrock import Rosenbrock

ROUND = 8  # steps; it divides the counts at which the floor is refitted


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
    doubt: Int[Array, ""]  # in carried potentials


class Step(NamedTuple):
    t0: Scalar
    t1: Scalar
    kept: Bool[Array, ""]
    exact: Bool[Array, ""]  # whether the potentials at its end solve the energy system
    end: State
    dense: Any


def choose(condition: Bool[Array, ""], first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _root_mean_square(tree: Any) -> Scalar:
    return jnp.sqrt(jnp.mean(jnp.concatenate(jax.tree.leaves(tree)) ** 2))


def _averaged(system: System, t: Scalar, h: Scalar) -> System:
    return eqx.tree_at(lambda s: s.dynamics, system, system.dynamics.averaged(t, h))


def solver_of(plan: Plan, tolerance: Scalar) -> Any:
    if plan.solver is None:
        return (Carried if plan.carried else Rosenbrock)(plan.tableau)
    # The root finder of an implicit solver waits to be given these.
    unset: Any = diffrax.Kvaerno3().root_finder.rtol
    given = {"rtol": tolerance, "atol": tolerance, "norm": _root_mean_square}
    return jax.tree.map_with_path(
        lambda path, leaf: given[path[-1].name] if leaf is unset else leaf, plan.solver
    )


def set_out(
    plan: Plan, solver: Any, system: System, member: Member, checked: bool = True
) -> tuple[RunState, Int[Array, ""]]:
    """The run at t = 0, and its status."""
    t, u = jnp.zeros_like(member.end), system.start(member.x0)
    memory = solver.init(TERM, t, t, u, system)
    known, tolerance, first, solved = jax.lax.stop_gradient((system, member.tolerance, u, memory))
    state = solved if isinstance(solver, Rosenbrock) else known.state(first)
    rate = (_averaged(known, t, t + 1) if plan.averaged else known).rate_at(t, state)
    resolved, factor = (
        known.resolves(first) if checked else jnp.array(True),
        t + plan.tableau.first_step,
    )
    h, status = start.first_step(
        rate, known.stress(state.slope), tolerance, factor, resolved, known.verdict
    )
    control = StepControl(
        h, jnp.int32(Verdict.ACCEPTED), jnp.int32(0), known.certificate(state).error
    )
    return RunState(t, u, control, memory, jnp.array(False), jnp.int32(0)), status.astype(jnp.int32)


def _within_feedback(plan: Plan, system: System, t: Scalar, state: State, h: Scalar) -> Scalar:
    """Only a step that forms the matrix of its commodities can take a negative diagonal."""
    law, formed = system.dynamics, state.slope.ndim > 1 and not plan.method.iterative
    if formed or law.reads_other_edges or not law.depends_on_state:
        return h
    system, t, state = jax.lax.stop_gradient((system, t, state))
    feedback = jax.jvp(
        lambda u: system.rate_at(t, state._replace(u=u)), [state.u], [jnp.ones_like(state.u)]
    )[1]
    return step_size.within_feedback(h, feedback, jnp.full_like(h, plan.tableau.gamma))


def attempt(
    solver: Any, controller: Controller, system: System, run: RunState, running: Bool[Array, ""]
) -> tuple[RunState, Step]:
    """Try one step. `system` must be the one `near` the run."""
    (t0, u, control, memory, jumped, doubt), plan = run, controller.plan
    if isinstance(solver, Rosenbrock):
        control = control._replace(h=_within_feedback(plan, system, t0, memory, control.h))
    t1, exact = controller.aim(t0, control.h), jnp.array(True)
    if plan.averaged:
        system = _averaged(system, t0, t1 - t0)
    if plan.carried:
        h = step_size.within_room(control.h, system.rate_at(t0, memory), u, system.scale)
        control, exact = control._replace(h=h), doubt >= SETTLE
        t1 = jnp.where(exact, t0, controller.aim(t0, h))
    t1 = jnp.where(running, t1, t0)
    made_jump = jumped if controller.breaks.size else False
    u1, error, dense, memory1, _ = solver.step(TERM, t0, t1, u, system, memory, made_jump)
    end = memory1 if isinstance(solver, Rosenbrock) else system.state(u1)
    control = controller.judge(system, control, (t0, t1), u, end, error, solver.error_order(TERM))
    kept = running & (control.last == Verdict.ACCEPTED)
    t, crossed = controller.onward(t1)
    t, u, memory, jumped = choose(kept, (t, u1, memory1, crossed), (t0, u, memory, jumped))
    run = RunState(t, u, choose(running, control, run.control), memory, jumped, doubt)
    return run, Step(t0, t1, kept, exact, end, dense)


def play_round(plan: Plan, step: Callable[[Any], tuple], state: Any) -> tuple:
    name = "carried" if plan.carried else plan.method.kind.name.lower()
    with jax.named_scope(f"round_{name}"):  # a profile shows it so
        return jax.lax.scan(lambda state, _: step(state), state, length=ROUND)


def at_limit(status: Any, run: RunState, end: Scalar, max_steps: int) -> Int[Array, ""]:
    most = jnp.int32(min(max_steps, 2**31 - 1))
    return ending.at_limit(status, run.control, run.t, end, run.doubt, most)
