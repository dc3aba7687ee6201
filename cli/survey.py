"""`dopplernet survey`."""

from __future__ import annotations

import itertools
import logging
import math
import sys
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from typer import Option

from dopplernet.broker.transport.bus import Impairment
from dopplernet.cli.support.arguments import Height, LogPath, Output, finite
from dopplernet.estimator.records import AnyReading, Reading
from dopplernet.estimator.survey.frame import References, Tape
from dopplernet.estimator.survey.result import Survey
from dopplernet.estimator.survey.surveyor import Surveyor
from dopplernet.estimator.tracking.node_checks import name_some
from dopplernet.formats import tables
from dopplernet.formats.log_rows import Known
from dopplernet.formats.logs import load_readings, on_one_clock, placed_nodes
from dopplernet.formats.output import check_output, whole_file
from dopplernet.formats.places import MAX_NODES, Nodes, Point, read_nodes
from dopplernet.formats.text import InputError, suggest

log = logging.getLogger(__name__)


def survey(
    path: LogPath,
    nodes: Annotated[
        Path | None, Option(metavar="FILE", help="Heights, and the positions that are known: node,x,y[,z].")
    ] = None,
    height: Height = None,
    tape: Annotated[
        list[str] | None, Option(metavar="A,B,METRES", help="A distance measured by hand. It sets the scale.")
    ] = None,
    distributed: Annotated[bool, Option("--distributed", help="Run the anchors' own actors, on virtual time.")] = False,
    loss: Annotated[
        float | None, Option(metavar="FRACTION", min=0, max=0.9, callback=finite, help="Of their messages.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="Seeds that loss.")] = 0,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the map: PNG, SVG or PDF.")] = None,
    output: Output = None,
) -> int:
    """Example: dopplernet survey ranges.csv --tape a1,a5,31.42 --plot map.png -o nodes.csv"""
    check_output(output, [path, nodes], plot)
    if loss is not None and not distributed:
        raise InputError("--loss is the loss between distributed actors; add --distributed")
    given_m, frame = read_nodes(nodes) if nodes else Nodes({})
    readings, nodes_m, heights_m = _load(path, nodes, given_m, height)
    tapes = [_parse_tape(text, nodes_m) for text in tape or []]

    console = Console(stderr=True)
    with Progress(
        *Progress.get_default_columns()[:2],
        MofNCompleteColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    ) as progress:
        bar = progress.add_task("placing nodes", total=len(nodes_m))
        solve = partial(_distributed, Impairment(loss=loss or 0.0, seed=seed)) if distributed else _central
        found, remark = solve(readings, nodes_m, heights_m, tapes, lambda count: progress.update(bar, completed=count))

    if frame and len(placed_nodes(given_m)) < 3:
        frame = None
        log.warning("%s: under three positions do not tie the map to the Earth, so it gets no degrees; add some", nodes)
    tables.write_survey(output, found.placed, {node: place[2] for node, place in nodes_m.items()}, frame)
    if plot is not None:
        from dopplernet.analysis.pictures.survey import draw_survey

        with whole_file(plot) as picture:
            draw_survey(found).savefig(picture, dpi=130)
    by_reason = defaultdict(list)
    for node, reason in found.unplaced.items():
        by_reason[reason].append(node)
    for reason, names in by_reason.items():
        log.warning("%s: not placed: %s", name_some(names), reason)
    for words in found.warnings:
        log.warning("%s", words)
    print(f"placed {len(found.placed)} of {len(nodes_m)} nodes{remark}", file=sys.stderr)
    return 0 if found.placed else 1


def _load(
    path: Path, nodes: Path | None, given_m: Mapping[str, Point], height_m: float | None
) -> tuple[list[Reading], dict[str, Point], dict[str, float]]:
    seen = set(given_m)

    def check(part: Sequence[AnyReading]) -> None:
        seen.update(reading.node for reading in part if reading.kind == "range_m")
        if len(seen) > MAX_NODES:
            raise InputError(f"{path}: at least {len(seen)} nodes, and the limit is {MAX_NODES}; survey it in parts")

    whole = load_readings(path, Known(nodes=given_m), check)
    readings = [one for one in on_one_clock(path, whole) if isinstance(one, Reading) and one.kind == "range_m"]
    if not readings:
        raise InputError(f"{path}: a survey needs ranges, and no row has the kind range_m; record some")
    nodes_m = dict(given_m) if nodes else whole.header.all_nodes_m()
    heard = sorted({reading.node for reading in readings})
    if nodes and (added := [node for node in heard if node not in nodes_m]):
        log.warning("%s: added, since %s does not list it; z is taken as 0", name_some(added), nodes)
    nodes_m |= {node: (math.nan, math.nan, 0.0) for node in heard if node not in nodes_m}
    seen.update(nodes_m)
    check(readings)  # a recording comes whole
    known_m = whole.header.target_heights_m if height_m is None else {}
    height_m = whole.header.height_m if height_m is None else height_m
    return readings, nodes_m, {target: known_m.get(target, height_m) for target in {r.target for r in readings}}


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


def _central(
    readings: Sequence[Reading],
    nodes_m: Mapping[str, Point],
    heights_m: Mapping[str, float],
    tapes: Sequence[Tape],
    report: Callable[[int], None],
) -> tuple[Survey, str]:
    surveyor = Surveyor(nodes_m, target_heights_m=heights_m, tapes=tapes, report=report)
    surveyor.add(readings)
    survey = surveyor.result()
    if survey.range_scale is None:
        return survey, ""
    scale = (
        "(the scale is assumed; give a --tape)"
        if math.isclose(survey.range_scale, 1)
        else f"and scale {survey.range_scale:.4f}"
    )
    return survey, f"; ranges have noise {survey.range_noise_m:.3f} m, offset {survey.range_offset_m:+.3f} m {scale}"


def _distributed(
    impairment: Impairment,
    readings: Sequence[Reading],
    nodes_m: Mapping[str, Point],
    heights_m: Mapping[str, float],
    tapes: Sequence[Tape],
    report: Callable[[int], None],
) -> tuple[Survey, str]:
    from dopplernet.deploy.local.distributed_survey import survey_distributed

    if long := [name for name in (*nodes_m, *heights_m) if len(name) > 64]:
        raise InputError(f"--distributed: ids in messages have at most 64 characters; shorten {long[0]!r}")
    survey, traffic = survey_distributed(readings, nodes_m, heights_m, tapes, impairment, report)
    return survey, (
        f" in {traffic.steps} steps; on average a node has {traffic.neighbours:.1f} neighbours, "
        f"sends {traffic.messages:.1f} messages and {traffic.sent_bytes:.0f} bytes a step, "
        f"and holds {traffic.state_bytes / 1000:.0f} kB of state"
    )
