"""Conjugate gradients with a Jacobi preconditioner. It needs only products with A."""

import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from .matrix import EnergyMatrix, EnergySolver


class ConjugateGradient(EnergySolver):
    def factor(self, matrix: EnergyMatrix) -> tuple[EnergyMatrix, Float[Array, " n"]]:
        return matrix, 1 / matrix.diagonal()

    def solve(
        self, factor: tuple[EnergyMatrix, Float[Array, " n"]], rhs: Float[Array, " n"]
    ) -> Float[Array, " n"]:
        matrix, inverse_diagonal = factor
        epsilon = float(jnp.finfo(rhs.dtype).eps)
        size = jnp.linalg.norm(rhs)
        unit = rhs / jnp.where(size > 0, size, 1)
        # The stress of a dead edge rests on the last digits of the residual, so go all the way.
        p, _ = cg(
            matrix.__call__,
            unit,
            tol=epsilon,
            maxiter=20 * len(rhs) + 50,
            M=lambda v: inverse_diagonal * v,
        )
        solved = jnp.linalg.norm(matrix(p) - unit) <= 3 * epsilon**0.5
        return jnp.where(solved, size * p, jnp.nan)
