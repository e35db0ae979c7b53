"""The share of hard instances certified at each gap, and the error of convergence times."""

import warnings

import jax
import numpy as np
from common import heading, standard

import physarum_jax as pj

GAPS = [1e-2, 1e-4, 1e-6]


def shares(gaps: list[float]) -> None:
    key = jax.random.key(0)
    gaussian, a = standard(8, 32, 4096)
    cases = {
        "standard 8 × 32": (gaussian, a),
        "standard 16 × 64": standard(16, 64, 4096),
        "reactivities over four decades": (
            gaussian,
            pj.random.reactivities(key, 32, 1e4, batch=4096),
        ),
        "2-sparse signals, 11 × 37": (pj.random.sparse_recovery(key, 11, 37, 2, batch=4096), 1.0),
    }
    for name, (problem, a) in cases.items():
        found = (pj.solve(problem, pj.NonUniform(a), gap=gap, max_steps=2000) for gap in gaps)
        counts = [int(one.converged.sum()) for one in found]
        print(f"{name}, of 4096: {dict(zip(gaps, counts, strict=True))}")


if __name__ == "__main__":
    heading(__doc__)
    print("float64")
    shares([1e-6, 1e-8, 1e-10])
    print("float32")
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        shares([1e-3, 1e-4, 1e-5])
    for n in (8, 16):
        problem, a = standard(n, 4 * n, 2048)
        usual, tight = (
            pj.convergence_time(problem, pj.NonUniform(a), GAPS, tol=t).time for t in (None, 1e-8)
        )
        errors = np.abs(np.asarray(usual / tight) - 1).max(axis=1)
        print(
            f"times at {n} × {4 * n}: {np.mean(errors < 0.01):.2%} within 1%, median "
            f"{np.median(errors):.0e}"
        )
