"""The differential equation of one instance, in u = ln x."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from .. import precision
from ..batching.inputs import Member
from ..dynamics import Dynamics
from ..dynamics.nonlinear import Nonlinear, rate_of
from ..status import RUNNING, Status
from . import SOLVERS, Basis, Circuit, Mesh, Plain, independent_rows
from .certificate import Certificate, certify
from .choice import CircuitChoice, CircuitKind, spread_widely
from .commodities import Commodities, magnitude, scaled_by

Edges = Float[Array, " m"]


def upkeep_of(dynamics: Dynamics, c: Edges, u: Edges) -> Scalar:
    """L less the energy: cᵀx, unless the dynamics is nonlinear."""
    return jnp.sum(c * (dynamics.upkeep(u) if isinstance(dynamics, Nonlinear) else jnp.exp(u)))


class State(NamedTuple):
    """The energy system, solved at some u."""

    u: Edges
    grown: Edges  # e^u
    slope: Edges  # this and the potential may have an axis of commodities
    potential: Float[Array, " n"]


class System(eqx.Module):
    """du/dt = r(t, e^u, stress). Only `solve` takes the stress with a floor under x = e^u."""

    circuit: Circuit
    dynamics: Dynamics
    unit: Scalar  # the scale of the flow
    idle: Bool[Array, ""]  # b = 0
    verdict: Int[Array, ""]  # RUNNING, unless the input itself settles the status
    accuracy: Scalar | None  # of `implicit`, where that iterates
    kind: CircuitKind = eqx.field(static=True)
    directed: bool = eqx.field(static=True)

    def __init__(self, member: Member, method: CircuitChoice) -> None:
        self.dynamics, self.kind, self.directed = member.dynamics, method.kind, member.directed
        solver, c = SOLVERS[method.linear_solver], jax.lax.stop_gradient(member.c)
        rows = independent_rows(member.A, member.b, solver)
        floor, costs = jnp.zeros(1, c.dtype), jnp.tile(member.c, member.A.shape[-1] // member.m)
        circuit: Circuit = Plain(rows, costs, solver, floor)
        if method.kind in (CircuitKind.BASIS, CircuitKind.MESH):
            given = rows._replace(A=member.A, b=member.b, transform=None)
            circuit = (Basis if method.kind == CircuitKind.BASIS else Mesh)(given, costs)
        if member.commodities:
            circuit = Commodities(circuit, member.c, floor)
        slack = precision.current().thresholds.iteration_share
        self.accuracy = slack * member.tolerance if method.iterative else None

        # One solve at x = 1 gives a unit of flow, and a length: their product bounds the optimum
        # from below. No edge's floor costs more than its share of that.
        flow = magnitude(jax.lax.stop_gradient(circuit).solve(jnp.zeros_like(c))[1], len(c)) / c
        self.idle = ~rows.b.any()
        self.unit = jnp.where(self.idle, 1, jnp.max(flow))
        if method.kind == CircuitKind.FLOORED:
            share = jnp.where(self.idle, 1, jnp.sum(c * (flow / self.unit) ** 2) / c)
            # Flow leaks backwards through a one-way edge's floor, the more the cheaper the edge.
            leak = precision.current().thresholds.leak
            share = leak * jnp.minimum(share, 1 / share) if self.directed else jnp.minimum(share, 1)
            floor = jax.lax.stop_gradient(member.floor) * self.unit * share
            circuit = eqx.tree_at(lambda floored: floored.floor, circuit, floor)
        self.circuit = circuit

        valid = jnp.isfinite(jax.tree.leaves(member.A)[0]).all() & jnp.isfinite(member.b).all()
        for positive in jax.tree.leaves((c, member.x0)):
            valid &= jnp.all((positive > 0) & jnp.isfinite(positive))
        feasible = rows.consistent & (member.admissible > 0)
        verdict = jnp.where(valid, jnp.where(feasible, RUNNING, Status.INFEASIBLE), Status.INVALID)
        if method.kind == CircuitKind.FLOORED and method.fallback == CircuitKind.MESH:
            verdict = jnp.where((verdict == RUNNING) & spread_widely(c), Status.UNRESOLVED, verdict)
        self.verdict = verdict.astype(jnp.int32)

    @property
    def c(self) -> Edges:
        return self.circuit.c

    @property
    def floor(self) -> Float[Array, " #m"]:
        return getattr(self.circuit, "floor", jnp.zeros(1, self.c.dtype))

    @property
    def slight(self) -> Float[Array, " #m"]:
        """A capacity that step control counts as dead."""
        least = precision.current().thresholds.least_pivot * self.unit
        return self.floor if self.kind == CircuitKind.FLOORED else least

    def with_floor(self, floor: Edges) -> "System":
        if self.kind != CircuitKind.FLOORED:
            return self
        return eqx.tree_at(lambda system: system.circuit.floor, self, floor)

    def near(self, u: Edges) -> "System":
        """The same system, for states within one step of u."""
        return eqx.tree_at(lambda system: system.circuit, self, self.circuit.near(u))

    def resolves(self, u: Edges) -> Bool[Array, ""]:
        return jnp.array(True) if self.kind == CircuitKind.FLOORED else self.circuit.resolves(u)

    def refitted_floor(self, relative: Scalar, state: State) -> Edges:
        """The highest floor that the flow found so far leaves room for.

        The first floor rests on a guess of the optimum. Too low a floor leaves the dead edges'
        stresses to rounding noise, and too high a one lets flow leak backwards.
        """
        flow = self.capacity(state) * magnitude(state.slope, len(self.c))
        room = jnp.minimum(jnp.sum(self.c * flow) / self.c, len(flow) * jnp.max(flow))
        leak = jnp.maximum(-self.stress(state.slope), 1)
        return jnp.where(flow.any(), relative * room / leak, self.floor)

    def start(self, x0: Edges | None) -> Edges:
        return jnp.full_like(self.c, jnp.log(self.unit)) if x0 is None else jnp.log(x0)

    def state(self, u: Edges) -> State:
        potential, drop = self.circuit.solve(u)
        return State(u, jnp.exp(u), scaled_by(1 / self.c, drop), potential)

    def stress(self, slope: Edges) -> Edges:
        return slope if self.directed else magnitude(slope, len(self.c))

    def rate(self, t: Scalar, u: Edges, stress: Edges) -> Edges:
        return rate_of(self.dynamics, t, jnp.exp(u), u, stress)

    def rate_at(self, t: Scalar, state: State) -> Edges:
        return self.rate(t, state.u, self.stress(state.slope))

    def sense(self, slope: Edges) -> Edges:
        """∂λ/∂s, for one commodity."""
        return jnp.where(self.directed | (slope >= 0), 1, -1).astype(slope.dtype)

    def implicit(self, state: State, gain: Edges, rest: Edges) -> Callable[[Edges], Edges]:
        """v ↦ (diag(rest) - diag(gain) ∂λ/∂u)⁻¹ v, which is NaN unless that is definite.

        ∂s/∂u = -diag(1/c) Aᵀ M⁻¹ A diag(e^u s) has rank n. By the Woodbury identity, the inverse
        takes one more energy solve, with other conductances.
        """
        if isinstance(self.circuit, Commodities):
            return self.circuit.implicit(state.u, state.slope, gain, rest, self.accuracy)
        rest = jnp.where(rest > 0, rest, jnp.nan)
        gain = gain * self.sense(state.slope) / rest
        respond = self.circuit.shifted(state.u, gain * state.slope)
        return lambda v: v / rest - gain * respond(self.c * state.slope * v / rest) / self.c

    def capacity(self, state: State) -> Edges:
        # With b = 0 the optimum is x = 0, which a floor would put out of reach.
        return state.grown + jnp.where(self.idle, 0, self.floor)

    def energy(self, state: State) -> Scalar:
        """bᵀp. An exact circuit's drops are more accurate than the potentials at its nodes."""
        if self.kind in (CircuitKind.FLOORED, CircuitKind.PLAIN):
            return jnp.sum(self.circuit.rows.b * state.potential)
        return jnp.sum(scaled_by(self.c * state.grown, state.slope**2))

    def certificate(self, state: State) -> Certificate:
        x, rows = self.capacity(state), self.circuit.rows
        problem = rows.A, rows.b, self.c, self.directed
        flow, energy = scaled_by(x, state.slope), self.energy(state)
        return certify(*problem, x, flow, energy, state.slope, self.dynamics, state.u)

    def level(self, state: State) -> Scalar:
        """L."""
        return self.energy(state) + upkeep_of(self.dynamics, self.c, state.u)

    def lyapunov(self, t: Scalar, u: Edges) -> tuple[Scalar, Scalar]:
        """L, and by autodiff its derivative along the vector field."""

        def value(u: Edges) -> tuple[Scalar, State]:
            state = self.state(u)
            return self.level(state), state

        level, derivative, state = jax.linearize(value, u, has_aux=True)
        return level, derivative(self.rate_at(t, state))
