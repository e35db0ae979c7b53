"""The path of one member through its save times, and the Lyapunov function along it."""

import math
from typing import Any, Literal

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..batching.inputs import Member
from ..decisions import ending
from ..energy.system import System
from ..status import RUNNING
from .controller import Controller
from .plan import Outcome, Path, Plan
from .rosenbrock import Rosenbrock
from .stepping import ROUND, RunState, at_limit, attempt, play_round, set_out, solver_of

# Reverse mode keeps the state before this many rounds, and recomputes the rest.
_CHECKPOINTS = 64

Loop = Literal["lax", "checkpointed", "bounded"]


def trace(plan: Plan, member: Member, loop: Loop | None = None) -> Outcome:
    """Integrate through the save times.

    With a kind of `loop` the result is to be differentiated: it is then the Rosenbrock method that
    runs, and steps land on the save times, since derivatives within a step are less accurate.
    """
    system, landing = System(member, plan.method), loop is not None
    solver = Rosenbrock(for_derivatives=True) if landing else solver_of(plan, member.tolerance)
    start, status = set_out(plan, solver, system, member, checked=not landing)
    ts = jnp.where(status == RUNNING, member.save_times, 0)
    stops = jnp.append(jax.lax.stop_gradient(member.stops), ts if landing else ts[-1])
    breaks, limit = system.dynamics.breaks(), plan.max_steps + landing * len(ts)
    dtmax = jax.lax.stop_gradient(member.dtmax)
    controller = Controller(plan, member.tolerance, breaks, stops, dtmax, ts[:0], not landing)

    def running(run: RunState) -> Bool[Array, ""]:
        return at_limit(RUNNING, run, ts[-1], limit) == RUNNING

    def step(before: RunState) -> tuple[RunState, tuple]:
        run, taken = attempt(solver, controller, system.near(before.u), before, running(before))
        return run, (taken.t0, taken.t1, run.t, run.u if landing else taken.dense)

    def landed(state: tuple) -> tuple:
        # A row is written only once, so reverse mode need not keep the path. The last is a spare.
        run, rows, written = state
        run, (t0, _, reached, u) = play_round(plan, step, run)
        first, after = (jnp.sum(ts <= t[:, None], axis=1) for t in (t0, reached))
        row = jnp.where(after > first, first, len(ts))
        return run, rows.at[row].set(u), written.at[row].set(True)

    def interpolated(state: tuple) -> tuple:
        run, rows = state
        run, steps = play_round(plan, step, run)

        def at(t: Any, row: Array) -> Array:
            t0, t1, reached, dense = jax.tree.map(lambda a: a[jnp.argmax(steps[2] >= t)], steps)
            u = solver.interpolation_cls(t0=t0, t1=t1, **dense).evaluate(t)
            return jnp.where((t0 < t) & (t <= reached), u, row)

        return run, jax.vmap(at)(ts, rows)

    rows = jnp.zeros((len(ts) + landing, member.m), start.u.dtype)
    if loop is None:
        run, path = jax.lax.while_loop(lambda s: running(s[0]), interpolated, (start, rows))
    else:
        run, rows, written = eqxi.while_loop(
            lambda state: running(state[0]),
            landed,
            (start, rows, jnp.zeros(len(rows), bool)),
            max_steps=math.ceil(limit / ROUND),
            buffers=lambda state: state[1],
            kind=loop,
            checkpoints=_CHECKPOINTS,
        )
        path = rows[jax.lax.cummax(jnp.where(written[:-1], jnp.arange(len(ts)), 0))]
    u_at_end = run.u
    system, run = jax.lax.stop_gradient((system, run))
    t, rate = run.t, system.rate_at(run.t, system.state(run.u))
    path = jnp.where((ts <= 0)[:, None], start.u, path)
    path = jnp.where(((ts <= t) & (status == RUNNING))[:, None], path, jnp.nan)
    if landing:  # if this pass stops short, its derivative must not pass for a zero
        path += jnp.where(ts <= t, 0, jnp.nan)[:, None] * u_at_end
    status = at_limit(ending.at_goal(status, t >= ts[-1], jnp.array(False)), run, ts[-1], limit)
    status = ending.cause_of_stall(status, run.control, rate)
    return Outcome(t, run.control.tried, status, jnp.zeros_like(t), Path(path))


def lyapunov_along(plan: Plan, member: Member, u: Float[Array, "k m"]) -> Float[Array, "k 2"]:
    """L and dL/dt at each save."""
    system = System(member, plan.method)
    return jax.vmap(lambda t, u: jnp.stack(system.lyapunov(t, u)))(member.save_times, u)
