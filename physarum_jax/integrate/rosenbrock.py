"""A Rosenbrock method for the Physarum dynamics, as a diffrax solver."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from ..decisions.crossing import interpolated
from ..decisions.step_size import turn_error
from ..dynamics.switches import Switches
from ..dynamics.user_functions import finite_or_zero, is_users
from ..energy.system import Edges, State, System
from . import jumps
from .tableau import RODAS4, Tableau, padded


class CubicInterpolation(diffrax.AbstractLocalInterpolation):
    t0: Scalar  # type: ignore[misc]
    t1: Scalar  # type: ignore[misc]
    y0: Edges
    y1: Edges
    curvature: Float[Array, "2 m"]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Edges:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        theta = (t0 - self.t0) / jnp.where(self.t1 > self.t0, self.t1 - self.t0, 1)
        return interpolated(theta, self.y0, self.y1, self.curvature[0], self.curvature[1])


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """Its `args` are a `System`, whose structure it uses in place of the term.

    Attributes:
        tableau: The method.
        for_derivatives: Whether to keep the steps' derivatives accurate too.
    """

    tableau: Tableau = eqx.field(static=True, default=RODAS4)
    for_derivatives: bool = eqx.field(static=True, default=False)

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., CubicInterpolation]] = CubicInterpolation

    def order(self, terms: Any) -> int:
        return self.tableau.order

    def init(self, terms: Any, t0: Any, t1: Any, y0: Edges, args: System) -> State:
        return args.state(y0)

    def func(self, terms: Any, t0: Any, y0: Edges, args: System) -> Edges:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Edges,
        args: System,
        solver_state: State,
        made_jump: Any,
    ) -> tuple[Edges, Edges, dict[str, Array], State, Any]:
        system, start, method, h = args.near(y0), solver_state, self.tableau, t1 - t0
        single = start.slope.ndim == 1

        def stress_of(slope: Edges) -> Edges:
            # Derivatives treat the sign of each slope as fixed through the step; see _turning.
            stress = system.stress(slope)
            return (
                _with_derivative_of(stress, system.sense(start.slope) * slope) if single else stress
            )

        stress = stress_of(start.slope)
        base, mends = (t0, start.u), self.for_derivatives and is_users(system.dynamics)
        if mends:
            base = _off_any_cusp(system, *base, stress, h)
        first, drift, gain, rest = linearized(system, *base, stress, method.gamma * h)
        invert = system.implicit(start, gain, rest)
        if system.dynamics.reads_other_edges and method.corrections:
            invert = _corrected(
                method.corrections,
                invert,
                lambda u: system.rate(base[0], u, stress),
                base[1],
                method.gamma * h,
            )

        stages = len(method.nodes)
        points = padded((*method.a[1:], method.weights), stages)
        rows = (padded(method.c, stages), method.drift, points, (*method.nodes[1:], 1))
        table = (np.arange(stages), *(np.asarray(row, y0.dtype) for row in rows))

        def solved(k: Array, r: Edges, index: Any, c: Any, d: Any) -> Array:
            return k.at[index].set(invert(method.gamma * (h * (r + d * h * drift) + _mix(c, k))))

        def stage(carry: tuple, row: tuple) -> tuple[tuple, None]:
            k, (point, node) = solved(*carry[:2], *row[:3]), row[3:]
            there = system.state(y0 + _mix(point, k))
            return (k, system.rate(t0 + node * h, there.u, stress_of(there.slope)), there), None

        k = jnp.zeros((stages, *y0.shape), y0.dtype)
        if not points[0].any():  # the second stage starts where the first did
            k, table = solved(k, first, *(row[0] for row in table[:3])), tuple(r[1:] for r in table)
        (k, _, end), _ = jax.lax.scan(stage, (k, first, start), table)
        weights = padded((method.weights, method.errors, *method.dense), stages).astype(y0.dtype)
        sums = _mix(weights, k)
        y1 = y0 + sums[0]
        error = sums[1]
        if self.for_derivatives and single and not system.directed:
            y1, end, speed = _turning(system, t1, h, y1, start, end)
            error = turn_error(*jax.lax.stop_gradient((error, start.slope, end.slope, speed, h)))
        if mends and (switches := Switches(system.dynamics, len(y0))):
            term, cost = jumps.across(switches, system, t0, t1, start, end)
            y1, error = y1 + term, jnp.abs(error) + cost
            end = system.state(y1)
        return (
            y1,
            error,
            {"y0": y0, "y1": y1, "curvature": sums[2:]},
            end,
            diffrax.RESULTS.successful,
        )


def _with_derivative_of(value: Array, other: Array) -> Array:
    return jax.lax.stop_gradient(value) + (other - jax.lax.stop_gradient(other))


def _mix(weights: Any, k: Float[Array, "stages m"]) -> Array:
    """Not a matrix product, which on a GPU would be a launch of its own."""
    return jnp.sum(weights[..., None] * k, axis=-2)


def linearized(
    system: System, t: Scalar, u: Edges, stress: Edges, scale: Scalar
) -> tuple[Edges, Edges, Edges, Edges]:
    """r, ∂r/∂t, scale·∂r/∂λ, and 1 - scale·∂r/∂u where that is a diagonal."""
    ones, dynamics = jnp.ones_like(stress), system.dynamics
    rate, drift = jax.jvp(lambda t: system.rate(t, u, stress), (t,), (jnp.ones_like(t),))
    gain = jax.jvp(lambda stress: system.rate(t, u, stress), (stress,), (ones,))[1]
    feedback = jnp.zeros_like(u)
    if dynamics.depends_on_state and not dynamics.reads_other_edges:
        feedback = jax.jvp(lambda u: system.rate(t, u, stress), (u,), (ones,))[1]
    if is_users(dynamics):
        drift, gain, feedback = map(finite_or_zero, (drift, gain, feedback))
    return rate, drift, scale * gain, 1 - scale * feedback


def _off_any_cusp(system: System, t: Scalar, u: Edges, stress: Edges, h: Scalar) -> tuple:
    """The same point, or one just beside it if the law has no derivative there."""
    known, *point = jax.lax.stop_gradient((system, t, u, stress))
    along = jnp.ones_like(t), jnp.linspace(1, 2, len(u), dtype=u.dtype), jnp.zeros_like(stress)
    cusp = ~jnp.isfinite(jax.jvp(known.rate, point, list(along))[1]).all()
    nudge = cusp * jnp.finfo(u.dtype).eps ** 0.5
    return t + nudge * jax.lax.stop_gradient(h), u + nudge * along[1]


def _corrected(passes: int, invert: Callable, rate: Callable, u: Edges, scale: Scalar) -> Callable:
    """Brings in the part of J that comes from rates which read other edges."""

    def corrected(v: Edges) -> Edges:
        def again(_: Any, k: Edges) -> Edges:
            return invert(v + scale * finite_or_zero(jax.jvp(rate, (u,), (k,))[1]))

        return jax.lax.fori_loop(0, passes + 1, again, jnp.zeros_like(v))

    return corrected


def _turning(
    system: System, t: Scalar, h: Scalar, u: Edges, start: State, end: State
) -> tuple[Edges, State, Edges]:
    """Leave the values alone, but mend their derivatives where a flow turned round in this step.

    The derivative of |s| jumps there, which would cost a gradient O(h). For a slope linear in time,
    the mean of |s| exceeds that of sign(s0)·s by s1² / |s1 - s0|, and that term is added here.
    What is left is O(h²). For that, step control is also given the speed of each edge.
    """
    turned = start.slope * end.slope < 0
    after = jnp.where(turned, jnp.abs(end.slope), 1)
    excess = after**2 / jnp.where(turned, jnp.abs(end.slope - start.slope), 1)
    rise = system.rate(t, end.u, after) - system.rate(t, end.u, jnp.zeros_like(after))
    term = jnp.where(turned, h * jax.lax.stop_gradient(rise / after) * excess, 0)
    nothing = term - jax.lax.stop_gradient(term)
    end = end._replace(u=end.u + nothing, grown=end.grown * (1 + nothing))
    return u + nothing, end, rise / after
