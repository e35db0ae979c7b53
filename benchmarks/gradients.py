"""The cost of gradients, for 1,024 instances at 8 × 32."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import plain
from common import arrays, heading, in_fresh_process, standard, target

import physarum_jax as pj
from physarum_jax.bench import timed

TS = np.linspace(0, 20, 41)


def loss(a: Any, A: Any, b: Any, c: Any, tol: float | None = None) -> Any:
    return jnp.sum(pj.simulate(pj.Problem(A, b, c), pj.NonUniform(a), TS, tol=tol).x ** 2)


def optimum(a: Any, *problem: Any) -> Any:
    return pj.solve(pj.Problem(*problem), pj.NonUniform(a)).objective.sum()


def error_of(gradient: Any, exact: Any) -> float:
    return float(
        np.median(np.linalg.norm(gradient - exact, axis=1) / np.linalg.norm(exact, axis=1))
    )


def memory(horizon: float, backend: str, batch: int) -> float:
    return in_fresh_process(f"""
problem = pj.random.gaussian(jax.random.key(0), 8, 32, batch={batch})
ts = jax.numpy.linspace(0, {horizon}, 41)
loss = lambda a: (pj.simulate(problem, pj.NonUniform(a), ts, backend="{backend}").x ** 2).sum()
jax.block_until_ready(jax.jit(jax.grad(loss))(problem.c))
""")["gigabytes"]


if __name__ == "__main__":
    heading(__doc__)
    *data, a = jax.device_put(arrays(*standard(8, 32, 1024)))
    forward = timed(functools.partial(jax.jit(loss), a, *data), 5)
    both = timed(functools.partial(jax.jit(jax.value_and_grad(loss, range(4))), a, *data), 5)
    exact = jax.grad(loss)(a, *data, tol=1e-11)
    error = error_of(both.result[1][0], exact)
    print(
        f"trajectory loss: forward {forward.seconds:.3f} s, with gradient {both.seconds:.3f} "
        f"s, error {error:.1e}"
    )
    target("times the forward pass", both.seconds / forward.seconds, most=5)

    simulate = plain.simulator(TS)
    peer = jax.jit(jax.value_and_grad(lambda a, rtol: jnp.sum(simulate(rtol, *data, a) ** 2)))
    recipe = timed(functools.partial(peer, a, 1e-6), 1)
    print(
        f"diffrax's default adjoint: {recipe.seconds:.2f} s, error "
        f"{error_of(recipe.result[1], exact):.1e}"
    )
    target("times as fast", recipe.seconds / both.seconds, 2)

    calls = [jax.jit(optimum), jax.jit(jax.value_and_grad(optimum, (1, 2, 3)))]
    spans = np.min(
        [[timed(functools.partial(f, a, *data), 5).seconds for f in calls] for _ in range(6)],
        axis=0,
    )
    target("gradient of solve, times solve", spans[1] / spans[0], most=1.2)

    for backend, batch in (("auto", 1024), ("jax", 64)):
        short, long = (memory(horizon, backend, batch) for horizon in (20, 200))
        print(
            f"peak memory with backend={backend}: {short:.2f} GB to t = 20, {long:.2f} GB to "
            "t = 200"
        )
        target("growth", long / short, most=1.2)
