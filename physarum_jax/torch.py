"""PyTorch layers. They compute in float64, whatever JAX's own setting is, and leave that alone."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .calls.smooth_flow import smooth_flow
from .calls.solve import solve as solve_in_jax
from .host.extras import require
from .precision import as_real
from .problems.problem import Problem
from .problems.sparse import Fingerprinted, SparseMatrix
from .problems.supplies import Balances, balances_of, rebalanced
from .results import Solution

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "torch", "physarum_jax.torch")


def _to_jax(tensor: torch.Tensor) -> Array:
    """It shares the tensor's memory, if JAX runs on that device and the layout allows."""
    tensor = tensor.detach().resolve_neg()
    if tensor.device.type != "cpu" and jax.default_backend() == "cpu":
        tensor = tensor.cpu()
    return jnp.from_dlpack(tensor.double().contiguous())


def _to_torch(array: Array, like: torch.Tensor) -> torch.Tensor:
    tensor = torch.from_dlpack(array)
    return tensor.to(like.device, like.dtype if tensor.is_floating_point() else None)


@eqx.filter_jit
def _with_pull_back(function: Callable, *arrays: Array) -> tuple[Array, Callable, Any]:
    return jax.vjp(function, *arrays, has_aux=True)


@jax.jit
def _pulled(pull_back: Callable, cotangent: Array) -> tuple[Array, ...]:
    return pull_back(cotangent)


class _InJax(torch.autograd.Function):
    """`function(*arrays)` gives a value to differentiate, and a list of further arrays."""

    @staticmethod
    def forward(context: Any, function: Callable, *tensors: torch.Tensor) -> tuple:
        with jax.enable_x64(True):
            arrays = [_to_jax(tensor) for tensor in tensors]
            if any(context.needs_input_grad):
                value, context.pull_back, rest = _with_pull_back(function, *arrays)
            else:
                value, rest = eqx.filter_jit(function)(*arrays)
            # What the gradient needs may share memory with the value, which the caller may change.
            results = [_to_torch(value, tensors[0]).clone()]
            results += [_to_torch(array, tensors[0]) for array in rest]
        context.save_for_backward(*tensors)
        context.mark_non_differentiable(*results[1:])
        return tuple(results)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, cotangent: torch.Tensor, *_: Any) -> tuple:
        with jax.enable_x64(True):
            pulled = _pulled(context.pull_back, _to_jax(cotangent))
            return None, *map(_to_torch, pulled, context.saved_tensors)


class _Posed(Fingerprinted):
    """A problem's matrix as a constant of the program, which can then use its structure."""

    def __init__(self, problem: Problem) -> None:
        self.A, self.directed = jax.device_get(problem.A), problem.directed
        sparse = isinstance(self.A, SparseMatrix)
        places = (self.A.pattern.starts, self.A.pattern.rows) if sparse else ()  # type: ignore[union-attr]
        super().__init__(*jax.tree.leaves(self.A), *places, self.A.shape, self.directed)

    @functools.cached_property
    def balances(self) -> Balances | None:
        return balances_of(self.A)


class _Call(eqx.Module):
    """A call on a problem whose c, and perhaps b, are replaced."""

    posed: _Posed = eqx.field(static=True)
    b: Array
    horizon: float | None  # `None` for the optimum
    options: dict[str, Any]

    def __call__(self, c: Array, b: Array | None = None) -> tuple[Array, list[Array]]:
        own, b = self.posed, jnp.asarray(self.b if b is None else b, c.dtype)
        b = (
            rebalanced(own.balances, b)
            if own.balances and b.shape[-1:] == own.A.shape[-2:-1]
            else b
        )
        problem = Problem(jax.tree.map(lambda a: as_real(a, "A"), own.A), b, c, own.directed)
        if self.horizon is not None:
            return smooth_flow(problem, self.horizon, **self.options), []
        found = solve_in_jax(problem, **self.options)
        return found.objective, jax.lax.stop_gradient(jax.tree.leaves(found))


def _applied(problem: Problem, horizon: Any, options: dict[str, Any], c: Any, b: Any) -> tuple:
    if not isinstance(problem, Problem) or problem.commodities or np.iscomplexobj(problem.b):
        raise ValueError("Expected a pj.Problem(A, b, c) with one real flow.")
    tensors = [c] if b is None else [c, b]
    for name, tensor in zip("cb", tensors, strict=False):
        if not (isinstance(tensor, torch.Tensor) and tensor.is_floating_point()):
            raise ValueError(f"{name} must be a tensor of floating-point numbers.")
    if not problem.directed and (c < 0).any():
        with jax.enable_x64(True):
            Problem(problem.A, problem.b, _to_jax(c))  # raises, with the place and the reason
    call = _Call(_Posed(problem), problem.b, horizon, options)
    return _InJax.apply(call, *tensors)


class Layer(torch.nn.Module):
    """`layer(c)` or `layer(c, b)` gives `pj.smooth_flow`, in the dtype and on the device of c.

    Args:
        problem: It gives A, and b unless the call does. Its own costs are not used.
        horizon: As for `pj.smooth_flow`.
        **options: Likewise, such as `tol`.
    """

    def __init__(self, problem: Problem, horizon: float = 10.0, **options: Any) -> None:
        super().__init__()
        self.problem, self.horizon, self.options = problem, horizon, options

    def forward(self, c: torch.Tensor, b: torch.Tensor | None = None) -> torch.Tensor:
        return _applied(self.problem, self.horizon, self.options, c, b)[0]


def solve(
    problem: Problem, c: torch.Tensor, b: torch.Tensor | None = None, **options: Any
) -> Solution:
    """`pj.solve` for the costs c, with tensors for results. Only `objective` is differentiable.

    Args:
        problem: It gives A, and b unless the call does.
        c: Shape (..., m).
        b: Shape (..., n).
        **options: For `pj.solve`, such as `gap`.
    """
    objective, *fields = _applied(problem, None, options, c, b)
    return eqx.tree_at(lambda found: found.objective, Solution(*fields), objective)
