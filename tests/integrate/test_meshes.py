"""Every call and its gradient, inside `shard_map` and on arrays placed with `jax.make_mesh`."""

import pytest
from references import python

PROGRAM = """
import jax, jax.numpy as jnp, numpy as np, physarum_jax as pj
from jax.sharding import NamedSharding, PartitionSpec as P
jax.config.update("jax_enable_x64", True)
mesh = jax.make_mesh((2,), ("batch",))
options = {"backend": BACKEND}
links = lambda c, b: pj.Problem(np.ones((1, 2)), b, c)
calls = {
    "solve": lambda c, b: pj.solve(links(c, b), **options).objective,
    "flow": lambda c, b: pj.solve(links(c, b * c[0]), **options).flow[:, 0],
    "simulate": lambda c, b: pj.simulate(links(c, b), None, [1.0], **options).x[:, 0, 0],
    "own law": lambda c, b: pj.simulate(
        links(c, b), pj.NonUniform(lambda t, x: c[0] + t + 0 * b.sum() * x), [1.0], **options
    ).x[:, 0, 0],
    "time": lambda c, b: pj.convergence_time(links(c, b), None, [1e-2], **options).time[:, 0],
    "euler": lambda c, b: pj.euler(links(c, b), None, 0.5, max_steps=3).x[:, 0],
    "lyapunov": lambda c, b: pj.lyapunov(links(c, b), np.ones(2)),
    "branched": lambda c, b: pj.solve(links(c, b), pj.Branched(0.5), **options).objective,
}
call = calls[NAME]
c, b = jnp.array([2.0, 3.0]), jnp.arange(1.0, 5.0)[:, None]
placed = jax.device_put(b, NamedSharding(mesh, P("batch")))
total = lambda f: jax.value_and_grad(lambda c, b: f(c, b).sum())
split = lambda f, out: jax.shard_map(f, mesh=mesh, in_specs=(P(), P("batch")), out_specs=out)
expected = total(call)(c, b)
if NAME in KNOWN:
    np.testing.assert_allclose(expected[1], KNOWN[NAME], atol=1e-3)

def same(found):
    for one, other in zip(found, expected):
        np.testing.assert_allclose(one, other, rtol=1e-5, atol=1e-9)

def summed(c, b):
    value, slope = total(call)(c, b)
    return jax.lax.psum(value, "batch"), slope

same([call(c, placed).sum()])
# JAX itself needs the mesh to be set for a gradient.
with jax.set_mesh(mesh):
    same(jax.jit(total(split(call, P("batch"))))(c, placed))
    same(jax.jit(split(summed, P()))(c, placed))
    same(jax.jit(total(call))(c, placed))
    if BACKEND == "auto":
        same(total(split(call, P("batch")))(c, placed))
        same(total(call)(c, placed))
        in_b = jax.grad(lambda b: call(c, b).sum())
        np.testing.assert_allclose(in_b(placed), in_b(b), rtol=1e-5, atol=1e-9)
        same([call(c, placed).sum()])
"""
KNOWN = {"solve": [10, 0], "simulate": [-1.162, 0.774]}
NAMES = ["solve", "flow", "simulate", "own law", "time", "euler", "lyapunov", "branched"]


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        pytest.param(
            name, backend, marks=[pytest.mark.slow] * (name not in KNOWN or backend == "jax")
        )
        for name in NAMES
        for backend in ("auto", "jax")[: 2 - (name in ("euler", "lyapunov"))]
    ],
)
def test_values_and_gradients_are_those_of_one_device(name, backend):
    settings = f"NAME, BACKEND, KNOWN = {name!r}, {backend!r}, {KNOWN!r}"
    python(settings + PROGRAM, JAX_NUM_CPU_DEVICES="2")
