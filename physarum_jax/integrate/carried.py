"""A step for `solve` that carries the potentials along, and so needs one factorization.

The dynamics is a differential-algebraic system: du/dt = r(s), with s = Aᵀp / c and A(x·s) = b. A
Rosenbrock method for that form never solves for p. Each stage corrects it, with the matrix that
the step must factor anyway. A step of length zero leaves p exact: it settles the state.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp

from ..energy import Plain
from ..energy.system import Edges, State, System
from ..problems.sparse import transpose_times
from .rosenbrock import Rosenbrock, linearized
from .tableau import ROS2


class Carried(Rosenbrock):
    """The two stages of ROS2, on a floored circuit."""

    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Edges,
        args: System,
        solver_state: State,
        made_jump: Any,
    ) -> tuple[Edges, Edges, dict[str, Any], State, Any]:
        system, start, circuit, h = args, solver_state, args.circuit, t1 - t0
        assert isinstance(circuit, Plain)
        scale, (reach,), (memory,) = ROS2.gamma * h, ROS2.a[1], ROS2.c[1]

        def slopes(potential: Any) -> Edges:
            return transpose_times(circuit.rows.A, potential) / system.c

        # In settling, the slopes come from the potentials again, so no rounding is carried on.
        start = start._replace(slope=jnp.where(h == 0, slopes(start.potential), start.slope))
        rate, _, gain, rest = linearized(system, t0, y0, system.stress(start.slope), scale)
        rest = jnp.where(rest > 0, rest, jnp.nan)
        gain = gain * system.sense(start.slope, carried=True) / rest
        correct = circuit.correcting(y0, gain * start.slope, h == 0)

        def change(at: State, v: Edges) -> Any:
            return correct((at.grown + system.floor) * at.slope + start.grown * start.slope * v)

        v = scale * rate / rest
        dp = change(start, v)
        ds = slopes(dp)
        first = v + gain * ds
        u = y0 + reach * first
        middle = State(u, jnp.exp(u), start.slope + reach * ds, start.potential + reach * dp)

        v = (scale * system.rate_at(t1, middle) + ROS2.gamma * memory * first) / rest
        early, late = ROS2.weights
        later = change(middle, v)
        ds_later = slopes(later)
        second = v + gain * ds_later
        potential = start.potential + early * dp + late * later
        u = y0 + early * first + late * second
        error = ROS2.errors[0] * first + ROS2.errors[1] * second
        end = State(u, jnp.exp(u), start.slope + early * ds + late * ds_later, potential)
        return u, error, {"y0": y0, "y1": u}, end, diffrax.RESULTS.successful
