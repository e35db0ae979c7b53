"""What a law of the user's own computes at this moment."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.interpreters.partial_eval import dce_jaxpr

from ..precision import dtype
from . import jaxprs, responses, schedules
from .growth import Dynamics
from .nonlinear import Nonlinear, rate_of


class Snapshot(NamedTuple):
    """`jit` is given this, so that it compiles anew once a method reads another value."""

    digest: bytes
    timed: bool  # whether the growth rate reads t


def snapshot_of(like: Dynamics, m: int) -> Snapshot:
    """`like` holds the shapes and types of one instance's parameters."""

    def methods(dynamics: Dynamics, t: Any, h: Any, u: Any, stress: Any) -> list[Any]:
        laws = dynamics, dynamics.averaged(t, h)
        found = [rate_of(law, t, jnp.exp(u), u, stress) for law in laws] + [dynamics.breaks()]
        if isinstance(dynamics, Nonlinear):
            found += [dynamics.resting(u, stress), dynamics.upkeep(u), *dynamics.cost()]
        return found

    state = (jax.ShapeDtypeStruct(shape, dtype()) for shape in ((), (), (m,), (m,)))
    traced = jax.make_jaxpr(methods)(like, *state)
    _, used = dce_jaxpr(traced.jaxpr, [k == 0 for k in range(len(traced.out_avals))])
    return Snapshot(jaxprs.digest(traced), used[-4])


def with_captured_functions(tree: Any, m: int) -> Any:
    """With each function in a law checked, and the values that it closes over among the leaves."""

    def captured(node: Any) -> Any:
        if isinstance(node, schedules.Function):
            return schedules.Function(node.function.inspected([(), (m,)], "a(t, x)"), node.jumps)
        if isinstance(node, responses.Function):
            shapes: list[tuple[int, ...]] = [(), (m,), (m,)] if node.varies else [(m,)]
            name = "g(t, x, y)" if node.varies else "g(y)"
            return responses.Function(node.function.inspected(shapes, name), node.varies)
        return node

    kinds = schedules.Function | responses.Function
    return jax.tree.map(captured, tree, is_leaf=lambda node: isinstance(node, kinds))
