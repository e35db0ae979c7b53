"""Pictures of problems and results. Each function returns a Matplotlib figure."""

from .history import history
from .network import animate, network
from .style import save

__all__ = ["animate", "history", "network", "save"]
