"""The tables that users give and get. docs/formats.md describes them."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import cast

import numpy as np

from dopplernet.broker.messages import Fix, Receipt, TruePose
from dopplernet.estimator.records import KINDS, Array, Estimate, Kind, Reading, Start
from dopplernet.estimator.survey.result import Placement
from dopplernet.formats.output import Cell, write_table
from dopplernet.formats.table_reader import METRES, SECONDS, Table
from dopplernet.formats.text import InputError, suggest

log = logging.getLogger(__name__)

LOG_COLUMNS = ("time", "target", "node", "kind", "value")
FIX_COLUMNS = ("time", "target", "x", "y", "vx", "vy", "sigma", "status")

MAX_NODES = 5000

Point = tuple[float, float, float]


def read_log(path: Path) -> list[Reading]:
    table = Table(path, LOG_COLUMNS)
    kinds = table.texts("kind")
    spellings = {kind: cast(Kind, kind.lower()) for kind in dict.fromkeys(kinds)}
    for spelling, kind in spellings.items():
        if kind not in KINDS:
            raise table.error(kinds.index(spelling), f"kind is {spelling!r}; {suggest(kind, KINDS)}")
    columns = (table.numbers("time", SECONDS), table.texts("target"), table.texts("node"))
    rows = list(map(Reading, *columns, map(spellings.__getitem__, kinds), table.numbers("value")))
    readings = [row for row in rows if not math.isnan(row.time_s + row.value)]
    if not readings:
        raise InputError(f"{path}: there are no readings under the header; check that this is the whole log")
    if skipped := len(rows) - len(readings):
        line = next(n for n, row in zip(table.lines, rows, strict=True) if math.isnan(row.time_s + row.value))
        log.warning("%s: skipped %d rows with no time or value, the first on line %d", path, skipped, line)
    return readings


def read_nodes(path: Path) -> dict[str, Point]:
    """A node that is not yet surveyed has NaN for x and y."""
    if len(nodes_m := _read_places(path, "node")) > MAX_NODES:
        raise InputError(f"{path}: there are {len(nodes_m)} nodes, and the limit is {MAX_NODES}; split the site")
    return nodes_m


def read_starts(path: Path) -> dict[str, Start]:
    places = _read_places(path, "target")
    return {target: Start(x_m, y_m) for target, (x_m, y_m, _) in places.items() if not math.isnan(x_m)}


def _read_places(path: Path, key: str) -> dict[str, Point]:
    table = Table(path, (key, "x", "y"))
    names = table.texts(key)
    heights_m = table.numbers("z", METRES) if "z" in table else [0.0] * len(names)
    places: dict[str, Point] = {}
    columns = zip(names, table.numbers("x", METRES), table.numbers("y", METRES), heights_m, strict=True)
    for row, (name, x_m, y_m, z_m) in enumerate(columns):
        if math.isnan(x_m) != math.isnan(y_m):
            raise table.error(row, f"{name!r} has only one of x and y; give both or neither")
        place = (x_m, y_m, 0.0 if math.isnan(z_m) else z_m)
        if repr(places.setdefault(name, place)) != repr(place):  # by repr, because NaN differs from itself
            raise table.error(row, f"{name!r} is also listed above, at another position; remove one")
    return places


def read_truth(path: Path) -> dict[str, Array]:
    """Each target's rows of time, x and y, in order of time."""
    table, rows = Table(path, ("time", "target", "x", "y")), defaultdict(list)
    numbers = zip(table.numbers("time", SECONDS), table.numbers("x", METRES), table.numbers("y", METRES), strict=True)
    for target, row in zip(table.texts("target"), numbers, strict=True):
        if not math.isnan(sum(row)):
            rows[target].append(row)
    if skipped := len(table.lines) - sum(map(len, rows.values())):
        log.warning("%s: skipped %d rows with no time or position", path, skipped)
    return {target: np.array(sorted(own)) for target, own in rows.items()}


def write_log(path: Path, readings: Iterable[Reading]) -> None:
    write_table(path, LOG_COLUMNS, sorted(readings))


def write_survey(path: Path | None, placed: Mapping[str, Placement], heights_m: Mapping[str, float]) -> None:
    nowhere = Placement(math.nan, math.nan, math.nan)
    places = ((node, placed.get(node, nowhere), z_m) for node, z_m in heights_m.items())
    write_table(
        path, ("node", "x", "y", "z", "sigma"), ((node, p.x_m, p.y_m, z_m, p.sigma_m) for node, p, z_m in places)
    )


def write_truth(path: Path, truth: Iterable[tuple[float, TruePose]]) -> None:
    rows = ((time_s, p.target, p.x_m, p.y_m, p.z_m, p.vx_mps, p.vy_mps) for time_s, p in truth)
    write_table(path, ("time", "target", "x", "y", "z", "vx", "vy"), rows)


def write_fixes(path: Path | None, fixes: Iterable[Fix | Estimate]) -> None:
    write_table(path, FIX_COLUMNS, map(_fix_row, fixes))


def write_receipts(path: Path, receipts: Iterable[Receipt]) -> None:
    rows = ((*_fix_row(receipt.fix), receipt.latency_s) for receipt in receipts)
    write_table(path, (*FIX_COLUMNS, "latency_s"), rows)


def _fix_row(fix: Fix | Estimate) -> tuple[Cell, ...]:
    return fix.time_s, fix.target, fix.x_m, fix.y_m, fix.vx_mps, fix.vy_mps, fix.sigma_m, fix.status
