"""What the diagnosis can find. `wording.py` turns each finding into a sentence with its remedy."""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple


class Cause(Enum):
    """The comment on each says what the fields of its findings hold."""

    # Of the layout.
    NODES_IN_ONE_SPOT = auto()
    NODES_IN_LINE = auto()  # nodes
    TOO_FEW_NODES = auto()  # nodes, kind, and the number that is needed
    LEVEL_WITH_NODES = auto()  # the first guess of the height
    NO_SIDE_GIVEN = auto()  # the first guess of the height
    # Of single nodes.
    STUCK = auto()  # nodes, and since when
    SILENT = auto()  # a node, and since when
    DEAF = auto()  # a node
    DISAGREES = auto()  # a node
    SWAPPED = auto()  # two nodes
    # Of the readings.
    STAND_IN_VALUE = auto()  # the value that means no reading
    TOO_LARGE = auto()  # kind
    IGNORED_KINDS = auto()  # kinds
    SCALE = auto()  # the factor that turns lengths into metres
    OFFSET = auto()  # a target, and how much too long its ranges are
    HEIGHT = auto()  # a target, its given height, the height that fits, and the nodes' mean height
    FAR_BELOW = auto()  # a target, its given height, and its least distance above or below any node
    REFLECTIVE = auto()
    LATE = auto()  # targets
    TWO_TARGETS = auto()  # a target
    SEVERAL_BEFORE_RADARS = auto()  # targets
    MISFIT = auto()  # targets, and since when


class Finding(NamedTuple):
    cause: Cause
    subjects: tuple[str, ...] = ()  # nodes, targets or kinds
    values: tuple[float, ...] = ()
    kind: str = ""
    # Other causes that explain the readings nearly as well.
    alternatives: tuple[Finding, ...] = ()
