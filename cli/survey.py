"""The command `survey`, which works out the nodes' positions from a log."""

from __future__ import annotations

import itertools
import logging
import math
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, NamedTuple

from typer import Option

from dopplernet.cli.support.arguments import Carrier, Height, LogPath, Output, WaveSpeed, finite, positive
from dopplernet.cli.support.survey_log import SurveyLog
from dopplernet.estimator.records import Reading
from dopplernet.estimator.survey.frame import References, Tape
from dopplernet.estimator.survey.result import PathPoint, Survey
from dopplernet.estimator.survey.surveyor import Surveyor
from dopplernet.estimator.tracking.batch import CrowdedRoundError
from dopplernet.estimator.tracking.diagnosis.wording import name_some
from dopplernet.formats.exports import tables
from dopplernet.formats.logs.loading import placed_nodes
from dopplernet.formats.output import check_output, whole_file
from dopplernet.formats.places.tables import Nodes, Point, read_nodes
from dopplernet.formats.text import InputError, suggest

log = logging.getLogger(__name__)

# Maps each mode of surveying to the flags that cannot be combined with it.
UNFIT = {
    "--refine": ("--distributed", "--batch", "--3d", "--tape"),
    "--distributed": ("--batch", "--3d", "--path"),
}


class _Found(NamedTuple):
    """A survey's result, with a remark for the command's last line and the tag's path."""

    survey: Survey
    remark: str
    path: Iterable[PathPoint] = ()


