"""The differential equation of one instance, in u = ln x."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from .. import precision
from ..batching.inputs import Member
from ..decisions import floor as floors
from ..decisions import lyapunov, start, step_size
from ..dynamics import Dynamics
from ..dynamics.nonlinear import rate_of
from ..status import RUNNING, Status
from . import SOLVERS, Basis, Circuit, Mesh, Plain, independent_rows
from .certificate import Certificate, certify
from .choice import CircuitChoice, CircuitKind
from .circuit import Edges
from .commodities import Commodities, magnitude, scaled_by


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
    scale: start.Scale
    idle: Bool[Array, ""]  # b = 0
    verdict: Int[Array, ""]  # RUNNING, unless the input itself settles the status
    accuracy: Scalar | None  # of `implicit`, where that iterates
    first_flow: Edges | None  # at x = 1, where the start depends on it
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

        flow = magnitude(jax.lax.stop_gradient(circuit).solve(jnp.zeros_like(c))[1], len(c)) / c
        self.idle, self.first_flow = ~rows.b.any(), flow if method.carried else None
        self.scale = start.scale_of(flow, self.idle)
        if method.kind == CircuitKind.FLOORED:
            relative = jax.lax.stop_gradient(member.floor)
            floor = floors.first_floor(c, flow, self.scale.unit, relative, self.idle, self.directed)
            circuit = eqx.tree_at(lambda floored: floored.floor, circuit, floor)
        self.circuit = circuit

        finite = jnp.isfinite(jax.tree.leaves(member.A)[0]).all() & jnp.isfinite(member.b).all()
        feasible = rows.consistent & (member.admissible > 0)
        verdict = start.admission(c, c if member.x0 is None else member.x0, finite, feasible)
        if method.kind == CircuitKind.FLOORED and method.fallback == CircuitKind.MESH:
            too_wide = (verdict == RUNNING) & floors.spread_widely(c)
            verdict = jnp.where(too_wide, Status.UNRESOLVED, verdict)
        self.verdict = verdict.astype(jnp.int32)

    @property
    def c(self) -> Edges:
        return self.circuit.c

    @property
    def floor(self) -> Float[Array, " #m"]:
        return getattr(self.circuit, "floor", jnp.zeros(1, self.c.dtype))

    def with_floor(self, floor: Edges) -> "System":
        if self.kind != CircuitKind.FLOORED:
            return self
        return eqx.tree_at(lambda system: system.circuit.floor, self, floor)

    def near(self, u: Edges) -> "System":
        """The same system, for states within one step of u."""
        return eqx.tree_at(lambda system: system.circuit, self, self.circuit.near(u))

    def resolves(self, u: Edges) -> Bool[Array, ""]:
        return jnp.array(True) if self.kind == CircuitKind.FLOORED else self.circuit.resolves(u)

    def start(self, x0: Edges | None) -> Edges:
        given, flow = (self.c if v is None else v for v in (x0, self.first_flow))
        return start.first_state(
            given, flow, self.scale, x0 is not None, self.first_flow is not None
        )

    def state(self, u: Edges) -> State:
        potential, drop = self.circuit.solve(u)
        return State(u, jnp.exp(u), scaled_by(1 / self.c, drop), potential)

    def stress(self, slope: Edges) -> Edges:
        return slope if self.directed else magnitude(slope, len(self.c))

    def rate(self, t: Scalar, u: Edges, stress: Edges) -> Edges:
        return rate_of(self.dynamics, t, jnp.exp(u), u, stress)

    def rate_at(self, t: Scalar, state: State) -> Edges:
        return self.rate(t, state.u, self.stress(state.slope))

    def sense(self, slope: Edges, carried: bool = False) -> Edges:
        """∂λ/∂s, for one commodity."""
        return step_size.sense(slope, self.directed, carried)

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
        return floors.capacity(state.grown, self.floor, self.idle)

    def energy(self, state: State) -> Scalar:
        """bᵀp. Only that form holds under a floor, or with carried potentials."""
        if self.kind in (CircuitKind.FLOORED, CircuitKind.PLAIN):
            return jnp.sum(self.circuit.rows.b * state.potential)
        return lyapunov.energy_of(self.c, state.grown, self.edge_slope(state))

    def edge_slope(self, state: State) -> Edges:
        """The slope, or with commodities its norm over them."""
        return state.slope if state.slope.ndim == 1 else self.stress(state.slope)

    def certificate(self, state: State) -> Certificate:
        x, rows = self.capacity(state), self.circuit.rows
        problem = rows.A, rows.b, self.c, self.directed
        flow, energy = scaled_by(x, state.slope), self.energy(state)
        return certify(*problem, x, flow, energy, state.slope, self.dynamics, state.u)

    def level(self, state: State) -> Scalar:
        """L."""
        return lyapunov.level(self.dynamics, self.c, state.u, state.grown, self.edge_slope(state))

    def lyapunov(self, t: Scalar, u: Edges) -> tuple[Scalar, Scalar]:
        """L, and by autodiff its derivative along the vector field."""

        def value(u: Edges) -> tuple[Scalar, State]:
            state = self.state(u)
            return self.level(state), state

        level, derivative, state = jax.linearize(value, u, has_aux=True)
        return level, derivative(self.rate_at(t, state))
