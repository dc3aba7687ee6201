"""Decides who transmits when. These names are public, for policies of your own."""

from dopplernet.estimator.scheduling.policies import Policy
from dopplernet.estimator.scheduling.slot import Slot, Waiting

__all__ = ["Policy", "Slot", "Waiting"]
