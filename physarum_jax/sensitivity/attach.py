"""Gives a value that was computed without derivatives those of a function that defines it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool

from ..batching import meshes
from ..engine.platforms import on_platform
from .linear import Arrays, LinearMap

# How a function is about to be differentiated.
Mode = Literal["forward", "reverse", "forward over reverse"]


class Rule(NamedTuple):
    """How to differentiate one member's value. `known` is whatever the integration found.

    Attributes:
        function: (inputs, known, mode) ↦ a value with the right first and second derivatives.
        pull_back: Optionally, a faster (inputs, known, cotangent, wanted) ↦ the inputs' cotangent.
            `wanted` is like the inputs, and says which of their arrays move.
        in_kernel: Whether `pull_back` serves a CPU only.
        covers: Given the inputs and `wanted`, whether `pull_back` is right for those.
    """

    function: Callable[[Any, Any, Mode], Array]
    pull_back: Callable[[Any, Any, Array, Any], Any] | None = None
    in_kernel: bool = False
    covers: Callable[[Any, Any], bool] = lambda inputs, wanted: True


def attach(rule: Rule, inputs: Any, known: Any, value: Array, failed: Bool[Array, ""]) -> Array:
    """`value`, differentiable in `inputs`.

    A failed member's derivative is NaN, so it cannot pass for a real one. It is zero along a zero
    direction, so a loss that leaves that member out is not spoilt by it.
    """
    leaves, structure = jax.tree.flatten((inputs, jax.lax.stop_gradient(known), failed))

    @jax.custom_jvp
    def attached(value: Array, *leaves: Array) -> Array:
        return value

    @functools.partial(attached.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        value, *point = primals
        moving = [not isinstance(t, SymbolicZero) and t.dtype.kind == "f" for t in tangents[1:]]
        if not any(moving):
            return value, jnp.zeros_like(value)
        derivative = _Derivatives(rule, structure, [p.shape for p in point], moving, value.shape)
        return attached(*primals), derivative.first()(point, _chosen(tangents[1:], moving))[0]

    return attached(*meshes.alike([jax.lax.stop_gradient(value), *leaves]))


def _chosen(items: Sequence[Any], mask: Sequence[bool]) -> list[Any]:
    return [item for item, wanted in zip(items, mask, strict=True) if wanted]


def _replaced(items: Sequence[Any], mask: Sequence[bool], new: Sequence[Any]) -> list[Any]:
    fresh = iter(new)
    return [next(fresh) if wanted else item for item, wanted in zip(items, mask, strict=True)]


def _guarded(failed: Array, results: Arrays, *vectors: Arrays) -> list[Array]:
    asked = jnp.array([jnp.array([jnp.any(v != 0) for v in vector]).any() for vector in vectors])
    return [jnp.where(failed, jnp.where(asked.all(), jnp.nan, 0), r) for r in results]


class _Derivatives:
    """The first and second derivatives of a rule, as linear maps over flat lists of arrays."""

    def __init__(
        self, rule: Rule, structure: Any, shapes: list, moving: list[bool], output: tuple[int, ...]
    ) -> None:
        self.rule, self.structure, self.shapes, self.moving = rule, structure, shapes, moving
        self.inputs, self.outputs = tuple(_chosen(shapes, moving)), (output,)

    def _restricted(self, point: Arrays, mask: list[bool], mode: Mode) -> Callable:
        def function(*moved: Array) -> list[Array]:
            inputs, known, _ = self.structure.unflatten(_replaced(point, mask, moved))
            return [self.rule.function(inputs, known, mode)]

        return function

    def _push(self, point: Arrays, mask: list[bool], vector: Arrays) -> list[Array]:
        return jax.jvp(
            self._restricted(point, mask, "forward"), _chosen(point, mask), list(vector)
        )[1]

    def _pull(
        self, point: Arrays, mask: list[bool], vector: Arrays, mode: Mode = "forward over reverse"
    ) -> list[Array]:
        _, pull = jax.vjp(self._restricted(point, mask, mode), *_chosen(point, mask))
        return list(pull(list(vector)))

    def first(self) -> LinearMap:
        def forward(point: Arrays, vector: Arrays) -> list[Array]:
            self.rule.covers(*unpacked(point)[::2])  # for its warnings
            return _guarded(point[-1], self._push(point, self.moving, vector), vector)

        def slow(point: Arrays, vector: Arrays) -> list[Array]:
            return self._pull(point, self.moving, vector, "reverse")

        def unpacked(point: Arrays) -> tuple[Any, Any, Any]:
            inputs, known, _ = self.structure.unflatten(point)
            structure: Any = jax.tree.structure(inputs)
            return inputs, known, structure.unflatten(self.moving[: structure.num_leaves])

        def quick(point: Arrays, vector: Arrays) -> list[Array]:
            assert self.rule.pull_back is not None
            inputs, known, wanted = unpacked(point)
            pulled = self.rule.pull_back(inputs, known, vector[0], wanted)
            return _chosen(jax.tree.leaves(pulled), jax.tree.leaves(wanted))

        def backward(point: Arrays, vector: Arrays) -> list[Array]:
            if not (self.rule.covers(*unpacked(point)[::2]) and self.rule.pull_back):
                return _guarded(point[-1], slow(point, vector), vector)
            if self.rule.in_kernel:
                return _guarded(point[-1], on_platform(quick, slow, point, vector), vector)
            return _guarded(point[-1], quick(point, vector), vector)

        slopes = self._slope_of_push, self._slope_of_pull
        return LinearMap(forward, backward, self.inputs, self.outputs, slopes)

    def _along(self, inner: Callable, point: Arrays, mask: list[bool], direction: Arrays) -> Arrays:
        """The derivative of `inner(point)` as the arrays in `mask` move."""
        moved = _chosen(point, mask)
        return jax.jvp(lambda *m: inner(_replaced(point, mask, m)), moved, list(direction))[1]

    # Second derivatives are symmetric, so each transpose is again a forward pass over a pull-back.
    def _slope_of_push(self, mask: list[bool]) -> LinearMap:
        count = len(self.shapes)

        def forward(arrays: Arrays, u: Arrays) -> list[Array]:
            point, v = arrays[:count], arrays[count:]
            out = self._along(lambda p: self._push(p, self.moving, v), point, mask, u)
            return _guarded(point[-1], out, u, v)

        def backward(arrays: Arrays, w: Arrays) -> list[Array]:
            point, v = arrays[:count], arrays[count:]
            out = self._along(lambda p: self._pull(p, mask, w), point, self.moving, v)
            return _guarded(point[-1], out, v, w)

        return LinearMap(forward, backward, tuple(_chosen(self.shapes, mask)), self.outputs)

    def _slope_of_pull(self, mask: list[bool]) -> LinearMap:
        count = len(self.shapes)

        def hessian_product(source: list[bool], image: list[bool]) -> Callable:
            def program(arrays: Arrays, u: Arrays) -> list[Array]:
                point, w = arrays[:count], arrays[count:]
                out = self._along(lambda p: self._pull(p, image, w), point, source, u)
                return _guarded(point[-1], out, u, w)

            return program

        programs = hessian_product(mask, self.moving), hessian_product(self.moving, mask)
        return LinearMap(*programs, tuple(_chosen(self.shapes, mask)), self.inputs)
