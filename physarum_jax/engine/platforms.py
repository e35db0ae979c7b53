"""One computation with several programs: for a CPU, for a CUDA device, and for any other.

`lax.platform_dependent` would trace them all, and tracing diffrax takes seconds. This primitive
traces only the one that is lowered. It has no derivative. Inside `shard_map` it also hides from the
programs which values differ between devices, so that their loops need not declare that.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from ..batching import meshes


@dataclasses.dataclass(frozen=True, eq=False)
class _Programs:
    cpu: Callable[..., list[Array]]
    other: Callable[..., list[Array]]
    cuda: Callable[..., list[Array]]
    results: list[Any]  # their shapes


def on_platform(
    cpu: Callable[..., Any],
    other: Callable[..., Any],
    *arguments: Any,
    cuda: Callable[..., Any] | None = None,
) -> Any:
    """All take the arguments, which are trees of arrays, and close over no traced value."""
    leaves, structure = jax.tree.flatten(arguments)
    results, tree = jax.tree.flatten(
        jax.eval_shape(cpu, *jax.tree.map(meshes.plain_type, arguments))
    )

    def flat(function: Callable[..., Any]) -> Callable[..., list[Array]]:
        def program(*leaves: Array) -> list[Array]:
            out = jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves)))
            return [array.astype(like.dtype) for array, like in zip(out, results, strict=True)]

        return program

    return jax.tree.unflatten(
        tree,
        _primitive.bind(
            *meshes.alike(leaves),
            programs=_Programs(flat(cpu), flat(other), flat(cuda or other), results),
        ),
    )


def on_each_device(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, in a form that `shard_map` takes whatever loops it holds."""
    if not meshes.varying_axes(arguments):
        return function(*arguments)
    return on_platform(function, function, *arguments)


def _batch(arrays: Sequence[Array], axes: Sequence[int | None], programs: _Programs) -> tuple:
    size = next(a.shape[axis] for a, axis in zip(arrays, axes, strict=True) if axis is not None)
    every = programs.cpu, programs.other, programs.cuda
    cpu, other, cuda = (jax.vmap(program, tuple(axes)) for program in every)
    results = [jax.ShapeDtypeStruct((size, *one.shape), one.dtype) for one in programs.results]
    return _primitive.bind(*arrays, programs=_Programs(cpu, other, cuda, results)), [0] * len(
        results
    )


_primitive = Primitive("physarum_on_platform")
_primitive.multiple_results = True
_primitive.def_impl(
    lambda *arrays, programs: jax.jit(lambda *a: _primitive.bind(*a, programs=programs))(*arrays)
)
_primitive.def_abstract_eval(
    lambda *types, programs: [meshes.result_type(r.shape, r.dtype, types) for r in programs.results]
)
mlir.register_lowering(_primitive, meshes.lowering(lambda *a, programs: programs.other(*a)))
mlir.register_lowering(
    _primitive, meshes.lowering(lambda *a, programs: programs.cpu(*a)), platform="cpu"
)
mlir.register_lowering(
    _primitive, meshes.lowering(lambda *a, programs: programs.cuda(*a)), platform="cuda"
)
batching.primitive_batchers[_primitive] = _batch
