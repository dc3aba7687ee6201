"""The command `place`, which writes surveyed positions into a copy of a site file."""

from __future__ import annotations

import logging
import math
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

from typer import Argument

from dopplernet.cli.support.arguments import Output, SiteName
from dopplernet.deploy.site.earth import earth_frame
from dopplernet.deploy.site.editing import with_survey
from dopplernet.deploy.site.loading import load_site
from dopplernet.deploy.site.schema import Site
from dopplernet.estimator.tracking.diagnosis.wording import name_some
from dopplernet.formats.logs.loading import placed_nodes
from dopplernet.formats.output import check_output, whole_file
from dopplernet.formats.places.tables import Point, read_node_table
from dopplernet.formats.text import InputError

log = logging.getLogger(__name__)

SAME_PLACE_M = 1.0


def place(
    name: SiteName,
    nodes: Annotated[
        Path, Argument(metavar="NODES", help="A survey's table. Heights change only where it has a sigma_z.")
    ],
    output: Output = None,
) -> None:
    """Example: dopplernet place yard.toml nodes.csv -o yard-surveyed.toml"""
    check_output(output, [Path(name), nodes])
    site = load_site(name, complete=False)
    heights_m = {node: point_m[2] for node, point_m in site.receivers_m().items()}
    table = read_node_table(nodes, earth_frame(site), needs_heights=False)
    listed_m = placed_nodes(table.nodes.places_m)
    if not listed_m.keys() & heights_m.keys():
        raise InputError(f"{nodes}: it gives a position for none of the nodes of {name}; check the ids")
    if strangers := listed_m.keys() - heights_m.keys():
        log.warning("%s: left out, since %s has no such anchor or radar", name_some(strangers), name)
    if missing := heights_m.keys() - listed_m.keys():
        log.warning("%s: left as it was, since %s gives no position for it", name_some(missing), nodes)

    if not _is_in_frame(site, listed_m):
        others = "the positions of assistants, starts, zones, waypoints and the floor plan stay as they were"
        log.warning("the survey may be in a frame of its own, and %s; restate them in it", others)

    # A two-dimensional survey writes 0 for a height that it was not given, so only measured heights are taken.
    heights_m |= {node: round(listed_m[node][2], 3) + 0.0 for node in table.surveyed_heights & listed_m.keys()}
    positions_m = {node: (x_m, y_m, heights_m[node]) for node, (x_m, y_m, _) in listed_m.items() if node in heights_m}
    text = with_survey(name, positions_m, table.range_offsets_m, output)
    if output is None:
        sys.stdout.write(text)
    else:
        with whole_file(output) as partial:
            partial.write_text(text, encoding="utf-8")


def _is_in_frame(site: Site, listed_m: Mapping[str, Point]) -> bool:
    """Return whether the survey agrees with at least three of the positions that the site already had."""
    pairs = ((point_m, listed_m[node]) for node, point_m in site.receivers_m().items() if node in listed_m)
    return sum(math.dist(one[:2], other[:2]) < SAME_PLACE_M for one, other in pairs) >= 3
