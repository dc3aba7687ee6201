"""Why a node could not be placed, and where to walk next."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dopplernet.estimator.records import Mask
from dopplernet.estimator.survey.ranges import Ranges
from dopplernet.estimator.survey.solver.grow import MIN_EVENTS, MIN_NODES, NODE_MARGIN, Scout
from dopplernet.estimator.survey.solver.state import Map

UNHEARD = "there are no ranges from it; check that it works, and walk the tag near it"
SEPARATE = (
    "it is in a separate group, which shares too few events with the rest; walk the tag to and fro between the two"
)


def explain(ranges: Ranges, fit: Map | None, nodes: Mask, names: Sequence[str]) -> dict[int, str]:
    """Return why each of these nodes is not placed, by row. Nodes with no ranges are left out."""
    counts = np.bincount(ranges.nodes, minlength=len(nodes))
    shared = np.bincount(ranges.nodes[ranges.useful_sizes()[ranges.events] >= MIN_NODES], minlength=len(nodes))
    located, mirrored = shared.copy(), np.ones(len(nodes), dtype=bool)
    if fit is not None and nodes.any():
        scout = Scout(ranges)
        scout.see(fit)
        found, _ = scout.place(fit, nodes)
        located[:] = 0
        located[found.owners] = found.counts
        mirrored[found.owners] = (found.margins <= NODE_MARGIN) | ~scout.are_wide(scout.usable(nodes), len(nodes))[
            found.owners
        ]

    reasons = {}
    for node in np.flatnonzero(nodes & (counts > 0)).tolist():
        company = np.bincount(ranges.nodes[np.isin(ranges.events, ranges.events[ranges.nodes == node])])
        company[node] = 0
        near = (
            " and ".join(names[other] for other in np.argsort(-company, kind="stable")[:2] if company[other])
            or "other nodes"
        )
        if counts[node] < MIN_EVENTS:
            reasons[node] = f"too few events: it heard {counts[node]}, and needs {MIN_EVENTS}; walk the tag round it"
        elif shared[node] < MIN_EVENTS:
            reasons[node] = (
                f"too few events: it must hear the tag together with two other nodes; walk between it and {near}"
            )
        elif located[node] < MIN_EVENTS:
            reasons[node] = (
                f"too few of its events could be located from placed nodes; walk from it past {near} to the rest"
            )
        elif mirrored[node]:
            reasons[node] = (
                f"its mirror image fits too, as the walk was too straight; walk a loop between it and {near}"
            )
        else:
            reasons[node] = "it was seen from only one direction; walk the tag closer to it, and round it"
    return reasons
