"""`dopplernet track`."""

from __future__ import annotations

import gc
import logging
import sys
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

from dopplernet.analysis.outcome import misses_m
from dopplernet.cli.support.arguments import Carrier, Height, LogPath, Output, Starts, WaveSpeed
from dopplernet.estimator.records import Array, Estimate
from dopplernet.estimator.tracking.node_checks import name_some
from dopplernet.estimator.tracking.steps import CrowdedRoundError
from dopplernet.estimator.tracking.tracker import DEFAULT_FILTER, FILTERS, Tracker
from dopplernet.formats import tables
from dopplernet.formats.logs import load_readings, placed_nodes, wave_of
from dopplernet.formats.output import check_output, whole_file
from dopplernet.formats.text import InputError, suggest

log = logging.getLogger(__name__)

# Each target learns about each node, so memory grows with their product.
MAX_TARGETS, MAX_PAIRS = 10_000, 4_000_000


def track(
    path: LogPath,
    nodes: Annotated[Path | None, Option(metavar="FILE", help="The nodes' positions: node,x,y[,z].")] = None,
    start: Starts = None,
    carrier: Carrier = None,
    wave_speed: WaveSpeed = None,
    height: Height = None,
    filter_name: Annotated[
        str | None,
        Option("--filter", metavar="NAME", help="auto (default), or a paper's: ekf, cnls-ekf, ekf-vc and more."),
    ] = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the paths: PNG, SVG or PDF.")] = None,
    truth: Annotated[Path | None, Option(metavar="FILE", help="Score against it: time,target,x,y.")] = None,
    output: Output = None,
) -> None:
    """Example: dopplernet track runs/first/recording.mcap --filter ekf -o fixes.csv"""
    gc.disable()  # it would go over the log's rows again and again, and they hold no cycles
    check_output(output, [path, nodes, start, truth], plot)
    true_paths = tables.read_truth(truth) if truth else {}
    filter_name = filter_name or DEFAULT_FILTER
    if filter_name not in FILTERS:
        raise InputError(f"--filter: there is no {filter_name!r}; {suggest(filter_name, FILTERS)}")
    readings, header, starts, recorded_m = load_readings(path)
    carrier_hz, wave_speed_mps = wave_of(path, readings, header, carrier, wave_speed)
    if nodes is None and not recorded_m:
        raise InputError(f"{path}: it does not say where its nodes are; add --nodes FILE")
    listed_m = recorded_m if nodes is None else tables.read_nodes(nodes)
    nodes_m = placed_nodes(readings, listed_m, nodes or path)
    targets = {reading.target for reading in readings}
    if len(targets) > (limit := min(MAX_TARGETS, MAX_PAIRS // len(nodes_m))):
        raise InputError(f"{path}: {len(targets)} targets, and among these nodes the limit is {limit}; split the log")
    if start is not None:
        starts = list(tables.read_starts(start).items())
        if not starts:
            log.warning("%s gives no position of any target", start)
        if strangers := dict(starts).keys() - targets:
            log.warning("%s: no readings of %s in %s", start, name_some(strangers), path)

    tracker = Tracker(
        nodes_m,
        filter_name=filter_name,
        carrier_hz=carrier_hz,
        wave_speed_mps=wave_speed_mps,
        height_m=header.height_m if height is None else height,
        target_heights_m=header.target_heights_m if height is None else None,
    )
    for target, place in starts:
        if target in targets:
            tracker.place(target, place)
    try:
        fixes = tracker.track(readings)
    except CrowdedRoundError as error:
        raise InputError(f"{path}: {error}; check its time column") from error
    tables.write_fixes(output, fixes)
    score = _score(fixes, true_paths, truth) if truth else ""
    if plot is not None:
        from dopplernet.analysis.pictures.track import draw_tracks

        with whole_file(plot) as partial:
            draw_tracks(fixes, nodes_m, true_paths, f"{path.name}, by {filter_name}\n{score}").savefig(partial, dpi=130)
    for words in tracker.warnings():
        log.warning("%s", words)
    if filter_name != DEFAULT_FILTER and (unplaced := {fix.target for fix in fixes} - dict(starts).keys()):
        log.warning("%s needs a start, and has none for %s; add --start, or use auto", filter_name, name_some(unplaced))
    if (lost := sum(fix.status == "searching" for fix in fixes)) > len(fixes) / 5:
        causes = "too few readings, long gaps, a target that never moves, or a wrong carrier or node position"
        log.warning("%d of %d fixes are 'searching' and cannot be trusted; look for %s", lost, len(fixes), causes)


def _score(fixes: Sequence[Estimate], true_paths: Mapping[str, Array], source: Path) -> str:
    """Of the fixes that fall within the truth's span of time."""
    found, errors_m = defaultdict(list), list[float]()
    for fix in fixes:
        if fix.target in true_paths and true_paths[fix.target][0, 0] <= fix.time_s <= true_paths[fix.target][-1, 0]:
            found[fix.target].append((fix.time_s, fix.x_m, fix.y_m))
    for target, rows in found.items():
        errors_m += misses_m(np.array(rows), true_paths[target])
    if not errors_m:
        log.warning("%s covers none of the fixes; check its targets' ids, and that it has the log's clock", source)
        return ""
    median_m, max_m = np.percentile(errors_m, [50, 95])
    figures = f"mean {np.mean(errors_m):.3f} m, median {median_m:.3f} m, 95% {max_m:.3f} m"
    score = f"error of {len(errors_m)} of {len(fixes)} fixes: {figures}"
    print(score, file=sys.stderr)
    return score
