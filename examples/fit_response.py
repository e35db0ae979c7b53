"""Recover a saturating response from one trajectory. Writes out/fit-response.png."""

import jax
import numpy as np

import physarum_jax as pj

jax.config.update("jax_enable_x64", True)

problem = pj.random.gaussian(jax.random.key(0), n=2, m=5)
ts = np.linspace(0, 4, 6)
observed = pj.simulate(problem, pj.Refined(pj.responses.saturating(mu=1.8, alpha=0.5)), ts).x

search = pj.experiments.fit_response(
    problem, ts, observed, pj.responses.saturating, starts=2, steps=400
)

print({name: round(float(value), 3) for name, value in search.best.items()})
pj.plot.save(search.plot(), "out/fit-response.png")
