"""Says each finding in words, with its remedy."""

from __future__ import annotations

import math
from collections.abc import Iterable

from dopplernet.estimator.tracking.diagnosis.findings import Cause, Finding

NAMES_SHOWN = 8
UNITS = {"feet": ("ft", 0.3048), "inches": ("in", 0.0254), "centimetres": ("cm", 0.01), "millimetres": ("mm", 0.001)}
# A scale within this fraction of a unit is named as that unit.
UNIT_TOLERANCE = 0.15

_TEMPLATES = {
    Cause.NODES_IN_ONE_SPOT: "the nodes are all in one spot, as if in degrees; give metres, or latitude and longitude",
    Cause.NODES_IN_LINE: "{names} lie on one line, so its two sides cannot be told apart; move one of them off it",
    Cause.TOO_FEW_NODES: (
        "too few receivers: only {names} give readings, and it takes {0:g} to be sure of a position from {kind}; "
        "add more"
    ),
    Cause.LEVEL_WITH_NODES: (
        "the layout cannot tell height, since all nodes are as high as the first guess of {0:g} m; "
        "mount some higher or lower, or guess a height on the targets' side of them"
    ),
    Cause.NO_SIDE_GIVEN: (
        "the nodes are nearly level, so above and below {0:g} m look alike; guess a height on one side"
    ),
    Cause.STUCK: (
        "{names} got stuck at {0:.0f} s, and the repeats of one value were left out; "
        "check the power and the firmware, and whatever passes the readings on"
    ),
    Cause.SILENT: (
        "{names} has been silent since {0:.0f} s, though nodes further off still give readings; "
        "check its power, its antenna and its link"
    ),
    Cause.DEAF: "{names} is alive but hears nothing, though nodes further off do; check its antenna and where it faces",
    Cause.DISAGREES: "{names} keeps disagreeing with the other nodes; check its id, its position and its sign",
    Cause.STAND_IN_VALUE: "the value {0:g} seems to mean no reading, and was left out; leave such values empty",
    Cause.TOO_LARGE: (
        "values of {kind} are too large to keep their digits; "
        "count from a recent zero, and check that their unit is not a counter's ticks"
    ),
    Cause.IGNORED_KINDS: "this filter ignores readings of {names}; use auto",
    Cause.FAR_BELOW: (
        "all nodes are {1:.0f} m or more above or below {names}; "
        "check that their z and its height of {0:g} m have one zero"
    ),
    Cause.REFLECTIVE: (
        "the site is too reflective for Doppler shifts alone, so fixes are metres off; "
        "add a range every 2 s or so, as from UWB radios, or more anchors near the targets"
    ),
    Cause.LATE: (
        "the readings of {names} are stamped before those already tracked, and are dropped; "
        "look for a clock that was set back, or for two tags with one id"
    ),
    Cause.TWO_TARGETS: (
        "the readings of {names} keep jumping between two targets; "
        "look for two tags with one id, or for a clock that restarted"
    ),
    Cause.SEVERAL_BEFORE_RADARS: (
        "the radars' speeds of {names} cannot be explained by one, so there may be several targets; "
        "to follow them all, set tracking.people, or leave the log's target empty"
    ),
    Cause.MISFIT: (
        "the readings of {names} did not agree with the layout and with any motion, first at {0:.0f} s, so those "
        "fixes are 'searching'; look for garbage or interference then, or else for a wrong unit, carrier, height, id "
        "or node position"
    ),
}


def name_some(names: Iterable[str], limit: int = NAMES_SHOWN) -> str:
    """Lists the first few names in order, and counts the rest."""
    ordered = sorted(names)
    listed = ", ".join(ordered[:limit])
    return f"{listed} and {len(ordered) - limit} more" if len(ordered) > limit else listed


def in_words(finding: Finding) -> str:
    return ". Or else ".join(_sentence(one) for one in (finding, *finding.alternatives))


def _sentence(finding: Finding) -> str:
    names = name_some(finding.subjects)
    match finding.cause, finding.values:
        case Cause.SWAPPED, _:
            return f"{' and '.join(finding.subjects)} seem to be swapped; check their ids"
        case Cause.SCALE, (scale,):
            return _unit_sentence(scale)
        case Cause.OFFSET, (offset_m,):
            return (
                f"all ranges of {names} read about {abs(offset_m):.1f} m too {'long' if offset_m > 0 else 'short'}; "
                "calibrate the antenna delay, or take that offset off"
            )
        case Cause.HEIGHT, (given_m, fitted_m, level_m):
            return (
                f"{names} seems to be {abs(fitted_m - level_m):.1f} m above or below the nodes, and not "
                f"{abs(given_m - level_m):.1f} m; check that the nodes' z and its height of {given_m:g} m have one "
                f"zero, or set that height to about {fitted_m:.1f}, or track it in three dimensions"
            )
    return _TEMPLATES[finding.cause].format(*finding.values, names=names, kind=finding.kind)


def _unit_sentence(scale: float) -> str:
    for name, (symbol, metres) in UNITS.items():
        if math.isclose(scale, metres, rel_tol=UNIT_TOLERANCE):
            return f"the ranges seem to be in {name}; name the log's column value_{symbol}, or send metres"
        if math.isclose(1 / scale, metres, rel_tol=UNIT_TOLERANCE):
            return f"the nodes' positions seem to be in {name}; name their columns x_{symbol} and so on, or give metres"
    return f"lengths read about {1 / scale:.2g} times what the layout allows; check their unit, and the wave's speed"
