"""The mathematics. Nothing here does I/O or reads a clock."""

from dopplernet.estimator.records import Estimate, Reading, Round, Start
from dopplernet.estimator.tracking.tracker import FILTERS, Tracker

__all__ = ["FILTERS", "Estimate", "Reading", "Round", "Start", "Tracker"]
