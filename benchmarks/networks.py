"""Large sparse problems: every road answer, a fresh `splu` for each solve, and big grids."""

import csv
import time
from typing import Any

import jax
import numpy as np
from common import DATA, heading, in_fresh_process, target
from scipy.sparse import diags_array
from scipy.sparse.linalg import splu

import physarum_jax as pj
from physarum_jax.bench import timed
from physarum_jax.energy import SOLVERS, EnergyMatrix, EnergySolver


class FreshLU(EnergySolver):
    def factor(self, matrix: EnergyMatrix) -> EnergyMatrix:
        return matrix

    def solve(self, factor: Any, rhs: Any) -> Any:
        pattern = factor.A.pattern

        def on_host(*values: Any) -> np.ndarray:
            data, conductance, pins, rhs = map(np.asarray, values)
            A = pattern.matrix(data)
            try:
                return splu((A @ diags_array(conductance) @ A.T + diags_array(pins)).tocsc()).solve(
                    rhs
                )
            except RuntimeError:
                return rhs * np.nan

        values = factor.A.data, factor.conductance, factor.pins, rhs
        return jax.pure_callback(on_host, rhs, *values, vmap_method="sequential")


def roads() -> None:
    spans: dict[str, list[float]] = {}
    worst = 0.0
    for row in csv.DictReader((DATA / "roads/answers.csv").read_text().splitlines()):
        problem = pj.read(
            DATA / "roads" / row["file"], row["source"], row["target"], row["links"] == "directed"
        )
        began = time.perf_counter()
        found = jax.block_until_ready(pj.solve(problem))
        spans.setdefault(row["file"], []).append(time.perf_counter() - began)
        if row["shortest"] != "no path":
            error = abs(float(found.objective) / float(row["shortest"]) - 1)
            worst = max(worst, error if found.converged else np.inf)
    for file, seconds in spans.items():
        print(f"{file}: {min(seconds):.2f} to {max(seconds):.2f} s, compiling included")
    target("largest relative error", worst, most=2e-6)

    austin = pj.read(DATA / "roads/Austin_net.tntp", 1101, 4663)
    SOLVERS["splu"] = FreshLU()
    pj.solve(austin, linear_solver="splu", max_time=1e-9)  # compiles
    began = time.perf_counter()
    peer = jax.block_until_ready(pj.solve(austin, linear_solver="splu"))
    seconds = time.perf_counter() - began
    for backend in ("auto", "jax"):
        ours = timed(lambda backend=backend: pj.solve(austin, backend=backend), 1)
        print(
            f"Austin, backend={backend}: {ours.seconds:.1f} s, {ours.result}; splu "
            f"{seconds:.1f} s, {peer}"
        )
        target("times as fast", seconds / ours.seconds, 5 if backend == "auto" else None)
    file = str(DATA / "roads/ChicagoRegional_net.tntp")
    used = in_fresh_process(f"assert pj.solve(pj.read({file!r}, 523, 242)).converged")
    target("gigabytes for ChicagoRegional", used["gigabytes"], most=2)


def grid(side: int) -> None:
    code = f"""
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
problem = pj.random.grid(jax.random.key(0), {side}, {side})
ends = problem.network.tails, problem.network.heads
graph = csr_array((problem.c, ends), shape=(problem.n,) * 2)
peer = timed(lambda: dijkstra(graph, directed=False, indices=0)[-1])
began = time.perf_counter()
found = jax.block_until_ready(pj.solve(problem))
result.update(seconds=time.perf_counter() - began, dijkstra=peer.seconds, found=repr(found))
result.update(error=abs(float(found.objective / peer.result) - 1))
"""
    print(f"grid of {side**2:,} nodes:", in_fresh_process(code), flush=True)


if __name__ == "__main__":
    heading(__doc__)
    if DATA.is_dir():
        roads()
    else:
        print(f"skipped the roads: {DATA} is absent")
    grid(100)
    grid(317)
