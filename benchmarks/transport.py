"""Batched optimal transport against POT's `emd2`, and the price of `smooth_flow`'s gradient."""

import jax
import numpy as np
import peers
import pot_peer
from common import heading, target

import physarum_jax as pj
from physarum_jax.bench import timed
from physarum_jax.host.machine import cores


def histograms(bins: int, batch: int) -> list[np.ndarray]:
    """Random masses, and the squared distances between random points in a square."""
    rng = np.random.default_rng(0)
    masses, points = rng.random((2, batch, bins)), rng.random((2, batch, bins, 2))
    costs = np.sum((points[0, :, :, None] - points[1, :, None]) ** 2, axis=-1)
    return [*(masses / masses.sum(-1, keepdims=True)), costs]


def against_pot(bins: int, batch: int, least: float | None) -> None:
    data = histograms(bins, batch)
    ours = timed(lambda: pj.solve(pj.Problem.from_transport(*data)), 2)
    optima, seconds = peers.race(pot_peer.work, data, cores())
    found = jax.device_get(ours.result)
    print(
        f"{bins} bins: {found}, {found.steps.mean():.0f} steps, {batch / ours.seconds:,.0f}/s, off "
        f"POT by {np.abs(found.objective / optima - 1).max():.0e}; POT {batch / seconds:,.0f}/s"
    )
    target("our speed over POT's", seconds / ours.seconds * found.converged.mean(), least)


def gradient(name: str, problem: pj.Problem) -> None:
    def loss(c: jax.Array) -> jax.Array:
        return (pj.smooth_flow(pj.Problem(problem.A, problem.b, c, directed=True)) ** 2).sum()

    programs = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    forward, both = (timed(lambda run=run: run(problem.c), 5).seconds for run in programs)
    target(f"{name}: the gradient's time over the forward pass's", both / forward - 1, most=0.5)


if __name__ == "__main__":
    heading(__doc__)
    for case in ((8, 4096, 1), (16, 1024, 1), (32, 128, None), (64, 16, None)):
        against_pot(*case)
    gradient("transport, 8 bins", pj.Problem.from_transport(*histograms(8, 256)))
    A = np.random.default_rng(0).uniform(size=(256, 8, 32))
    gradient("dense, 8 × 32", pj.Problem(A, A.mean(-1), 1 + A[:, 0], directed=True))
