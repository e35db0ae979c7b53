"""Which edges matter most to the time to converge? Writes out/rank-edges.png."""

import jax

import physarum_jax as pj

jax.config.update("jax_enable_x64", True)

problem = pj.random.gaussian(jax.random.key(0), n=3, m=8)
a = pj.random.reactivities(jax.random.key(1), problem.m, batch=4)
ranking = pj.experiments.rank_edges(problem, a, gap=1e-3)

print("edges by reactivity:", ranking.order("reactivity"))
print("edges by cost:      ", ranking.order("cost"))
pj.plot.save(ranking.plot(), "out/rank-edges.png")
