"""The differential equation of one instance, in u = ln x."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from . import precision
from .certificate import Certificate, certify
from .dynamics import Dynamics
from .energy import EnergyMatrix, EnergySolver, Rows, independent_rows
from .member import Member
from .sparse import transpose_times
from .status import RUNNING, Status

Edges = Float[Array, " m"]


class State(NamedTuple):
    """The energy system, solved at some u."""

    grown: Edges  # e^u
    slope: Edges
    potential: Float[Array, " n"]


class System(eqx.Module):
    """du/dt = r(t, e^u, stress), with the stress taken at the capacities x = e^u + floor.

    Without the floor the energy matrix turns singular at a degenerate optimum.
    """

    rows: Rows
    c: Edges
    dynamics: Dynamics
    floor: Edges
    unit: Scalar  # the scale of the flow
    idle: Bool[Array, ""]  # b = 0
    verdict: Int[Array, ""]  # RUNNING, unless the input itself settles the status
    solver: EnergySolver
    directed: bool = eqx.field(static=True)

    def __init__(self, member: Member, solver: EnergySolver) -> None:
        self.rows = independent_rows(member.A, member.b, solver)
        self.c, self.dynamics = member.c, member.dynamics
        self.solver, self.directed = solver, member.directed

        # One solve at x = 1 gives a unit of flow, and a length: their product bounds the optimum
        # from below. No edge's floor costs more than its share of that.
        rows, c = jax.lax.stop_gradient((self.rows, self.c))
        potential = solver.inverse(EnergyMatrix(rows.A, 1 / c, rows.ground))(rows.b)
        self.idle = ~rows.b.any()
        self.unit = jnp.where(
            self.idle, 1, jnp.max(jnp.abs(transpose_times(rows.A, potential) / c))
        )
        share = jnp.where(self.idle, 1, jnp.sum(rows.b * potential) / self.unit**2 / c)
        # Flow leaks backwards through a one-way edge's floor, the more the cheaper the edge.
        leak = precision.current().thresholds.leak
        share = leak * jnp.minimum(share, 1 / share) if self.directed else jnp.minimum(share, 1)
        self.floor = jax.lax.stop_gradient(member.floor) * self.unit * share

        valid = jnp.isfinite(jax.tree.leaves(member.A)[0]).all() & jnp.isfinite(member.b).all()
        for positive in jax.tree.leaves((c, member.x0)):
            valid &= jnp.all((positive > 0) & jnp.isfinite(positive))
        feasible = rows.consistent & (member.admissible > 0)
        verdict = jnp.where(valid, jnp.where(feasible, RUNNING, Status.INFEASIBLE), Status.INVALID)
        self.verdict = verdict.astype(jnp.int32)

    def with_floor(self, floor: Edges) -> "System":
        return eqx.tree_at(lambda system: system.floor, self, floor)

    def refitted_floor(self, relative: Scalar, u: Edges) -> Edges:
        """The highest floor that the flow found so far leaves room for.

        The first floor rests on a guess of the optimum. Too low a floor leaves the dead edges'
        stresses to rounding noise, and too high a one lets flow leak backwards.
        """
        state = self.state(u)
        flow = jnp.abs(self.capacity(state) * state.slope)
        room = jnp.minimum(jnp.sum(self.c * flow) / self.c, len(flow) * jnp.max(flow))
        leak = jnp.maximum(-self.stress(state.slope), 1)
        return jnp.where(flow.any(), relative * room / leak, self.floor)

    def start(self, x0: Edges | None) -> Edges:
        return jnp.full_like(self.c, jnp.log(self.unit)) if x0 is None else jnp.log(x0)

    def inverse(self, x: Edges) -> Callable[[Array], Array]:
        """Solves the energy system for the conductances x/c."""
        return self.solver.inverse(EnergyMatrix(self.rows.A, x / self.c, self.rows.ground))

    def slope(self, potential: Float[Array, " n"]) -> Edges:
        return transpose_times(self.rows.A, potential) / self.c

    def state(self, u: Edges) -> State:
        grown = jnp.exp(u)
        potential = self.inverse(grown + self.floor)(self.rows.b)
        return State(grown, self.slope(potential), potential)

    def stress(self, slope: Edges) -> Edges:
        return slope if self.directed else jnp.abs(slope)

    def rate(self, t: Scalar, grown: Edges, stress: Edges) -> Edges:
        # The dynamics sees x without the floor, or a = 1/x would be cut off before it is fatal.
        x = jnp.maximum(grown, jnp.finfo(grown.dtype).tiny ** 0.5)
        return jnp.broadcast_to(self.dynamics.growth_rate(t, x, stress), stress.shape)

    def rate_at(self, t: Scalar, state: State) -> Edges:
        return self.rate(t, state.grown, self.stress(state.slope))

    def capacity(self, state: State) -> Edges:
        # With b = 0 the optimum is x = 0, which a floor would put out of reach.
        return state.grown + jnp.where(self.idle, 0, self.floor)

    def certificate(self, state: State) -> Certificate:
        x = self.capacity(state)
        problem = self.rows.A, self.rows.b, self.c, self.directed
        return certify(*problem, x, x * state.slope, state.potential, state.slope)

    def lyapunov(self, t: Scalar, x: Edges, lift: Edges) -> tuple[Scalar, Scalar]:
        """L = bᵀp + cᵀx at x + lift, and by autodiff its derivative along the vector field."""

        def value(x: Edges) -> tuple[Scalar, Edges]:
            potential = self.inverse(x + lift)(self.rows.b)
            cost = jnp.sum(self.c * (x + jnp.where(self.idle, 0, lift)))
            return jnp.sum(self.rows.b * potential) + cost, self.slope(potential)

        level, derivative, slope = jax.linearize(value, x, has_aux=True)
        return level, derivative(x * self.rate(t, x, self.stress(slope)))
