"""The open problem on Euler steps."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import physarum_jax as pj

from ..experiments import minimize, within
from ..plot.style import panels
from .hunt import families, stacked
from .notebook import Check, Notebook
from .references import exact_euler_step
from .traps import Trap

_REACHES = np.array([0.25, 0.5, 0.75, 0.99, 1.1, 1.25, 1.5, 2.0, 3.0])  # h times the largest a
_SPREADS = np.array([1.0, 4.0, 16.0])
_GAP, _STEPS = 1e-2, 3000


def small_steps(found: pj.Iterates) -> Check:
    rises = np.where(found.status == pj.Status.EXTINCT, np.inf, found.max_lyapunov_rise).ravel()
    return Check.at_most(
        "With h·a < 1, x stays positive and L falls", rises, 1e-9, "relative change of L"
    )


def step_bounds(problem: pj.Problem, dynamics: pj.Dynamics, tau: Array) -> list[Check]:
    """The two inequalities behind Theorems 6 and 7, in each of 50 steps with h·a = `tau`."""
    x, c, weights = jnp.ones_like(tau), problem.c, jnp.abs(pj.solve(problem, gap=1e-9).flow)
    most, short, slow = tau.max(axis=-1, keepdims=True), [], []
    for _ in range(50):
        flow, before = pj.flow(problem, x), pj.lyapunov(problem, x)
        lag, energy = jnp.abs(flow) / x - 1, jnp.sum(c * flow**2 / x, axis=-1)
        after = pj.euler(problem, dynamics, 1.0, x0=x, gap=1e-13, max_steps=1).x
        fall = before - pj.lyapunov(problem, after)
        short.append((jnp.sum(c * tau * x * lag**2, axis=-1) - fall) / before)
        rise = jnp.sum(c * weights * jnp.log(after / x) / tau, axis=-1)
        least = energy - jnp.sum(c * weights * (1 + most * lag**2 / (2 * (1 - most))), axis=-1)
        slow.append((least - rise) / before)
        x = after
    claims = {
        "A step lowers L by at least Σ c τ x (λ - 1)²": short,
        "A step raises the barrier W by at least the bound of Theorem 7": slow,
    }
    return [
        Check.at_most(claim, np.transpose(values), 1e-7, "shortfall over L")
        for claim, values in claims.items()
    ]


def euler_section(book: Notebook) -> None:
    book.section(
        "Open problem 2: Euler steps",
        "If h·a < 1 on every edge, a step moves each x part of the way to |q|, and L falls.",
    )
    book.note(
        "proved",
        "With h·a within [τ₀, 1), the iterates converge to a basic solution, even if a varies "
        "(Theorem 6). For constant a that is the optimum, if h·a < 2δ/(κ² + 2δ): here δ is the "
        "relative gap to the second-best basic solution, and κ bounds the stresses (Theorem 7). "
        "The proofs are in the manual, under “When Euler steps converge”.",
    )
    small = pj.random.gaussian(book.key(), 2, 5, batch=book.count(64))
    tau = jax.random.uniform(book.key(), small.c.shape, minval=0.2, maxval=0.9)
    book.check(*step_bounds(small, pj.NonUniform(tau), tau))
    runs = []
    for kind, problem in families(book, 32).items():
        spreads, reaches = _SPREADS[:, None, None], _REACHES[:, None, None]
        a = pj.random.reactivities(book.key(), problem.m, spreads, batch=problem.batch_shape)
        a = a / a.max(axis=-1, keepdims=True)
        run = pj.euler(problem, pj.NonUniform(a), reaches, gap=_GAP, max_steps=_STEPS)
        _slow_or_stuck(book, kind, problem, a, run)
        runs.append(jax.tree.map(lambda v: v if v.ndim == 3 else v[..., 0], run))
    found = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *runs)
    book.check(small_steps(jax.tree.map(lambda v: v[_REACHES < 1], found)))

    positive = np.asarray(found.status != pj.Status.EXTINCT)
    shares = {
        "x stays positive": positive,
        "and L falls": positive & (found.max_lyapunov_rise <= 1e-9),
        "converges": found.converged,
    }
    figure, axes = panels(3, size=(3.5, 3))
    for panel, (title, values) in zip(axes, shares.items(), strict=True):
        panel.plot(
            _REACHES,
            np.mean(values, axis=-1),
            "o-",
            ms=3,
            label=[f"spread {s:g}" for s in _SPREADS],
        )
        panel.set(
            xlabel="h × the largest reactivity", ylabel="share", title=title, ylim=(-0.03, 1.03)
        )
    axes[0].legend(frameon=False)
    book.page.figure(
        "euler",
        figure,
        f"Euler steps on all four families, to gap {_GAP:g} within {_STEPS:,} steps.",
    )
    rows = [
        {"h × largest a": _REACHES[i], "spread": _SPREADS[j]}
        | {k: float(np.mean(v[i, j])) for k, v in shares.items()}
        for i, j in np.ndindex(len(_REACHES), len(_SPREADS))
    ]
    book.table("euler", rows, show=False)
    trap, few = Trap(), families(book, 64)
    dynamics, steps = pj.NonUniform(trap.reactivity()), 50_000
    caught = pj.euler(trap.problem(), dynamics, 0.04, x0=trap.x0, max_steps=steps)
    book.note(
        "not found" if caught.converged else "observed",
        f"Small steps that stay in the trap: after {int(caught.steps):,} with h·a ≤ 0.72, the "
        f"cost is {float(caught.objective):.4g}, against the optimum {sum(trap.cheap):g}.",
    )
    for kind, reach in itertools.product(("generic", "3 × 3 grid"), (1.0, 1.9)):
        _seek_rise(book, kind, few[kind], reach)


def _slow_or_stuck(
    book: Notebook, kind: str, problem: pj.Problem, a: Array, found: pj.Iterates
) -> None:
    small = (_REACHES < 1)[:, None, None]
    step, spread, index = np.nonzero(small & ~np.asarray(found.converged))
    left = 0
    if len(index):
        late = problem.member(index)  # type: ignore[arg-type]
        longer = pj.euler(
            late, pj.NonUniform(a[spread, index]), _REACHES[step], gap=_GAP, max_steps=100 * _STEPS
        )
        left = int(np.sum(~longer.converged))
    book.note(
        "observed" if left else "not found",
        f"Small steps (h·a < 1, constant a, {kind}) that fail to converge: {len(index)} of "
        f"{small.sum() * found.status[0].size:,} "
        f"runs were unfinished, and {left} remain so after a hundred times as many steps.",
    )


def _seek_rise(book: Notebook, kind: str, problem: pj.Problem, most: float) -> None:
    """Choose x and h·a ≤ `most` so that one step stays positive and raises L as much as it can."""

    def choices(raw: Array, one: pj.Problem) -> tuple[Array, Array, Array]:
        x = within(raw[0], 0.01, 100)
        pull = jnp.abs(pj.flow(one, x)) - x
        # Long steps, or the search would settle for standing still; but none that nears zero.
        reach = jnp.minimum(within(raw[1], most / 2, most), 0.9 / jnp.maximum(-pull / x, 1e-3))
        return x, reach, x + reach * pull

    def loss(point: tuple[Array, pj.Problem]) -> Array:
        one = jax.lax.stop_gradient(point[1])
        x, _, after = choices(point[0], one)
        before, later = pj.lyapunov(one, jnp.stack([x, after]))
        return jnp.log(before / later)

    raw = jax.random.normal(book.key(), (*problem.batch_shape, 2, problem.m))
    search = minimize(loss, (raw, stacked(problem)), steps=300, progress=False)
    one = search.best[1]
    x, reach, _ = choices(*search.best)
    change, least = exact_euler_step(one, x, reach)
    rose = change > 0 and least > 0
    name = f"euler-rise-{kind.split()[-1]}-{most:g}"
    file = f", {book.save_case(name, one, x0=x, a=reach, step=1.0)}" if rose else ""
    book.note(
        "observed" if rose else "not found",
        f"A step with h·a ≤ {most:g} that stays positive and raises L ({kind}), by gradient from "
        f"{len(raw)} starts: in "
        f"50-digit arithmetic the best changes L by {change:+.3g} of itself, with least "
        f"capacity {least:.2g}{file}.",
    )
