"""Users' own functions, held so that `jit`, `vmap` and `grad` see their parameters."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..precision import dtype
from . import jaxprs
from .capture import Program, capture


class UserFunction(eqx.Module):
    """A function of one instance. Its arrays, such as a network's weights, have no batch axes."""

    arrays: Any
    rest: Any = eqx.field(static=True)
    reads: tuple[bool, ...] | None = eqx.field(static=True, default=None)

    @classmethod
    def wrap(cls, function: Callable[..., Any]) -> "UserFunction":
        return cls(*eqx.partition(function, eqx.is_array))

    def __call__(self, *arguments: Array) -> Float[Array, "..."]:
        if isinstance(self.rest, Program):
            out = self.rest(self.arrays, *arguments)
        else:
            out = eqx.combine(self.arrays, self.rest)(*arguments)
        return jnp.asarray(out, dtype())

    def uses(self, argument: int) -> bool:
        return self.reads is None or self.reads[argument]

    def inspected(self, shapes: list[tuple[int, ...]], name: str) -> "UserFunction":
        """The function as it is now, checked, and with a note of the arguments that it reads."""
        examples = [jax.ShapeDtypeStruct(shape, dtype()) for shape in shapes]
        try:
            traced = jax.make_jaxpr(lambda *arguments: self(*arguments))(*examples)
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(
                f"The function {name} failed on arguments of shapes {shapes}. It is called on one "
                f"instance, and must use jax.numpy, with jnp.where for `if`. The cause: {error}"
            ) from error
        if traced.out_avals[0].shape not in ((), (1,), shapes[-1]):
            raise ValueError(
                f"The function {name} returned shape {traced.out_avals[0].shape}. It is called on "
                f"one instance, and must return a number or shape {shapes[-1]}."
            )
        jaxpr = traced.jaxpr
        read = set(jaxprs.variables([*jaxpr.outvars, *(v for e in jaxpr.eqns for v in e.invars)]))
        program, numbers = capture(traced)
        return UserFunction(numbers, program, tuple(v in read for v in jaxpr.invars))


def _nodes(tree: Any) -> list[eqx.Module]:
    """The modules that a dynamics is made of, itself included."""
    inside = jax.tree.leaves(tree, is_leaf=lambda n: n is not tree and isinstance(n, eqx.Module))
    below = [n for n in inside if isinstance(n, eqx.Module) and not isinstance(tree, UserFunction)]
    return [tree, *(node for child in below for node in _nodes(child))]


def has_subclass(dynamics: Any) -> bool:
    """Whether a dynamics, or its schedule or response, is of a class that the user wrote."""
    return any(not type(node).__module__.startswith(__package__) for node in _nodes(dynamics))


def is_users(dynamics: Any) -> bool:
    """Whether a law holds code of the user's, about which nothing is known beforehand."""
    return has_subclass(dynamics) or any(isinstance(n, UserFunction) for n in _nodes(dynamics))


def functions_read_time(dynamics: Any) -> bool:
    functions = [node for node in _nodes(dynamics) if isinstance(node, UserFunction)]
    return any(f.reads is None or (len(f.reads) > 1 and f.reads[0]) for f in functions)


def finite_or_zero(slope: Array) -> Array:
    """A law may lack a derivative at a point, as √t does at 0. A step then does without it."""
    return jnp.where(jnp.isfinite(slope), slope, 0)


class Restricted(eqx.Module):
    """A function of all m edges, as a function of the kept ones."""

    function: UserFunction
    kept: tuple[int, ...] = eqx.field(static=True)
    m: int = eqx.field(static=True)

    def __call__(self, *arguments: Array) -> Float[Array, " kept"]:
        kept = np.array(self.kept, int)
        whole = [jnp.zeros(self.m, a.dtype).at[kept].set(a) if a.ndim else a for a in arguments]
        return jnp.broadcast_to(self.function(*whole), (self.m,))[kept]
