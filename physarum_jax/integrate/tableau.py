"""Rosenbrock methods, in the form of Hairer and Wanner that needs no products with J.

(I / (γh) - J) kᵢ = r(t + nodeᵢ h, u + Σ aᵢⱼ kⱼ) + Σ cᵢⱼ kⱼ / h + driftᵢ h ∂r/∂t
"""

from typing import NamedTuple

import numpy as np


class Tableau(NamedTuple):
    order: int
    gamma: float
    a: tuple[tuple[float, ...], ...]
    c: tuple[tuple[float, ...], ...]
    nodes: tuple[float, ...]
    drift: tuple[float, ...]
    weights: tuple[float, ...]
    errors: tuple[float, ...]
    # u(θ) = u0 + θ (u1 - u0 + (1 - θ)(d1 + θ d2)), with d1 and d2 these combinations of the kᵢ.
    dense: tuple[tuple[float, ...], tuple[float, ...]] = ((), ())
    safety: float = 0.9  # the next step, as a share of the longest that the error would allow
    first_step: float = 1.0  # as a multiple of the usual one
    # A rate that reads other edges' x adds a term to J that Woodbury does not cover. Each
    # correction for it gains one order in h. `solve` does without, as the term vanishes at an
    # optimum.
    corrections: int = 0


def padded(rows: tuple[tuple[float, ...], ...], width: int) -> np.ndarray:
    return np.array([[*row, *[0.0] * (width - len(row))] for row in rows])


_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)

# Hairer and Wanner, Solving Ordinary Differential Equations II: order 4(3), stiffly accurate.
RODAS4 = Tableau(
    order=4,
    gamma=0.25,
    corrections=3,
    a=(
        (),
        (1.544,),
        (0.9466785280815826, 0.2557011698983284),
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        _LAST,
        (*_LAST, 1.0),
    ),
    c=(
        (),
        (-5.6688,),
        (-2.430093356833875, -0.2063599157091915),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
        (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
        (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136,
         -6.058818238834054),
    ),
    nodes=(0.0, 0.386, 0.21, 0.63, 1.0, 1.0),
    drift=(0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0),
    weights=(*_LAST, 1.0, 1.0),
    errors=(0.0, 0.0, 0.0, 0.0, 0.0, 1.0),
    dense=(
        (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823,
         1.025137723295662),
        (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386,
         -6.594389125716872),
    ),
)  # fmt: skip

# Sandu and others: order 3(2), stiffly accurate, and four factorizations a step in place of seven.
# It has no dense output, so it serves `solve` alone.
RODAS3 = Tableau(
    order=3,
    gamma=0.5,
    a=((), (0.0,), (2.0, 0.0), (2.0, 0.0, 1.0)),
    c=((), (4.0,), (1.0, -1.0), (1.0, -1.0, -8 / 3)),
    nodes=(0.0, 0.0, 1.0, 1.0),
    drift=(0.5, 1.5, 0.0, 0.0),
    weights=(2.0, 0.0, 1.0, 1.0),
    errors=(0.0, 0.0, 0.0, 1.0),
)

_G = 1 + 0.5**0.5

# Verwer and others: order 2(1) with any matrix in place of J, so it does without ∂r/∂t. Its error
# estimate is that of its first-order partner, and so is scaled down. It serves carried.py.
ROS2 = Tableau(
    order=2,
    gamma=_G,
    a=((), (1 / _G,)),
    c=((), (-2 / _G,)),
    nodes=(0.0, 1.0),
    drift=(0.0, 0.0),
    weights=(1.5 / _G, 0.5 / _G),
    errors=(0.15 / _G, 0.15 / _G),
    safety=0.55,
    first_step=4.0,
)
