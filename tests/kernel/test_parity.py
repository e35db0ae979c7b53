"""The kernel against the pure JAX path, for every circuit and every goal."""

import pytest
from parity import CIRCUITS, assert_parity, crossing, gradient, optimum, path
from references import needs_kernel

pytestmark = needs_kernel


def cases():
    for circuit in CIRCUITS:
        for goal in (optimum, path, crossing, gradient):
            quick = circuit == "dense" or (circuit in ("mesh", "sparse") and goal is optimum)
            yield pytest.param(circuit, goal, marks=[pytest.mark.slow] * (not quick))


@pytest.mark.parametrize(("circuit", "goal"), list(cases()))
def test_both_paths_take_the_same_steps(circuit, goal):
    assert_parity(CIRCUITS[circuit](), goal)
