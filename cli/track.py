"""`dopplernet track`."""

from __future__ import annotations

import contextlib
import gc
import itertools
import logging
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from operator import attrgetter
from pathlib import Path
from typing import Annotated

from typer import Option

from dopplernet.cli.support.arguments import (
    Carrier,
    Height,
    LogPath,
    Models,
    Output,
    Spatial,
    Starts,
    WaveSpeed,
)
from dopplernet.cli.support.log_tracker import LogTracker, TrackOptions, limits_among
from dopplernet.estimator.models.kinds import models_with
from dopplernet.estimator.records import AnyEstimate, AnyReading, Array
from dopplernet.estimator.tracking.filters import DEFAULT_FILTER
from dopplernet.formats.exports import tables
from dopplernet.formats.logs.limits import LogLimits
from dopplernet.formats.logs.loading import TABLE_HEADER, Log, is_table, load_readings
from dopplernet.formats.logs.log_table import IrregularLogError, log_parts, whole_rounds
from dopplernet.formats.logs.rows import Known
from dopplernet.formats.logs.stretches import split_path
from dopplernet.formats.output import check_output, whole_file
from dopplernet.formats.places.tables import Nodes, NodeTable, for_targets, read_node_table, read_starts, read_truth
from dopplernet.formats.plugins.lookup import load_models
from dopplernet.formats.text import InputError

log = logging.getLogger(__name__)

PART_READINGS = 50_000
# So many are read before the first is tracked, and more while new targets come, so that a refusal need not wait.
READ_AHEAD = 200_000
MOST_READ_AHEAD = 1_500_000

_TIME = attrgetter("time_s")


def track(
    path: LogPath,
    nodes: Annotated[
        Path | None, Option(metavar="FILE", help="The nodes' positions: node,x,y[,z][,offset], or degrees.")
    ] = None,
    start: Starts = None,
    carrier: Carrier = None,
    wave_speed: WaveSpeed = None,
    height: Height = None,
    filter_name: Annotated[
        str, Option("--filter", metavar="NAME", help="Or a paper's, such as ekf or cnls-ekf, or your module:Class.")
    ] = DEFAULT_FILTER,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the paths: PNG, SVG or PDF.")] = None,
    truth: Annotated[Path | None, Option(metavar="FILE", help="Score against it: time,target,x,y[,z].")] = None,
    output: Output = None,
    spatial: Spatial = False,
    smooth: Annotated[bool, Option("--smooth", help="Let each fix use the later readings too.")] = False,
    model_names: Models = None,
) -> None:
    """Example: dopplernet track runs/first/recording.mcap --filter ekf -o fixes.csv"""
    gc.disable()  # it would go over the log's rows again and again, and they hold no cycles
    check_output(output, [path, nodes, start, truth], plot)
    if smooth and filter_name != DEFAULT_FILTER:
        raise InputError(f"--smooth: {filter_name} cannot smooth; leave out --filter or --smooth")
    models = load_models(model_names or (), "--model")
    layout = read_node_table(nodes) if nodes else None
    true_paths = read_truth(truth, layout.nodes.frame if layout else None) if truth else {}
    options = TrackOptions(path, nodes, start, filter_name, models, carrier, wave_speed, height, spatial, smooth)
    tracker, kept = _track(options, layout, output, keeps_fixes=bool(truth or plot))
    if truth or plot:
        from dopplernet.analysis.track_score import score_track

        fixes, true_paths = _by_stretch(kept, true_paths)
        score = ""
        if truth and tracker.session.people:
            from dopplernet.analysis.people_score import describe_people

            score = describe_people(fixes, tracker.people_names, tracker.session.scan_times_s, true_paths)
        if truth and not (tracker.session.people and {fix.target for fix in fixes} <= tracker.people_names):
            score = "\n".join(filter(None, [score_track(fixes, true_paths, truth), score]))
        print(score, file=sys.stderr, end="\n" * bool(score))
    if plot is not None:
        from dopplernet.analysis.pictures.track import draw_tracks

        with whole_file(plot) as partial:
            title = f"{path.name}, by {filter_name}\n{score}"
            draw_tracks(fixes, tracker.nodes_m, true_paths, title).savefig(partial, dpi=130)
    for words in tracker.warnings():
        log.warning("%s", words)


