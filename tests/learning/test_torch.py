import jax
import numpy as np
import pytest
import torch
from references import optima, python

import physarum_jax as pj
from physarum_jax.torch import Layer, solve

MASSES = torch.tensor([0.2, 0.7, 0.1, -0.3, -0.3, -0.4], dtype=torch.float64)
PROBLEM = pj.Problem.from_transport(MASSES[:3].numpy(), -MASSES[3:].numpy(), np.ones((3, 3)))


def costs(dtype=torch.float64):
    """Not contiguous."""
    return torch.tensor(
        np.random.default_rng(0).normal(size=(9, 2)), dtype=dtype
    ).T.requires_grad_()


def balanced(raw):
    return torch.cat([raw[:3].softmax(0), -raw[3:].softmax(0)])


@pytest.mark.parametrize(
    "call", [Layer(PROBLEM, 3.0), lambda c, b: solve(PROBLEM, c, b, gap=1e-9).objective]
)
def test_gradcheck(call):
    inputs = costs(), MASSES.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda c, raw: call(c, balanced(raw)), inputs)


def test_float32_tensors_need_no_setting_of_jax_and_change_none():
    c = costs(torch.float32)
    expected = optima(pj.Problem(PROBLEM.A, PROBLEM.b, c.detach().numpy(), directed=True))
    with jax.enable_x64(False):
        found = solve(PROBLEM, c, MASSES.float())
        found.objective.sum().backward()
        assert jax.numpy.ones(1).dtype == np.float32
    assert found.converged.all() and found.objective.dtype == c.grad.dtype == torch.float32
    np.testing.assert_allclose(found.objective.detach(), expected, rtol=1e-5)
    np.testing.assert_allclose(c.grad, found.flow, atol=1e-6)


def test_a_member_that_fails_has_nan_for_its_gradient():
    c = costs()
    flow = Layer(PROBLEM, 3.0)(c, torch.stack([MASSES, MASSES + 0.1]))
    (flow**2).sum().backward()
    assert c.grad[0].isfinite().all() and c.grad[1].isnan().all() and flow[1].isnan().all()


def test_importing_the_package_leaves_torch_alone():
    python("import sys, physarum_jax; assert 'torch' not in sys.modules")
