"""Arrays that lie on a mesh of devices: inside `shard_map`, or placed with `jax.make_mesh`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.interpreters import mlir
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

from ..dynamics.snapshot import with_captured_functions
from ..precision import inside_jit, is_traced
from ..problems.problem import Problem

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _varying(kind: Any) -> frozenset:
    return (
        getattr(getattr(kind, "manual_axis_type", None), "varying", getattr(kind, "vma", ()))
        or frozenset()
    )


def varying_axes(tree: Any) -> frozenset:
    """The axes of a `shard_map` along which some leaf differs between devices."""
    traced = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return frozenset().union(*(_varying(jax.typeof(leaf)) for leaf in traced))


def alike(arrays: Sequence[Array]) -> list[Array]:
    """All declared to vary. The gradient in one that the devices share is then summed over them."""
    if not (axes := varying_axes(arrays)):
        return list(arrays)
    missing = [tuple(axes - _varying(jax.typeof(array))) for array in arrays]
    return [jax.lax.pcast(a, own, to="varying") for a, own in zip(arrays, missing, strict=True)]


def plain_type(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def result_type(shape: tuple[int, ...], dtype: Any, operands: Sequence[Any]) -> Any:
    """That of a primitive's result, which varies between devices as its operands do."""
    like = max(operands, key=lambda kind: len(_varying(kind)))
    if not _varying(like):
        return jax.core.ShapedArray(shape, dtype)
    whole = like.sharding.update(spec=PartitionSpec(*[None] * len(shape)))
    return like.update(shape=shape, dtype=dtype, weak_type=False, sharding=whole)


def _no_mesh() -> Any:
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def lowering(function: Callable[..., Sequence[Array]]) -> Callable:
    """A primitive's lowering rule, which traces `function` as if there were one device."""

    def rule(context: Any, *operands: Any, **parameters: Any) -> Any:
        plain = {
            side: [jax.core.ShapedArray(kind.shape, kind.dtype) for kind in getattr(context, side)]
            for side in ("avals_in", "avals_out")
        }
        with _no_mesh():
            return mlir.lower_fun(function)(context.replace(**plain), *operands, **parameters)

    return rule


def _explicit_mesh(tree: Any) -> Any:
    meshes: list[Any] = [jax.sharding.get_abstract_mesh()]
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.core.Tracer):
            meshes.append(jax.typeof(leaf).sharding.mesh)
        elif isinstance(leaf, jax.Array) and isinstance(leaf.sharding, NamedSharding):
            meshes.append(leaf.sharding.mesh)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def on_any_mesh(call: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Lets a public call take arrays whose types say how they are split over devices.

    Every operation on such arrays must state the split of its result. So known arrays are gathered,
    and for traced ones that choice is left to XLA.
    """

    @functools.wraps(call)
    def wrapped(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if (mesh := _explicit_mesh((arguments, options))) is None:
            return call(*arguments, **options)
        given, problem = (arguments, options), (*arguments, options.get("problem"))[0]
        if isinstance(problem, Problem):  # what a law closes over must leave the mesh too
            with _no_mesh():
                given = with_captured_functions(given, problem.m)
        arrays, rest = eqx.partition(given, lambda v: isinstance(v, jax.Array))

        def run(arrays: Any) -> Result:
            arguments, options = eqx.combine(arrays, rest)
            return call(*arguments, **options)

        traced, known = eqx.partition(arrays, is_traced)
        known = jax.device_get(known)
        if not (inside_jit() or _explicit_mesh(traced)):
            return run(eqx.combine(traced, jax.device_put(known)))
        if not (inside_jit() or is_traced(traced)):
            with jax.set_mesh(None):
                return run(jax.device_put(known))

        def staged(traced: Any) -> Result:
            return run(eqx.combine(traced, known))

        @jax.jit
        def left_to_xla(traced: Any) -> Result:
            with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
                # An array from outside the mesh must join it, or its cotangent would not leave it.
                traced = jax.tree.map(lambda a: jnp.where(jnp.array(True), a, a), traced)
                return jax.sharding.auto_axes(staged, out_sharding=PartitionSpec())(traced)

        return left_to_xla(traced)

    return wrapped
