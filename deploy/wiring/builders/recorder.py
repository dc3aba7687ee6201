"""Builds the recorder."""

from __future__ import annotations

import math

from dopplernet.broker.recording.files import Header
from dopplernet.deploy.wiring.role import Supplies
from dopplernet.nodes.recorder import Recorder


def build_recorder(supplies: Supplies) -> Recorder:
    assert supplies.run.recording is not None
    return Recorder(supplies.runtime, supplies.run.recording, _header(supplies), supplies.site.recorder.max_mb * 2**20)


def _header(supplies: Supplies) -> Header:
    site = supplies.site
    nodes_m = site.receivers_m()
    unsurveyed_heights_m = {node: z_m for node, (x_m, _, z_m) in nodes_m.items() if math.isnan(x_m)}
    height_m = 0.0
    if site.inlet:
        height_m = site.inlet.height_m
    elif site.follows_people():
        height_m = site.people_height_m()
    return Header(
        site.site.name,
        site.site.carrier_hz,
        site.site.wave_speed_mps,
        nodes_m={node: place for node, place in nodes_m.items() if node not in unsurveyed_heights_m},
        target_heights_m=dict(supplies.run.target_heights_m()),
        unsurveyed_heights_m=unsurveyed_heights_m,
        scenery=supplies.scenery(),
        height_m=height_m,
        dimensions=site.tracking.dimensions,
        range_offsets_m=site.range_offsets_m(),
    )
