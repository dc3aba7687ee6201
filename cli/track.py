"""`dopplernet track`."""

from __future__ import annotations

import bisect
import contextlib
import gc
import logging
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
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
from dopplernet.cli.support.log_tracker import LogTracker, TrackOptions
from dopplernet.estimator.models.kinds import models_with
from dopplernet.estimator.records import AnyEstimate, AnyReading
from dopplernet.estimator.tracking.filters import DEFAULT_FILTER
from dopplernet.formats import tables
from dopplernet.formats.log_table import log_parts
from dopplernet.formats.logs import TABLE_HEADER, Log, is_table, load_readings
from dopplernet.formats.output import check_output, whole_file
from dopplernet.formats.plugins import load_models
from dopplernet.formats.table_reader import IrregularTableError
from dopplernet.formats.text import InputError

log = logging.getLogger(__name__)

_TIME = attrgetter("time_s")


def track(
    path: LogPath,
    nodes: Annotated[Path | None, Option(metavar="FILE", help="The nodes' positions: node,x,y[,z].")] = None,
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
    true_paths, models = tables.read_truth(truth) if truth else {}, load_models(model_names or (), "--model")
    options = TrackOptions(path, nodes, start, filter_name, models, carrier, wave_speed, height, spatial, smooth)
    tracker, fixes = _track(options, output, keeps_fixes=bool(truth or plot))
    if truth or plot:
        from dopplernet.analysis.track_score import score_track

        score = score_track(fixes, true_paths, truth) if truth else ""
        print(score, file=sys.stderr, end="\n" * bool(score))
    if plot is not None:
        from dopplernet.analysis.pictures.track import draw_tracks

        with whole_file(plot) as partial:
            title = f"{path.name}, by {filter_name}\n{score}"
            draw_tracks(fixes, tracker.nodes_m, true_paths, title).savefig(partial, dpi=130)
    for words in tracker.warnings():
        log.warning("%s", words)


def _track(options: TrackOptions, output: Path | None, *, keeps_fixes: bool) -> tuple[LogTracker, list[AnyEstimate]]:
    """In parts if the log is a table in order of time, and otherwise whole."""

    def run(source: Log, parts: Iterable[Sequence[AnyReading]]) -> tuple[LogTracker, list[AnyEstimate]]:
        tracker, kept = LogTracker(options, source), list[AnyEstimate]()

        def fixes() -> Iterator[AnyEstimate]:
            for part in tracker.track(parts):
                kept.extend(part if keeps_fixes else ())
                yield from part

        tables.write_fixes(output, fixes(), dimensions=tracker.dimensions, is_held=True)
        return tracker, kept

    models = models_with(options.models)
    if options.nodes and not options.smooth and options.log.is_file() and is_table(options.log):
        with contextlib.suppress(IrregularTableError), _progress(options.log.stat().st_size) as report:
            return run(Log([], TABLE_HEADER, [], {}), _whole_rounds(log_parts(options.log, models, report)))
    source = load_readings(options.log, models)
    if options.smooth:
        return run(source, [source.readings])
    readings, size = sorted(source.readings, key=_TIME), 50_000
    with _progress(len(readings)) as report:

        def parts() -> Iterator[list[AnyReading]]:
            for first in range(0, len(readings), size):
                report(first)
                yield readings[first : first + size]

        return run(source, _whole_rounds(parts()))


def _whole_rounds(parts: Iterable[list[AnyReading]]) -> Iterator[list[AnyReading]]:
    """Each part's last rounds wait for the next, which may have more of their readings."""
    held: list[AnyReading] = []
    for part in parts:
        part.sort(key=_TIME)
        if held and part[0].time_s < held[0].time_s:
            raise IrregularTableError
        part = held + part
        first = bisect.bisect_left(part, part[-1].time_s, key=_TIME)
        held = part[first:]
        if first:
            yield part[:first]
    yield held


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
