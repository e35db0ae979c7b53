"""A linear model of the costs, trained on PyEPO's shortest path and knapsack tasks.

Arguments: the training points, the epochs and the seeds; by default 1000 20 5. Every method starts
from the same weights and uses Adam on batches of 32. Regret is PyEPO's, on the exact problem. Our
layers and cvxpylayers train on the knapsack's relaxation. A first batch, which compiles, is not
timed.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import cvxpy
import numpy as np
import pyepo
import torch
from common import heading, target
from cvxpylayers.torch import CvxpyLayer
from pyepo.model import ort

import physarum_jax as pj
from physarum_jax.torch import Layer, solve

POINTS, EPOCHS, SEEDS = map(int, sys.argv[1:] or (1000, 20, 5))
TESTS, FEATURES, ITEMS, BATCH = 300, 5, 16, 32
RATE = 200 / (POINTS * EPOCHS)  # 1e-2 at full size; a shorter run must get as far


def shortest_path(seed: int) -> tuple[Any, pj.Problem, Any, Any]:
    model = ort.shortestPathModel((5, 5))
    data = pyepo.data.shortestpath.genData(POINTS + TESTS, FEATURES, (5, 5), 4, 0.5, seed)
    tails, heads = zip(*model.arcs, strict=True)
    return model, pj.Problem.from_edges(tails, heads, None, 0, 24, directed=True), *data


def knapsack(seed: int) -> tuple[Any, pj.Problem, Any, Any]:
    weights, *data = pyepo.data.knapsack.genData(POINTS + TESTS, FEATURES, ITEMS, 2, 4, 0.5, seed)
    A = np.c_[np.r_[weights, np.eye(ITEMS)], np.eye(ITEMS + 2)]  # with a slack for each row
    problem = pj.Problem(A, np.r_[20, 20, np.ones(ITEMS)], directed=True)
    return ort.knapsackModel(weights, [20, 20]), problem, *data


def losses(model: Any, problem: pj.Problem) -> dict[str, Callable[..., torch.Tensor]]:
    """Of the predicted costs, the true ones, and the true optimum and its value."""
    sense = 1 if model.modelSense == pyepo.EPO.MINIMIZE else -1
    layer, flow = Layer(problem, tol=1e-3), cvxpy.Variable(problem.m)
    costs = cvxpy.Parameter(problem.m)
    program = cvxpy.Problem(
        cvxpy.Minimize(costs @ flow + 0.5 * cvxpy.sum_squares(flow)),
        [np.asarray(problem.A) @ flow == np.asarray(problem.b), flow >= 0],
    )
    convex = CvxpyLayer(program, [costs], [flow])

    def posed(c: torch.Tensor) -> torch.Tensor:
        return torch.nn.functional.pad(sense * c, (0, problem.m - c.shape[-1]))

    def spo_plus(guess: Any, c: Any, best: Any, _: Any) -> torch.Tensor:
        worst = solve(problem, posed(2 * guess - c), gap=1e-3).objective
        return (sense * 2 * (guess * best).sum(-1) - worst).mean()

    return {
        "least squares": lambda guess, c, *_: ((guess - c) ** 2).mean(),
        "PyEPO's SPO+": pyepo.func.SPOPlus(model, processes=1),
        "cvxpylayers": lambda guess, c, *_: (posed(c) * convex(posed(guess))[0]).sum(-1).mean(),
        "SPO+ by our solve": spo_plus,
        "our Layer": lambda guess, c, *_: (posed(c) * layer(posed(guess))).sum(-1).mean(),
    }


def trained(loss: Callable, data: Any, seed: int) -> tuple[torch.nn.Module, float]:
    torch.manual_seed(seed)
    batches = torch.utils.data.DataLoader(data, BATCH, shuffle=True, drop_last=True)
    first = next(iter(batches))
    predictor = torch.nn.Linear(FEATURES, first[1].shape[-1])
    optimizer = torch.optim.Adam(predictor.parameters(), RATE)
    loss(predictor(first[0]), *first[1:]).backward()
    began = time.perf_counter()
    for _ in range(EPOCHS):
        for features, *truth in batches:
            optimizer.zero_grad()
            loss(predictor(features), *truth).backward()
            optimizer.step()
    return predictor, time.perf_counter() - began


def compare(task: Callable) -> None:
    results: dict[str, list] = {}
    for seed in range(SEEDS):
        model, problem, features, c = task(seed)
        train, test = (
            pyepo.data.dataset.optDataset(model, features[part], c[part])
            for part in (slice(POINTS), slice(POINTS, None))
        )
        for name, loss in losses(model, problem).items():
            predictor, seconds = trained(loss, train, seed)
            regret = pyepo.metric.regret(predictor, model, torch.utils.data.DataLoader(test, 100))
            results.setdefault(name, []).append((100 * regret, seconds))
    print(task.__name__)
    for name, rows in results.items():
        (regret, seconds), spread = np.mean(rows, 0), np.std(rows, 0, ddof=1)[0]
        print(f"  {name:<18} regret {regret:.1f}% ± {spread:.1f}, {seconds:.2f} s")
    theirs = np.array(results["PyEPO's SPO+"])
    for name in ("SPO+ by our solve", "our Layer"):
        regret, seconds = np.mean(results[name], 0)
        excess = (regret - theirs[:, 0].mean()) / theirs[:, 0].std(ddof=1)
        target(f"{name}: regret above SPO+'s, in its spreads", excess, most=1)
        target(f"{name}: time over SPO+'s", seconds / theirs[:, 1].mean(), most=0.1)


if __name__ == "__main__":
    heading(__doc__)
    torch.set_num_threads(1)
    compare(shortest_path)
    compare(knapsack)
