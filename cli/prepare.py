"""`dopplernet prepare`."""

from dopplernet.estimator.tracking.filters import DEFAULT_FILTER, prepare_filter


def prepare() -> None:
    """Example: dopplernet prepare"""
    prepare_filter(DEFAULT_FILTER)
