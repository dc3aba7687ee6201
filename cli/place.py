"""`dopplernet place`."""

from __future__ import annotations

import logging
import math
import sys
from pathlib import Path

import tomlkit

from dopplernet.cli import tables
from dopplernet.cli.output import check_output, whole_file
from dopplernet.deploy.site_file import load_site, site_text
from dopplernet.deploy.text import InputError
from dopplernet.estimator.health import name_some

log = logging.getLogger(__name__)


def place_nodes(name: str, nodes: Path, output: Path | None) -> None:
    """The site file keeps its comments and its layout. Heights stay as it has them."""
    check_output(output, [Path(name), nodes])
    heights_m = {node: place[2] for node, place in load_site(name, complete=False).receivers_m().items()}
    listed_m = {node: place for node, place in tables.read_nodes(nodes).items() if not math.isnan(place[0])}
    if not listed_m.keys() & heights_m.keys():
        raise InputError(f"{nodes}: it gives a position for none of the nodes of {name}; check the ids")
    if strangers := listed_m.keys() - heights_m.keys():
        log.warning("%s: left out, since %s has no such anchor or radar", name_some(strangers), name)
    if missing := heights_m.keys() - listed_m.keys():
        log.warning("%s: left as it was, since %s gives no position for it", name_some(missing), nodes)

    document = tomlkit.parse(site_text(name))
    for entry in (*document.get("anchor", ()), *document.get("radar", ())):
        if (node := str(entry["id"])) in listed_m:
            entry["position"] = [round(listed_m[node][0], 3) + 0.0, round(listed_m[node][1], 3) + 0.0, heights_m[node]]
            entry.pop("height_m", None)
    if output is None:
        sys.stdout.write(document.as_string())
    else:
        with whole_file(output) as partial:
            partial.write_text(document.as_string(), encoding="utf-8")
