"""Does the work of `survey --refine`, which improves rough positions of nodes from Doppler readings."""

from __future__ import annotations

import logging
import math
import statistics
from collections.abc import Mapping
from pathlib import Path

from dopplernet.cli.support.log_tracker import limits_among
from dopplernet.estimator.models.model import Wave
from dopplernet.estimator.survey.refine.refine import REFINING_KINDS, PathRow, is_usable, refine
from dopplernet.estimator.survey.result import Survey
from dopplernet.estimator.tracking.diagnosis.wording import name_some
from dopplernet.formats.logs.loading import (
    check_heard,
    check_wave,
    load_readings,
    nodes_named,
    on_one_clock,
    placed_nodes,
)
from dopplernet.formats.logs.rows import Known
from dopplernet.formats.places.tables import Point
from dopplernet.formats.text import InputError

log = logging.getLogger(__name__)

# The number of nodes is limited because their covariance is dense, and is inverted at each step.
MIN_NODES = 3
MAX_NODES = 500
MIN_WITHIN_M = 0.001
MAX_WITHIN_M = 1000.0
NO_POSITION = "--refine needs a rough position to start from; give one"


def refined(
    path: Path,
    nodes: Path | None,
    given_m: Mapping[str, Point],
    within_m: float,
    carrier_hz: float | None,
    wave_speed_mps: float | None,
    height_m: float | None,
) -> tuple[Survey, dict[str, Point], list[PathRow], str]:
    """Return the refined survey, the given nodes, the targets' paths, and a remark for the command's last line.

    `given_m` holds the contents of the file `nodes`. A setting that is None comes from the recording or the default.
    """
    if nodes is None:
        raise InputError("--refine improves positions that are roughly known; add --nodes FILE, with node,x,y[,z]")
    if not MIN_WITHIN_M <= within_m <= MAX_WITHIN_M:
        span = f"from {MIN_WITHIN_M:g} to {MAX_WITHIN_M:g}"
        raise InputError(f"--refine {within_m:g}: give the metres by which the nodes may be off, {span}")
    rough_m = placed_nodes(given_m)
    if len(rough_m) < MIN_NODES:
        raise InputError(f"{nodes}: --refine needs rough positions of {MIN_NODES} or more nodes; fill in x and y")
    if len(rough_m) > MAX_NODES:
        raise InputError(f"{nodes}: {len(rough_m)} nodes, and the limit of --refine is {MAX_NODES}; do it in parts")

    source = load_readings(path, Known(nodes=given_m, has_all_nodes=True), limits_among(path, given_m).check)
    readings = on_one_clock(path, source)
    header = source.header
    limits_among(path, given_m).check(readings)  # load_readings checks only tables, and not recordings
    kinds = {reading.kind for reading in readings}
    if unfit := kinds.difference(REFINING_KINDS):
        complaint = f"{path}: --refine cannot use readings of {name_some(unfit)}"
        if unfit == kinds:
            raise InputError(f"{complaint}; record some of {', '.join(REFINING_KINDS)}")
        log.warning("%s, and leaves them out", complaint)
    check_heard(nodes_named(readings), rough_m, nodes)
    if not (readings := [reading for reading in readings if is_usable(reading, rough_m)]):
        raise InputError(f"{path}: no reading has a value and is of nodes with a position in {nodes}; check the ids")
    carrier_hz = carrier_hz or header.carrier_hz
    wave_speed_mps = wave_speed_mps or header.wave_speed_mps
    check_wave(path, readings, header, carrier_hz, wave_speed_mps)
    heights_m = {
        target: header.target_heights_m.get(target, header.height_m) if height_m is None else height_m
        for target in {reading.target for reading in readings}
    }

    survey, rows = refine(
        readings, rough_m, within_m, wave=Wave.of(wave_speed_mps, carrier_hz), target_heights_m=heights_m
    )
    survey.unplaced.update({node: NO_POSITION for node in given_m if node not in rough_m})
    moved_m = statistics.fmean(math.dist(place[:2], rough_m[node][:2]) for node, place in survey.placed.items())
    sigma_m = statistics.fmean(place.sigma_m for place in survey.placed.values())
    return survey, dict(given_m), rows, f"; on average they moved {moved_m:.2f} m, and have a sigma of {sigma_m:.2f} m"
