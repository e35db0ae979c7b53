"""A linear map given by two programs: one applies it, the other its transpose.

`jax.custom_vjp` rules out forward mode, and `jax.custom_jvp` cannot transpose an adaptive loop or
the kernel. This primitive allows both modes, and traces a program only if its result is needed.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ..batching import meshes

Arrays = Sequence[Array]
Axes = list[int | None]
Program = Callable[[Arrays, Arrays], Arrays]  # (point, vector) -> vector


@dataclasses.dataclass(frozen=True, eq=False)
class LinearMap:
    """A map that is linear in a vector, and depends on a point in any way.

    Attributes:
        forward: Applies the map.
        backward: Applies its transpose.
        inputs: The shapes of the vector.
        outputs: The shapes of the result.
        slopes: For the map and for its transpose, given which arrays of the point move: the
            derivative in those, as a map whose point is this one's point and vector.
    """

    forward: Program
    backward: Program
    inputs: tuple[tuple[int, ...], ...]
    outputs: tuple[tuple[int, ...], ...]
    slopes: tuple[Callable[[list[bool]], "LinearMap | None"], ...] | None = None

    def __call__(self, point: Arrays, vector: Arrays) -> list[Array]:
        return _primitive.bind(*meshes.alike([*point, *vector]), operator=self)

    def transposed(self) -> "LinearMap":
        slopes = self.slopes and self.slopes[::-1]
        return LinearMap(self.backward, self.forward, self.outputs, self.inputs, slopes)

    def batched(self, size: int, point_axes: Axes, vector_axes: Axes) -> "LinearMap":
        """For a point and a vector that are batched along these axes. Results lead with theirs."""

        def forward(point: Arrays, vector: Arrays) -> Arrays:
            return jax.vmap(self.forward, (point_axes, vector_axes), axis_size=size)(
                list(point), list(vector)
            )

        def backward(point: Arrays, vector: Arrays) -> Arrays:
            pulled = jax.vmap(self.backward, (point_axes, 0))(list(point), list(vector))
            # What the members share gets the sum of their cotangents.
            pairs = zip(pulled, vector_axes, strict=True)
            return [
                v.sum(axis=0) if axis is None else jnp.moveaxis(v, 0, axis) for v, axis in pairs
            ]

        def lifted(slope: Callable, count: int) -> Callable:
            """Only a map whose own vector leads with the batch axis is differentiated."""

            def batched_slope(moving: list[bool]) -> LinearMap | None:
                inner = slope(moving)
                moved = [axis for axis, moves in zip(point_axes, moving, strict=True) if moves]
                return inner and inner.batched(size, point_axes + [0] * count, moved)

            return batched_slope

        slopes = self.slopes and tuple(
            map(lifted, self.slopes, (len(self.inputs), len(self.outputs)))
        )
        inputs = tuple(
            shape if axis is None else (*shape[:axis], size, *shape[axis:])
            for shape, axis in zip(self.inputs, vector_axes, strict=True)
        )
        outputs = tuple((size, *shape) for shape in self.outputs)
        return LinearMap(forward, backward, inputs, outputs, slopes)

    def split(self, arrays: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        count = len(arrays) - len(self.inputs)
        return list(arrays[:count]), list(arrays[count:])


def _apply(*arrays: Array, operator: LinearMap) -> list[Array]:
    return list(operator.forward(*operator.split(arrays)))


def _shapes(*avals: Any, operator: LinearMap) -> list[Any]:
    return [meshes.result_type(shape, avals[-1].dtype, avals) for shape in operator.outputs]


def _transpose(cotangents: list[Any], *arrays: Any, operator: LinearMap) -> list[Any]:
    point, vector = operator.split(arrays)
    if all(isinstance(cotangent, ad.Zero) for cotangent in cotangents):
        return [None] * len(arrays)
    pulled = operator.transposed()(point, [ad.instantiate_zeros(c) for c in cotangents])
    wanted = [p if ad.is_undefined_primal(v) else None for p, v in zip(pulled, vector, strict=True)]
    return [None] * len(point) + wanted


def _batch(arrays: Sequence[Array], axes: Sequence[int | None], operator: LinearMap) -> tuple:
    size = next(a.shape[axis] for a, axis in zip(arrays, axes, strict=True) if axis is not None)
    (point, vector), (point_axes, vector_axes) = operator.split(arrays), operator.split(axes)
    vector = [batching.bdim_at_front(v, a, size) for v, a in zip(vector, vector_axes, strict=True)]
    out = operator.batched(size, point_axes, [0] * len(vector))(point, vector)
    return out, [0] * len(out)


def _jvp(arrays: Sequence[Array], tangents: Sequence[Any], operator: LinearMap) -> tuple:
    (point, vector), (d_point, d_vector) = operator.split(arrays), operator.split(tangents)
    out, terms = operator(point, vector), []
    if not all(isinstance(d, ad.Zero) for d in d_vector):
        terms.append(operator(point, [ad.instantiate_zeros(d) for d in d_vector]))
    moving = [not isinstance(d, ad.Zero) for d in d_point]
    if any(moving):
        if operator.slopes is None:
            raise NotImplementedError("physarum-jax gives derivatives up to the second order.")
        if (slope := operator.slopes[0](moving)) is not None:
            moved = [d for d, moves in zip(d_point, moving, strict=True) if moves]
            terms.append(slope(arrays, moved))
    terms = terms or [[jnp.zeros_like(o) for o in out]]
    return out, [sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True)]


_primitive = Primitive("physarum_derivative")
_primitive.multiple_results = True
_primitive.def_impl(
    lambda *arrays, operator: jax.jit(lambda *a: _apply(*a, operator=operator))(*arrays)
)
_primitive.def_abstract_eval(_shapes)
mlir.register_lowering(_primitive, meshes.lowering(_apply))
ad.primitive_transposes[_primitive] = _transpose
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _batch
