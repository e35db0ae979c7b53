"""The open problems on reactivities, responses and directed edges."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

import physarum_jax as pj

from ..experiments import Search, minimize, within
from .notebook import Notebook
from .references import rerun
from .theorems import workload

EPSILON, MOST = 0.1, 10.0
_GAP, _PATIENCE = 1e-3, 1e5
_MOST_RERUNS = 2  # for each search; the rest are reported as unconfirmed


class Feedback(pj.schedules.Schedule):
    """A reactivity within [ε, C] that reads every capacity, and oscillates."""

    core_axes: ClassVar[dict[str, str]] = {"weights": "km"}
    weights: Array  # (..., m + 3, m)

    def __call__(self, t: Scalar, x: Array) -> Array:
        clock = jnp.stack([jnp.ones_like(t), jnp.sin(t / 20), 1 / (1 + t / 10)])
        return within(jnp.concatenate([jnp.tanh(x), clock]) @ self.weights, EPSILON, MOST)


@dataclasses.dataclass
class Hunt:
    """Looks for runs that do not converge, and tells the slow from the stuck."""

    book: Notebook
    name: str
    rows: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    outcomes: list[str] = dataclasses.field(default_factory=list)

    def run(
        self, label: str, problem: pj.Problem, dynamics: pj.Dynamics, x0: Any = None, **columns: Any
    ) -> pj.ConvergenceTimes:
        """Every array of the dynamics has the batch axis. `columns` are made from the result."""
        found = pj.convergence_time(
            problem, dynamics, [_GAP], x0=x0, max_time=_PATIENCE, max_steps=20_000
        )
        time = np.asarray(found.time[:, 0])
        suspects = np.flatnonzero(~np.isfinite(time))
        for index in suspects[:_MOST_RERUNS]:
            one = problem.member(index), jax.tree.map(lambda a, index=index: a[index], dynamics)
            self._confirm(label, *one, 1.0 if x0 is None else x0[index])
        self.outcomes += ["unconfirmed"] * len(suspects[_MOST_RERUNS:])
        row = {
            "search": label,
            "runs": len(time),
            "converged": len(time) - len(suspects),
            "median time": float(np.median(time)),
        }
        self.rows.append(row | {name: float(column(found)) for name, column in columns.items()})
        return found

    def _confirm(self, label: str, problem: pj.Problem, dynamics: pj.Dynamics, x0: Any) -> None:
        again = rerun(problem, dynamics, x0, _GAP, 1e3 * _PATIENCE)
        self.outcomes.append(again.outcome)
        arrays = {
            "dynamics" + jax.tree_util.keystr(path): a
            for path, a in jax.tree.leaves_with_path(dynamics)
        }
        file = self.book.save_case(f"{self.name}-{len(self.outcomes)}", problem, x0=x0, **arrays)
        self.book.note(
            "observed",
            f"A run ({label}) had not converged by the limits. An independent Radau "
            "integration at 1e-11 "
            f"finds it {again.outcome}, with error {again.error:.2g} at t = "
            f"{again.time:.4g}: {file}.",
        )

    def conclude(self, sought: str) -> None:
        self.book.table(self.name, self.rows)
        runs, count = sum(row["runs"] for row in self.rows), self.outcomes.count
        confirmed, doubtful = (
            count("stuck") + count("extinct"),
            count("undecided") + count("unconfirmed"),
        )
        self.book.note(
            "observed" if confirmed else "not found",
            f"{sought}: {confirmed} confirmed in {runs:,} runs to gap {_GAP:g}. Of the "
            "others that met a "
            f"limit, {count('slow')} proved merely slow and {doubtful} are undecided.",
        )


def _climb(
    book: Notebook, gain: Callable[[Array, pj.Problem], Array], raw: Array, problem: pj.Problem
) -> Search:
    """Maximize `gain` from each start, each on a problem of its own."""

    def loss(point: tuple[Array, pj.Problem]) -> Array:
        value = gain(point[0], jax.lax.stop_gradient(point[1]))
        return jnp.where(jnp.isfinite(value), -value, jnp.nan)

    steps = min(book.count(12), 200)
    search = minimize(loss, (raw, problem), steps=steps, learning_rate=0.4, progress=False)
    return search.mapped(lambda point: point[0])


def _log_time(problem: pj.Problem, dynamics: pj.Dynamics) -> Array:
    """Rough, as it only steers the search. What the search finds is timed again."""
    return jnp.log(pj.convergence_time(problem, dynamics, [_GAP], tol=1e-3, max_steps=1000).time[0])


def _slowdown(problem: pj.Problem, speed: float) -> Callable[[pj.ConvergenceTimes], float]:
    """The largest ratio of a time to that under the constant reactivity `speed`."""
    plain = pj.convergence_time(problem, pj.NonUniform(speed), [_GAP]).time

    def ratio(found: pj.ConvergenceTimes) -> float:
        ratios = np.asarray(found.time / plain)
        return np.max(ratios, initial=0, where=np.isfinite(ratios))

    return ratio


def reactivity_section(book: Notebook) -> None:
    book.section("Open problem 1: reactivities that fall, oscillate or read the state")
    book.page.add(
        "p",
        f"Reactivities stay within [{EPSILON:g}, {MOST:g}]. The slowdown is the largest "
        "ratio of a run's time "
        "to that of the same problem with every reactivity at the lower bound.",
    )
    hunt, (problem, _) = Hunt(book, "reactivities"), workload(book, 3, 7, 1000)
    (batch,) = problem.batch_shape
    degenerate = pj.random.sparse_recovery(book.key(), 3, 7, 1, batch=batch)
    degenerate = pj.Problem(degenerate.A, degenerate.b, problem.c)
    for kind, instances in (("generic", problem), ("degenerate", degenerate)):
        one, other, phase = (
            pj.random.reactivities(book.key(), 7, MOST / EPSILON, batch=batch) for _ in range(3)
        )
        high, low, ones = jnp.maximum(one, other), jnp.minimum(one, other), jnp.ones((batch, 1))
        schedules = {
            "falling": pj.schedules.decay(high, 0.1 * ones, low),
            "oscillating": pj.schedules.periodic(
                (high + low) / 2, (high - low) / (high + low), 20 * ones, 9 * phase
            ),
            "state feedback": Feedback(2 * jax.random.normal(book.key(), (batch, 10, 7))),
        }
        slowdown = _slowdown(instances, EPSILON)
        for name, schedule in schedules.items():
            hunt.run(f"{name}, {kind}", instances, pj.NonUniform(schedule), slowdown=slowdown)

    few, _ = workload(book, 3, 7, 16)
    raw = 0.3 * jax.random.normal(book.key(), (*few.batch_shape, 10, 7))
    search = _climb(book, lambda w, p: _log_time(p, pj.NonUniform(Feedback(w))), raw, few)
    hunt.run(
        "state feedback, by gradient",
        few,
        pj.NonUniform(Feedback(search.parameters)),
        slowdown=_slowdown(few, EPSILON),
    )
    hunt.conclude("A reactivity that holds the system away from the optimum")
    worst = max(hunt.rows, key=lambda row: row["slowdown"])
    book.note(
        "observed", f"The greatest slowdown was {worst['slowdown']:.3g} times ({worst['search']})."
    )
    _show_climb(book, "reactivities", search, "time to the gap")


def _show_climb(book: Notebook, name: str, search: Search, what: str) -> None:
    from ..plot.style import panels

    figure, (axes,) = panels(size=(6, 3))
    axes.semilogy(np.exp(-search.history[:, :32]), linewidth=0.9)
    axes.set(xlabel="gradient step", ylabel=what)
    book.page.figure(
        f"{name}-search", figure, "The adversarial search, with a line for each problem."
    )
    book.table(
        f"{name}-search",
        [{f"start {i}": v for i, v in enumerate(row)} for row in np.exp(-search.history)],
        show=False,
    )


def response_section(book: Notebook) -> None:
    book.section("Open problem 3: responses outside the theorem")
    book.page.add(
        "p", "The slowdown is the largest ratio of a run's time to that of the uniform dynamics."
    )
    hunt, (problem, _) = Hunt(book, "responses"), workload(book, 3, 7, 1000)
    ones, slowdown = jnp.ones((*problem.batch_shape, 1)), _slowdown(problem, 1.0)

    def mixed(raw: Array) -> pj.Dynamics:
        return pj.Refined(
            pj.responses.saturating(within(raw[..., 0, :], 0.2, 1), within(raw[..., 1, :], 0.1, 10))
        )

    for mu in (0.2, 0.5, 0.8):
        hunt.run(
            f"power {mu:g}", problem, pj.Refined(pj.responses.power(mu * ones)), slowdown=slowdown
        )
    for mu, alpha in ((0.5, 1), (2, 1), (2, 20)):
        dynamics = pj.Refined(pj.responses.saturating(mu * ones, alpha * ones))
        hunt.run(f"saturating, μ = {mu:g}, α = {alpha:g}", problem, dynamics, slowdown=slowdown)
    varied = mixed(2 * jax.random.normal(book.key(), (len(ones), 2, 7)))
    hunt.run("a different one on each edge", problem, varied, slowdown=slowdown)

    few, _ = workload(book, 3, 7, 16)
    search = _climb(
        book, lambda raw, p: _log_time(p, mixed(raw)), jnp.zeros((*few.batch_shape, 2, 7)), few
    )
    hunt.run(
        "on each edge, by gradient", few, mixed(search.parameters), slowdown=_slowdown(few, 1.0)
    )
    hunt.conclude("A concave or saturating response that misses the optimum")
    _show_climb(book, "responses", search, "time to the gap")


def directed_section(book: Notebook) -> None:
    book.section("Open problem 4: the directed non-uniform dynamics")

    def programs(count: int) -> pj.Problem:
        problem, _ = workload(book, 3, 7, count)
        feasible = jax.random.uniform(book.key(), problem.c.shape)
        return pj.Problem(
            problem.A, jnp.einsum("bnm,bm->bn", problem.A, feasible), problem.c, directed=True
        )

    def rose(found: pj.ConvergenceTimes) -> Array:
        return found.max_lyapunov_rate > 1e-9 * found.objective[:, 0]

    hunt, problem = Hunt(book, "directed"), programs(1000)
    share: dict[str, Any] = {
        "share in which L rose": lambda found: np.mean(np.asarray(rose(found)))
    }
    for spread in (1, 10, 100):
        a = pj.random.reactivities(book.key(), 7, spread, batch=problem.batch_shape)
        for start, level in (("dominating", 1.0), ("small", 0.1)):
            hunt.run(
                f"spread {spread}, {start} start",
                problem,
                pj.NonUniform(a),
                jnp.full_like(a, level),
                **share,
            )

    def choices(raw: Array) -> tuple[pj.Dynamics, Array]:
        return pj.NonUniform(within(raw[..., 0, :], EPSILON, MOST)), within(raw[..., 1, :], 0.1, 10)

    def lag(raw: Array, problem: pj.Problem) -> Array:
        dynamics, x0 = choices(raw)
        x = pj.simulate(problem, dynamics, np.linspace(0, 2, 9), x0=x0).x
        level = jnp.log(pj.lyapunov(problem, x))
        return level[1:].max() - level[0]

    few = programs(16)
    search = _climb(book, lag, jax.random.normal(book.key(), (*few.batch_shape, 2, 7)), few)
    hunt.run("the most rise of L, by gradient", few, *choices(search.parameters), **share)
    hunt.conclude("A feasible directed problem on which the dynamics misses the optimum")

    worst, (dynamics, x0) = few.member(int(np.argmin(search.loss))), choices(search.best)
    again = rerun(worst, dynamics, x0, _GAP, 2.0)
    a = within(search.best[0], EPSILON, MOST)
    book.note(
        "observed" if again.rise > 1e-9 else "not found",
        f"A rise of L: Radau at 1e-11 finds {again.rise:.2%} in the best case of the search, "
        f"{book.save_case('directed-rise', worst, a=a, x0=x0)}.",
    )
    _show_climb(book, "directed", search, "highest later L / L(0)")
