"""`simulate` against diffrax's own solvers, at an error no smaller than ours."""

import functools
from typing import Any

import diffrax
import numpy as np
import plain
from common import OUT, arrays, heading, standard, target

import physarum_jax as pj
from physarum_jax.bench import timed
from physarum_jax.plot.style import panels, save


def error_of(x: Any, exact: Any) -> float:
    """The median over instances of the largest error in x, relative to the largest x."""
    errors = np.abs(x - exact).max(axis=(1, 2)) / exact.max(axis=(1, 2))
    return float(np.median(np.nan_to_num(errors, nan=np.inf)))


def race(
    ts: np.ndarray, batch: int, peers: dict[str, tuple[Any, int]], least: float, axes: Any
) -> None:
    problem, a = standard(8, 32, batch)
    run = functools.partial(pj.simulate, problem, pj.NonUniform(a), ts)
    exact, ours = np.asarray(run(tol=1e-12).x), {}
    for tol in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8):
        timing = timed(functools.partial(run, tol=tol))
        ours[tol] = error_of(timing.result.x, exact), timing.seconds / batch
    error, seconds = ours[1e-6]
    print(f"t ≤ {ts[-1]:g}: ours {seconds * 1e6:.0f} µs an instance, error {error:.1e}")
    axes.loglog(*zip(*ours.values(), strict=True), "o-", label="physarum-jax")

    best = np.inf
    for name, (solver, count) in peers.items():
        peer, points = plain.simulator(ts, solver, 100_000), []
        for rtol in 10.0 ** -np.arange(4, 9):
            timing = timed(functools.partial(peer, rtol, *arrays(problem, a, count)), 1)
            points.append((error_of(timing.result, exact[:count]), timing.seconds / count))
            print(
                f"  {name} at rtol {rtol:.0e}: {points[-1][1] * 1e6:,.0f} µs, error "
                f"{points[-1][0]:.1e}",
                flush=True,
            )
            if points[-1][0] < error:
                break
        axes.loglog(*zip(*points, strict=True), "s--", label=name)
        best = min(
            best, ([time for its_error, time in points if its_error >= error] or [points[0][1]])[-1]
        )
    target("times the faster peer", best / seconds, least)
    axes.set(xlabel="error", ylabel="seconds an instance", title=f"8 × 32, t ≤ {ts[-1]:,g}")
    axes.legend(frameon=False)


if __name__ == "__main__":
    heading(__doc__)
    figure, (short, long) = panels(2)
    race(np.linspace(0, 20, 41), 1024, {"Tsit5": (diffrax.Tsit5(), 1024)}, 4, short)
    stiff = {"Tsit5": (diffrax.Tsit5(), 32), "Kvaerno5": (diffrax.Kvaerno5(), 16)}
    race(np.r_[0, np.geomspace(0.1, 1e4, 40)], 1024, stiff, 20, long)
    save(figure, OUT / "work-precision.png")
