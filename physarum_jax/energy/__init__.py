"""The energy system A diag(w) Aᵀ p = b, and three ways to solve it."""

from .cg import ConjugateGradient
from .cholesky import Cholesky
from .direct import SparseDirect
from .matrix import EnergyMatrix, EnergySolver
from .rows import Rows, independent_rows

SOLVERS: dict[str, EnergySolver] = {
    "cholesky": Cholesky(),
    "cg": ConjugateGradient(),
    "sparse": SparseDirect(),
}

__all__ = ["SOLVERS", "EnergyMatrix", "EnergySolver", "Rows", "independent_rows"]
