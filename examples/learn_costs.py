"""Learn a grid's edge costs from its shortest paths. Writes out/learn-costs.png."""

import itertools

import jax
import numpy as np

import physarum_jax as pj

jax.config.update("jax_enable_x64", True)

grid = pj.random.grid(jax.random.key(0), 3, 4)
edges = grid.network.tails, grid.network.heads
sources, targets = map(list, zip(*itertools.combinations(range(grid.n), 2), strict=True))
observed = np.abs(pj.solve(pj.Problem.from_edges(*edges, grid.c, sources, targets)).flow).round()

unit_costs = pj.Problem.from_edges(*edges, None, sources, targets)
search = pj.experiments.learn_costs(unit_costs, observed, horizon=20, starts=2, steps=80)

predicted = np.abs(
    pj.solve(pj.Problem.from_edges(*edges, search.best, sources, targets)).flow
).round()
explained = (predicted == observed).all(axis=1).mean()
print(f"the learnt costs give {explained:.0%} of the {len(sources)} paths")
pj.plot.save(search.plot(), "out/learn-costs.png")