def _track(
    options: TrackOptions, nodes: NodeTable | None, output: Path | None, *, keeps_fixes: bool
) -> tuple[LogTracker, list[tuple[int, AnyEstimate]]]:
    """Track a log, reading it in parts if it is a table in order of time, and otherwise all at once.

    Each fix that is kept comes with the number of its stretch of the log. A stretch ends where the clock restarts.
    """
    path = options.log
    (nodes_m, frame) = nodes.nodes if nodes else Nodes({})
    starts = read_starts(options.start, frame) if options.start else {}

    def run(
        tracker: LogTracker, stretches: Iterable[Iterable[Sequence[AnyReading]]]
    ) -> tuple[LogTracker, list[tuple[int, AnyEstimate]]]:
        kept = list[tuple[int, AnyEstimate]]()

        def fixes() -> Iterator[AnyEstimate]:
            for number, part in tracker.track(stretches):
                kept.extend(zip(itertools.repeat(number), part if keeps_fixes else ()))
                yield from part

        tables.write_fixes(output, fixes(), dimensions=tracker.session.settings.dimensions, frame=frame, is_held=True)
        return tracker, kept

    known = Known(models_with(options.models), nodes_m, bool(nodes))
    limits = limits_among(path, nodes_m, known.models)
    if nodes and not options.smooth and path.is_file() and is_table(path):
        with contextlib.suppress(IrregularLogError), _progress(path.stat().st_size) as report:
            parts = _read_ahead(whole_rounds(log_parts(path, known, limits.check, report)), limits)
            return run(LogTracker(options, Log([], TABLE_HEADER, [], {}), nodes, starts), [parts])
    source = load_readings(path, known, limits.check)
    tracker = LogTracker(options, source, nodes, starts)
    limits = limits_among(path, tracker.nodes_m, known.models)
    for stretch in source.stretches:
        limits.check(stretch)
    if options.smooth:
        return run(tracker, ([stretch] for stretch in source.stretches))
    with _progress(sum(map(len, source.stretches))) as report:

        def cut(readings: list[AnyReading], done: int) -> Iterator[list[AnyReading]]:
            readings.sort(key=_TIME)
            for first in range(0, len(readings), PART_READINGS):
                report(done + first)
                yield readings[first : first + PART_READINGS]

        before = itertools.accumulate(map(len, source.stretches), initial=0)
        return run(tracker, map(whole_rounds, map(cut, source.stretches, before)))


def _by_stretch(
    fixes: Sequence[tuple[int, AnyEstimate]], truth: Mapping[str, Array]
) -> tuple[list[AnyEstimate], dict[str, Array]]:
    """After a restart of the clock, a target gets another name, so that it meets the right stretch of the truth."""

    def name(target: str, number: int) -> str:
        return f"{target}, stretch {number + 1}" if number else target

    paths = for_targets(truth, {fix.target for _, fix in fixes}).items()
    return (
        [fix._replace(target=name(fix.target, number)) if number else fix for number, fix in fixes],
        {name(target, number): own for target, path in paths for number, own in enumerate(split_path(path))},
    )


def _read_ahead(parts: Iterator[list[AnyReading]], limits: LogLimits) -> Iterator[list[AnyReading]]:
    ahead = deque[list[AnyReading]]()
    count = 0
    targets = 0
    for part in parts:
        ahead.append(part)
        if (count := count + len(part)) > (READ_AHEAD if len(limits.targets) == targets else MOST_READ_AHEAD):
            break
        targets = len(limits.targets)
    while ahead:
        yield ahead.popleft()
    yield from parts


@contextlib.contextmanager
def _progress(total: int) -> Iterator[Callable[[int], None]]:
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as progress:
        bar = progress.add_task("tracking", total=total)
        yield lambda done: progress.update(bar, completed=done)
