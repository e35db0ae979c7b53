"""Donoho and Tanner's phase diagram: how sparse must a signal be for basis pursuit to find it?"""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import norm

import physarum_jax as pj


def planted(key: Any, m: int, measured: int, sparsity: int) -> tuple[pj.Problem, Any]:
    """`measured` is n/m and `sparsity` is k/n, both in percent."""
    n = m * measured // 100
    return pj.random.sparse_recovery(key, n, m, max(round(n * sparsity / 100), 1), with_signal=True)


def threshold() -> tuple[np.ndarray, np.ndarray]:
    """n/m and k/n along their curve, as m grows without bound."""
    z = np.linspace(4, 1e-3, 400)
    excess = norm.pdf(z) - z * norm.sf(z)
    return 2 * norm.pdf(z) / (z + 2 * excess), excess / norm.pdf(z)


def main(out: Path, m: int, measured: list[int], sparsity: list[int], instances: int) -> np.ndarray:
    study = pj.study.Study(
        title="Sparse recovery",
        instances=instances,
        call="solve",
        measure="recovered",
        problem={"function": planted, "m": m, "measured": measured, "sparsity": sparsity},
    )
    rows = pj.study.run(study, out).sort("setting").collect()
    found = (rows["recovered"] & rows["converged"]).to_numpy()
    shares = found.reshape(len(measured), len(sparsity), -1).mean(axis=2)

    figure = Figure(layout="constrained")
    panel = figure.add_subplot(xlabel="n/m", ylabel="k/n")
    cells = panel.pcolormesh(np.divide(measured, 100), np.divide(sparsity, 100), shares.T)
    panel.autoscale(False)
    panel.plot(*threshold(), color="red", label="Donoho and Tanner")
    panel.legend()
    figure.colorbar(cells, label="share recovered")
    figure.savefig(out / "phase-diagram.png")
    return shares


if __name__ == "__main__":
    main(Path("out/phase-diagram"), 100, list(range(10, 100, 10)), list(range(5, 100, 10)), 32)
