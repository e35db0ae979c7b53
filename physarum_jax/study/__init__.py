"""Studies: sweeps of any call, stored as they go, on one machine or many."""

from .definition import Study, load
from .report import report
from .runner import rebuild, results, run, stored

__all__ = ["Study", "load", "rebuild", "report", "results", "run", "stored"]
