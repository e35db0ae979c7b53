"""Recover planted reactivities from one trajectory. Writes out/fit-reactivities.png."""

import jax
import numpy as np

import physarum_jax as pj

jax.config.update("jax_enable_x64", True)

problem = pj.random.gaussian(jax.random.key(0), n=8, m=32)
planted = pj.random.reactivities(jax.random.key(1), problem.m)
ts = np.linspace(0, 10, 41)
observed = pj.simulate(problem, pj.NonUniform(planted), ts, tol=1e-9).x

search = pj.experiments.fit_reactivities(problem, ts, observed)

error = np.abs(search.best / planted - 1)[search.determined]
print(f"{search.determined.sum()} of {problem.m} edges determined, to within {error.max():.3%}")
pj.plot.save(search.plot(), "out/fit-reactivities.png")