def survey(
    path: LogPath,
    nodes: Annotated[
        Path | None, Option(metavar="FILE", help="Heights, and the positions that are known: node,x,y[,z].")
    ] = None,
    height: Height = None,
    tape: Annotated[
        list[str] | None, Option(metavar="A,B,METRES", help="A distance measured by hand. It sets the scale.")
    ] = None,
    batch: Annotated[
        int | None, Option(metavar="N", min=1, help="Take so many events at a time, in little memory.")
    ] = None,
    spatial: Annotated[bool, Option("--3d", help="Estimate heights too. Those given are then first guesses.")] = False,
    refine: Annotated[
        float | None,
        Option(metavar="METRES", callback=positive, help="Improve nodes that are this far off, from Doppler shifts."),
    ] = None,
    carrier: Carrier = None,
    wave_speed: WaveSpeed = None,
    distributed: Annotated[bool, Option("--distributed", help="Run the anchors' own actors, on virtual time.")] = False,
    loss: Annotated[
        float | None, Option(metavar="FRACTION", min=0, max=0.9, callback=finite, help="Of their messages.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="Seeds that loss, and the search among walls.")] = 0,
    walk: Annotated[
        Path | None, Option("--path", metavar="FILE", help="Write the tag's path: time,target,x,y.")
    ] = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the map: PNG, SVG or PDF.")] = None,
    output: Output = None,
) -> int:
    """Example: dopplernet survey ranges.csv --tape a1,a5,31.42 --plot map.png -o nodes.csv"""
    check_output(output, [path, nodes], plot)
    check_output(walk, [path, nodes])
    if walk and output and walk.resolve() == output.resolve():
        raise InputError(f"{walk}: --path and -o name the same file; name two")
    if loss is not None and not distributed:
        raise InputError("--loss is the loss between distributed actors; add --distributed")
    flags = {
        "--refine": refine,
        "--distributed": distributed,
        "--batch": batch,
        "--3d": spatial,
        "--tape": tape,
        "--path": walk,
    }
    for mode, unfit in UNFIT.items():
        for flag in unfit:
            if flags[mode] and flags[flag]:
                raise InputError(f"{mode} cannot be used with {flag}; leave one out")
    dimensions = 3 if spatial else 2
    given_m, frame = read_nodes(nodes) if nodes else Nodes({})
    if refine:
        from dopplernet.cli.support.survey_refine import refined

        improved, nodes_m, rows, remark = refined(path, nodes, given_m, refine, carrier, wave_speed, height)
        found = _Found(improved, remark, (PathPoint(*row, math.nan) for row in rows))
    else:
        source = SurveyLog(path, nodes, given_m, height, streams=batch is not None)
        nodes_m = source.nodes_m
        tapes = [_parse_tape(text, source.nodes_m) for text in tape or []]
        with _progress(len(nodes_m)) as report:
            if distributed:
                found = _distributed(source, tapes, loss or 0.0, seed, report)
            else:
                surveyor = Surveyor(
                    nodes_m,
                    target_heights_m=source.heights_m,
                    tapes=tapes,
                    report=report,
                    seed=seed,
                    batch_events=batch,
                    dimensions=dimensions,
                    wave_speed_mps=wave_speed or source.header.wave_speed_mps,
                )
                found = _central(path, source, surveyor)

    if frame and len(placed_nodes(given_m)) < 3:
        frame = None
        log.warning("%s: under three positions do not tie the map to the Earth, so it gets no degrees; add some", nodes)
    tables.write_survey(output, found.survey, {node: place[2] for node, place in nodes_m.items()}, frame)
    if walk is not None:
        tables.write_path(walk, found.path, dimensions, frame)
    if plot is not None:
        from dopplernet.analysis.pictures.survey import draw_survey

        with whole_file(plot) as picture:
            draw_survey(found.survey).savefig(picture, dpi=130)
    _warn(found.survey)
    print(f"placed {len(found.survey.placed)} of {len(nodes_m)} nodes{found.remark}", file=sys.stderr)
    return 0 if found.survey.placed else 1


@contextmanager
def _progress(total: int) -> Iterator[Callable[[int], None]]:
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
        bar = progress.add_task("placing nodes", total=total)
        yield lambda count: progress.update(bar, completed=count)


def _warn(survey: Survey) -> None:
    by_reason = defaultdict(list)
    for node, reason in survey.unplaced.items():
        by_reason[reason].append(node)
    for reason, names in by_reason.items():
        log.warning("%s: not placed: %s", name_some(names), reason)
    for words in survey.warnings:
        log.warning("%s", words)


def _parse_tape(text: str, nodes_m: Mapping[str, Point]) -> Tape:
    try:
        one, other, length = (part.strip() for part in text.split(","))
        tape = Tape(one, other, float(length))
    except ValueError:
        raise InputError(f"--tape {text}: write two nodes and the metres between them, as in a1,a2,12.5") from None
    for node in (one, other):
        if node not in nodes_m:
            raise InputError(
                f"--tape {text}: there is no node {node!r}; {suggest(node, itertools.islice(nodes_m, 50))}"
            )
    try:
        References.of(nodes_m, [tape])
    except ValueError as error:
        raise InputError(f"--tape {text}: {error}") from None
    return tape


def _central(path: Path, source: SurveyLog, surveyor: Surveyor) -> _Found:
    try:
        for part in source.parts():
            surveyor.add(part)
    except CrowdedRoundError as error:
        raise InputError(f"{path}: {error}; check its time column") from error
    survey = surveyor.result()
    if survey.range_scale is None:
        return _Found(survey, "")
    is_assumed = math.isclose(survey.range_scale, 1)
    scale = "(the scale is assumed; give a --tape)" if is_assumed else f"and scale {survey.range_scale:.4f}"
    least_m, most_m = min(survey.offsets_m.values()), max(survey.offsets_m.values())
    offsets = (
        f"offset {survey.range_offset_m:+.3f} m"
        if most_m - least_m < 0.01
        else f"offsets {least_m:+.3f} to {most_m:+.3f} m"
    )
    points = (point for part in source.parts() for point in surveyor.path(part, survey))
    return _Found(survey, f"; ranges have noise {survey.range_noise_m:.3f} m, {offsets} {scale}", points)


def _distributed(
    source: SurveyLog, tapes: Sequence[Tape], loss: float, seed: int, report: Callable[[int], None]
) -> _Found:
    from dopplernet.broker.transport.bus import Impairment
    from dopplernet.deploy.local.distributed_survey import survey_distributed

    if long := [name for name in (*source.nodes_m, *source.heights_m) if len(name) > 64]:
        raise InputError(f"--distributed: ids in messages have at most 64 characters; shorten {long[0]!r}")
    if "range_m" not in source.kinds:
        raise InputError("--distributed: the anchors' own survey takes only the kind range_m; leave it out")
    readings = [one for part in source.parts() for one in part if isinstance(one, Reading)]
    impairment = Impairment(loss=loss, seed=seed)
    survey, traffic = survey_distributed(readings, source.nodes_m, source.heights_m, tapes, impairment, report)
    return _Found(
        survey,
        f" in {traffic.steps} steps; on average a node has {traffic.neighbours:.1f} neighbours, "
        f"sends {traffic.messages:.1f} messages and {traffic.sent_bytes:.0f} bytes a step, "
        f"and holds {traffic.state_bytes / 1000:.0f} kB of state",
    )
