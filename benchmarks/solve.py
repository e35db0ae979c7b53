"""`solve` against HiGHS, SPAMS, the plain recipe and MPAX: certified instances per second.

With the argument `spams`, it leaves out the other peers, which take most of the time.
"""

import sys
import timeit
from typing import Any

import highs_peer
import jax
import jax.numpy as jnp
import numpy as np
import peers
import plain
import spams_peer
from common import arrays, heading, standard, target
from scipy.optimize import linprog

import physarum_jax as pj
from physarum_jax.bench import timed
from physarum_jax.host.machine import cores
from physarum_jax.kernel import library


@jax.jit
@jax.vmap
def mpax_optimum(A: Any, b: Any, c: Any) -> Any:
    from mpax import create_lp, r2HPDHG

    costs, m = jnp.r_[c, c], 2 * len(c)
    lp = create_lp(
        costs,
        jnp.c_[A, -A],
        b,
        jnp.zeros((0, m)),
        jnp.zeros(0),
        jnp.zeros(m),
        jnp.full(m, jnp.inf),
        use_sparse_matrix=False,
    )
    return (
        costs
        @ r2HPDHG(eps_abs=1e-6, eps_rel=1e-6, iteration_limit=50_000).optimize(lp).primal_solution
    )


ALL = "spams" not in sys.argv
PEERS = {"HiGHS": highs_peer.work} if ALL else {}
PEERS["SPAMS"] = spams_peer.work
TURNS = 2  # each side in turn, and the best of each, as the machine's speed drifts


def compare(n: int, m: int, batch: int, *targets: float | None) -> None:
    problem, a = standard(n, m, batch)
    data, runs, turns = arrays(problem, a)[:3], [], []
    for _ in range(TURNS):
        runs.append(timed(lambda: pj.solve(problem, pj.NonUniform(a)), 3))
        turns.append([peers.race(work, data, cores()) for work in PEERS.values()])
    found, optima = jax.device_get(runs[0].result), turns[0][0][0]
    error = np.abs(found.objective / optima - 1).max()
    rate = found.converged.sum() / min(run.seconds for run in runs)
    print(
        f"{n} × {m}: {found}, {found.steps.mean():.0f} steps, {rate:,.0f}/s (compile "
        f"{runs[0].compile_seconds:.1f} s), off {next(iter(PEERS))} by {error:.1e}"
    )
    for name, least, own in zip(
        PEERS, targets[-len(PEERS) :], zip(*turns, strict=True), strict=True
    ):
        seconds, error = min(turn[1] for turn in own), np.abs(own[0][0] / optima - 1).max()
        print(f"  {name} {batch / seconds:,.1f}/s, off {next(iter(PEERS))} by {error:.1e}")
        target(f"our speed over {name}'s", rate * seconds / batch, least)
    if n > 16 or not ALL:
        return
    few = arrays(problem, a, 1024)
    pure = timed(lambda: pj.solve(pj.Problem(*few[:3]), pj.NonUniform(few[3]), backend="jax"), 2)
    pure_rate = int(pure.result.converged.sum()) / pure.seconds
    print(f"  pure JAX path {pure_rate:,.0f}/s (compile {pure.compile_seconds:.1f} s)")
    # Under vmap a batch waits for its slowest member, so small batches favour these two peers.
    recipe = timed(lambda: plain.solve(*arrays(problem, a, 64)), 1)
    print(
        f"  plain recipe {recipe.result.sum() / recipe.seconds:.1f}/s, certifying "
        f"{recipe.result.mean():.0%}"
    )
    target("times the plain recipe", rate * recipe.seconds / recipe.result.sum(), 100)
    pdhg = timed(lambda: mpax_optimum(*arrays(problem, a, 64)[:3]), 2)
    close = np.abs(pdhg.result / optima[:64] - 1) < 1e-5
    print(f"  MPAX {64 / pdhg.seconds:,.0f}/s, all counted; {close.mean():.0%} within 1e-5")
    target("times MPAX", rate * pdhg.seconds / 64, 3)


def single() -> None:
    """From NumPy arrays to a number, with `Problem(...)` included."""
    A, b, c, a = (v[0] for v in arrays(*standard(8, 32, 1)))
    costs, both, ts = np.r_[c, c], np.c_[A, -A], np.linspace(0, 20, 5)
    calls = {
        "linprog": lambda: linprog(costs, A_eq=both, b_eq=b).fun,
        "solve": lambda: float(pj.solve(pj.Problem(A, b, c)).objective),
        "simulate": lambda: pj.simulate(pj.Problem(A, b, c), pj.NonUniform(a), ts),
        "convergence_time": lambda: pj.convergence_time(pj.Problem(A, b, c), None, [1e-3]),
    }
    turns = [
        {k: timeit.timeit(call, number=50) / 50 for k, call in calls.items()} for _ in range(9)
    ]
    best = {name: min(turn[name] for turn in turns) for name in calls}
    print("one instance at 8 × 32:", *(f"{k} {s * 1e3:.2f} ms;" for k, s in best.items()))
    target("our speed over linprog's", best["linprog"] / best["solve"], 5)


if __name__ == "__main__":
    heading(__doc__)
    print(f"The kernel uses {library().instruction_set}. PHYSARUM_JAX_KERNEL=avx2 narrows it.")
    for case in (
        (8, 32, 8192, 5, 3),
        (16, 64, 4096, None, None),
        (32, 128, 2048, 3, 1),
        (64, 256, 512, 3, 0.7),
        (128, 512, 64, None, 0.7),
        (256, 1024, 16, 1, 0.7),
    ):
        compare(*case)
    single()
