"""The sections on what the paper proves."""

import jax
import jax.numpy as jnp
import numpy as np

import physarum_jax as pj

from ..plot.style import panels
from . import checks
from .checks import TS
from .notebook import Notebook
from .references import basic_solutions

MOST = float(np.exp(1))  # the greatest of the standard reactivities


def workload(book: Notebook, n: int, m: int, count: int = 2000) -> tuple[pj.Problem, jax.Array]:
    batch = book.count(count)
    return pj.random.gaussian(book.key(), n, m, batch=batch), pj.random.reactivities(
        book.key(), m, batch=batch
    )


def bounds_section(book: Notebook) -> None:
    book.section(
        "Bounds on the capacities and the flow",
        "For 0 ≤ a ≤ C and integer A with largest subdeterminant D: "
        "x(0) exp(-Ct) ≤ x(t) ≤ max(x(0), D‖b‖₁), and |q| ≤ D‖b‖₁.",
    )
    problem = pj.random.small_integer(book.key(), 3, 6, 1, batch=book.count(2000))
    a = pj.random.reactivities(book.key(), 6, batch=problem.batch_shape)
    book.check(*checks.bounds(problem, pj.NonUniform(a), MOST))


def lyapunov_section(book: Notebook) -> None:
    book.section(
        "The Lyapunov function",
        "L = bᵀp + cᵀx never rises, for any a ≥ 0 and any increasing response.",
    )
    problem, a = workload(book, 4, 12)
    kinds = {
        "constant a": pj.NonUniform(a),
        "periodic a": pj.NonUniform(pj.schedules.periodic(a, 1.0, 5.0, 10 * a)),
        "state-dependent a": pj.NonUniform(lambda t, x: 0.2 + 3 * jnp.tanh(x[::-1])),
        "noisy a": pj.NonUniform(pj.schedules.noise(book.key(), a, 0.9, 3.0)),
        "power 2": pj.Refined(pj.responses.power(2.0)),
        "power ½": pj.Refined(pj.responses.power(0.5)),
        "saturating": pj.Refined(pj.responses.saturating(2.0, a)),
    }
    figure, (levels, rates) = panels(2)
    rows = []
    for name, dynamics in kinds.items():
        path = pj.simulate(problem, dynamics, TS)
        book.check(checks.descent(name, path))
        level, rate = np.median(path.lyapunov, axis=0), np.max(path.lyapunov_rate, axis=0)
        levels.semilogx(TS[1:], level[1:], label=name)
        rates.loglog(TS[1:], np.maximum(-np.median(path.lyapunov_rate, axis=0)[1:], 1e-20))
        rows += [
            {"dynamics": name, "t": t, "median L": v, "largest dL/dt": r}
            for t, v, r in zip(TS, level, rate, strict=True)
        ]
    levels.set(xlabel="time t", ylabel="median L")
    rates.set(xlabel="time t", ylabel="median of -dL/dt")
    levels.legend(frameon=False, fontsize=7)
    book.page.figure("lyapunov", figure, "L and its rate, by autodiff, on 4 × 12 problems.")
    book.table("lyapunov", rows, show=False)


def fixed_point_section(book: Notebook) -> None:
    book.section(
        "Fixed points",
        "For a ≥ ε, the fixed points are |f| for the basic solutions f. Here all ten are "
        "listed for each 2 × 5 problem.",
    )
    problem, a = workload(book, 2, 5)
    book.check(*checks.fixed_points(problem, pj.NonUniform(a)))


def convergence_section(book: Notebook) -> None:
    book.section(
        "Convergence to the optimum",
        "x tends to the optimum if a is bounded, at least ε, independent of x and not "
        "falling; or if "
        "g(y) ≥ 1 + α(y - 1). The optimum here comes from listing all bases of 3 × 8 problems.",
    )
    problem, a = workload(book, 3, 8)
    optimum = basic_solutions(problem)[1][:, 0]
    kinds = {
        "uniform": pj.Uniform(),
        "constant a": pj.NonUniform(a),
        "rising a": pj.NonUniform(pj.schedules.ramp(a / 10, MOST, 30.0)),
        "convex power laws": pj.Refined(pj.responses.power(1 + a)),
    }
    for name, dynamics in kinds.items():
        book.check(checks.optimality(name, pj.solve(problem, dynamics, x0=1.0), optimum))

    ts = np.r_[0, np.geomspace(0.01, 1e4, 80)]
    check, W = checks.barrier(problem, pj.NonUniform(a), a, ts)
    book.check(check)
    figure, (axes,) = panels(size=(6, 3.2))
    axes.semilogx(ts[1:], (W[:8] - W[:8, :1])[:, 1:].T)
    axes.set(xlabel="time t", ylabel="W(t) - W(0)")
    book.page.figure(
        "barrier",
        figure,
        "The barrier W = Σ (x* c / a) ln x, from beside the second-best basic solution.",
    )
    book.table(
        "barrier",
        [
            {"t": t} | {f"W{i}": w for i, w in enumerate(ws)}
            for t, ws in zip(ts, W[:8].T, strict=True)
        ],
        show=False,
    )


def counterexample_section(book: Notebook) -> None:
    book.section("The two counterexamples", "Neither bound on the reactivity can be dropped.")
    x0 = np.r_[
        0.5, jax.random.uniform(book.key(), (book.count(1000) - 1,), minval=0.05, maxval=0.95)
    ]
    fatal, fading = pj.NonUniform(lambda t, x: 1 / x), pj.NonUniform(pj.schedules.decay(0.5, 1.0))
    book.check(checks.unbounded(fatal, x0), checks.vanishing(fading, x0))
    figure, (left, right) = panels(2)
    early, late = np.linspace(0, 0.99, 12), np.linspace(0, 8, 17)
    left.plot(early, 1 - early, label="closed form")
    left.plot(
        early,
        pj.simulate(pj.Problem(np.zeros((0, 1)), []), fatal, early).x,
        "o",
        label="integrated",
    )
    right.plot(late, 1 - np.exp(-(1 - np.exp(-late)) / 2) / 2)
    right.plot(late, pj.simulate(pj.Problem([[1]], [1]), fading, late, x0=0.5).x, "o")
    right.axhline(1, color="black", linestyle=":")
    left.set(xlabel="time t", ylabel="x", title="a = 1/x")
    right.set(xlabel="time t", title="a = exp(-t)/2, and the optimum")
    left.legend(frameon=False)
    book.page.figure(
        "counterexamples", figure, "The two counterexamples against their closed forms."
    )


def minimum_risk_section(book: Notebook) -> None:
    book.section(
        "Minimum risk", "dx/dt = |q| - a x is the non-uniform dynamics in y = a·x, with costs a·c."
    )
    problem, a = workload(book, 3, 8)
    book.check(checks.minimum_risk(problem, checks.Decaying(a), a))
