"""The fastest schedule within bounds; pass slowest=True for the slowest. Writes out/design.png."""

import jax
import numpy as np

import physarum_jax as pj

jax.config.update("jax_enable_x64", True)

problem = pj.random.gaussian(jax.random.key(0), n=2, m=5)
search = pj.experiments.design_schedule(
    problem, times=[1.0, 3.0], bounds=(0.5, 2.0), starts=2, steps=25
)

print(
    f"time to gap 1e-3: {np.exp(search.history[0, 0]):.2f} at a = 1, "
    f"{np.exp(search.loss.min()):.2f} at best"
)
pj.plot.save(search.plot(), "out/design.png")
