"""What can be shown of the GPU path without a GPU."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from references import python, standard

import physarum_jax as pj
from physarum_jax.calls.gathering import gather
from physarum_jax.engine.planning import make_plan
from physarum_jax.integrate import devices
from physarum_jax.integrate.plan import Goal

A, B, C, R = standard(3, 7, 4)
DYNAMICS = {
    "uniform": lambda a: pj.Uniform(),
    "non-uniform": pj.NonUniform,
    "refined": lambda a: pj.Refined(pj.responses.power(a)),
    "minimum-risk": pj.MinimumRisk,
}
QUICK = [("non-uniform", "cholesky")]


@pytest.mark.parametrize(
    ("kind", "linear_solver"),
    [
        pytest.param(*case, marks=[pytest.mark.slow] * (case not in QUICK))
        for case in itertools.product(DYNAMICS, ("cholesky", "cg"))
    ],
)
def test_cuda_programs_never_leave_the_device(kind, linear_solver):
    def everything(c, a):
        problem, dynamics = pj.Problem(A, B, c), DYNAMICS[kind](a)
        found = pj.solve(problem, dynamics, linear_solver=linear_solver)
        path = pj.simulate(problem, dynamics, [1.0, 2.0], linear_solver=linear_solver)
        return jnp.sum(found.objective) + jnp.sum(path.x)

    traced = jax.jit(jax.value_and_grad(everything, (0, 1))).trace(C, R)
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    calls = set(re.findall(r"custom_call @(\w+)", program))
    assert "stablehlo.while" in program
    assert calls == set()


def primitives(jaxpr, in_round=False):
    """Each primitive's name, and whether it lies within a round of steps."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if not (name == "cond" and equation.params.get("branches_platforms")):
            yield name, in_round
        is_round = name == "scan" and "round_" in str(equation.source_info.name_stack)
        for inner in jaxprs_in_params(equation.params):
            yield from primitives(inner, in_round or is_round)


@pytest.mark.parametrize(
    "call",
    [
        lambda problem: pj.solve(problem, backend="jax"),
        lambda problem: pj.simulate(problem, None, [1.0], backend="jax"),
        lambda problem: pj.convergence_time(problem, None, [1e-3], backend="jax"),
    ],
    ids=["solve", "simulate", "convergence_time"],
)
def test_no_step_makes_the_host_wait(call):
    traced = jax.make_jaxpr(lambda c: call(pj.Problem(A, B, c)).steps)(C)
    within = {name for name, in_round in primitives(traced.jaxpr) if in_round}
    assert "exp" in within and not within & {"while", "cond"}


def test_a_large_matrix_is_factored_in_one_batched_call():
    problem = pj.Problem(*standard(17, 30, 4)[:3])
    program = jax.jit(pj.solve).trace(problem).lower(lowering_platforms=("cuda",)).as_text()
    calls = re.findall(r"custom_call @.*", program)
    assert calls and all("cusolver_potrf_ffi" in c and "tensor<4x17x17xf64>" in c for c in calls)


def test_chunks_follow_device_memory():
    problem = pj.Problem(np.ones((32, 128)), np.ones((100_000, 32)))
    member, _ = gather(problem, None, None, gaps=[1e-6], tolerance=1e-2, end=1.0)
    member, plan = make_plan(member, Goal.CERTIFY, None, "auto", 100, "jax")
    small, large = (devices.chunk_shape(plan, member, 1, memory)[0] for memory in (2**30, 2**33))
    assert large == 8 * small
    assert 2**30 / 64 < small * 32 * 128 * 8 < 2**30 / 4


def test_several_devices_each_run_their_own_chunks():
    code = """
import jax, numpy as np, physarum_jax as pj
from physarum_jax.integrate import devices
jax.config.update("jax_enable_x64", True)
used, run = [], devices._run_chunk
def spy(plan, chunk, *rest):
    used.append(chunk.A.devices())
    return run(plan, chunk, *rest)
devices._run_chunk = spy
problem = pj.random.gaussian(jax.random.key(0), 3, 7, batch=13)
found = pj.solve(problem, backend="jax")
assert len(used) == len(set().union(*used)) == 2, used
print(*found.objective.tolist())
"""
    flags = "--xla_force_host_platform_device_count=2 --xla_backend_optimization_level=0"
    found = np.array(python(code, XLA_FLAGS=flags).stdout.split(), float)
    alone = pj.solve(pj.random.gaussian(jax.random.key(0), 3, 7, batch=13))
    np.testing.assert_allclose(found, alone.objective, rtol=1e-9)


def test_a_batch_of_many_chunks_comes_back_in_order():
    # Large batches on every core also show that LAPACK is kept out of its deadlock.
    problem = pj.Problem(*standard(3, 7, (3, 701))[:3])
    found = pj.solve(problem, backend="jax")
    assert found.converged.all()
    np.testing.assert_allclose(found.objective, pj.solve(problem).objective, rtol=2e-6)
