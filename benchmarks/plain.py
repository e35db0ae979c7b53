"""The plain recipe: jit(vmap(diffeqsolve)) in x, with a dense Cholesky right-hand side."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array


def _energy(x: Array, A: Array, b: Array, c: Array) -> tuple[Array, Array]:
    p = jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(A * (x / c) @ A.T), b)
    return p, A.T @ p / c


def _field(t: Any, x: Array, args: Any) -> Array:
    *problem, a = args
    return a * (jnp.abs(x * _energy(x, *problem)[1]) - x)


def _gap(x: Array, A: Array, b: Array, c: Array) -> Array:
    p, slope = _energy(x, A, b, c)
    return 1 - b @ p / jnp.abs(slope).max() / (c @ jnp.abs(x * slope))


def _integrate(args: tuple, solver: Any, end: Any, rtol: Any, **options: Any) -> Any:
    controller = diffrax.PIDController(rtol=rtol, atol=rtol * 1e-3)
    start = jnp.ones_like(args[2])
    return diffrax.diffeqsolve(
        diffrax.ODETerm(_field),
        solver,
        0.0,
        end,
        None,
        start,
        args,
        stepsize_controller=controller,
        throw=False,
        **options,
    )


@jax.jit
@jax.vmap
def solve(*args: Array) -> Array:
    """Whether each instance is certified at 1e-6 within 4,000 steps."""
    event = diffrax.Event(lambda t, y, args, **_: _gap(y, *args[:3]) <= 1e-6)
    return (
        _gap(
            _integrate(args, diffrax.Tsit5(), jnp.inf, 1e-6, event=event, max_steps=4000).ys[0],
            *args[:3],
        )
        <= 1e-6
    )


def simulator(ts: Any, solver: Any = None, max_steps: int = 4096) -> Callable[..., Array]:
    """(rtol, A, b, c, a) ↦ x at ts."""

    def one(rtol: Array, *args: Array) -> Array:
        saves = diffrax.SaveAt(ts=ts)
        return _integrate(
            args, solver or diffrax.Tsit5(), ts[-1], rtol, saveat=saves, max_steps=max_steps
        ).ys

    return jax.jit(jax.vmap(one, (None, 0, 0, 0, 0)))
