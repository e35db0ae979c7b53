"""Ready-made differentiable experiments, on optax. Each result has a `plot()`."""

from .costs import learn_costs, smooth_flow
from .design import design_schedule
from .fit import fit_reactivities, fit_response
from .optimize import Search, minimize, within
from .ranking import Ranking, rank_edges

__all__ = [
    "Ranking",
    "Search",
    "design_schedule",
    "fit_reactivities",
    "fit_response",
    "learn_costs",
    "minimize",
    "rank_edges",
    "smooth_flow",
    "within",
]
