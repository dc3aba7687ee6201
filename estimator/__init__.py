"""The mathematics. Nothing here does I/O or reads a clock."""

from dopplernet.estimator.records import Difference, Estimate, Estimate3d, Reading, Round, Start
from dopplernet.estimator.tracking.diagnosis.findings import Cause, Finding
from dopplernet.estimator.tracking.filters import FILTERS
from dopplernet.estimator.tracking.people.tracker import PeopleTracker
from dopplernet.estimator.tracking.tracker import Tracker

__all__ = [
    "FILTERS",
    "Cause",
    "Difference",
    "Estimate",
    "Estimate3d",
    "Finding",
    "PeopleTracker",
    "Reading",
    "Round",
    "Start",
    "Tracker",
]
