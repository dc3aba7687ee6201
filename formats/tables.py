"""The tables that users give and get. docs/formats.md describes them."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from dopplernet.broker.messages import Fix, Receipt, TruePose
from dopplernet.estimator.records import AnyEstimate, Array, Estimate, Start
from dopplernet.estimator.survey.result import Placement
from dopplernet.formats.output import Cell, write_table
from dopplernet.formats.table_reader import METRES, SECONDS, Table
from dopplernet.formats.text import InputError

log = logging.getLogger(__name__)

FIX_COLUMNS = ("time", "target", "x", "y", "vx", "vy", "sigma", "status")
HEIGHT_COLUMNS = ("z", "vz", "sigma_z")

MAX_NODES = 5000

Point = tuple[float, float, float]


def read_nodes(path: Path) -> dict[str, Point]:
    """A node that is not yet surveyed has NaN for x and y."""
    if len(nodes_m := _read_places(path, "node")) > MAX_NODES:
        raise InputError(f"{path}: there are {len(nodes_m)} nodes, and the limit is {MAX_NODES}; split the site")
    return nodes_m


def read_starts(path: Path) -> dict[str, Start]:
    places = ((target, *place) for target, place in _read_places(path, "target", math.nan).items())
    return {name: Start(x, y, z_m=None if math.isnan(z) else z) for name, x, y, z in places if not math.isnan(x)}


def _read_places(path: Path, key: str, blank_z_m: float = 0.0) -> dict[str, Point]:
    table = Table(path, (key, "x", "y"))
    names = table.texts(key)
    heights_m = table.numbers("z", METRES) if "z" in table else [math.nan] * len(names)
    places: dict[str, Point] = {}
    columns = zip(names, table.numbers("x", METRES), table.numbers("y", METRES), heights_m, strict=True)
    for row, (name, x_m, y_m, z_m) in enumerate(columns):
        if math.isnan(x_m) != math.isnan(y_m):
            raise table.error(row, f"{name!r} has only one of x and y; give both or neither")
        place = (x_m, y_m, blank_z_m if math.isnan(z_m) else z_m)
        if repr(places.setdefault(name, place)) != repr(place):  # by repr, because NaN differs from itself
            raise table.error(row, f"{name!r} is also listed above, at another position; remove one")
    return places


def read_truth(path: Path) -> dict[str, Array]:
    """Each target's rows of time, x, y and z, in order of time. z may be NaN."""
    table, rows = Table(path, ("time", "target", "x", "y")), defaultdict(list)
    z_m = table.numbers("z", METRES) if "z" in table else [math.nan] * len(table.lines)
    numbers = zip(table.numbers("time", SECONDS), *(table.numbers(axis, METRES) for axis in "xy"), z_m, strict=True)
    for target, row in zip(table.texts("target"), numbers, strict=True):
        if not math.isnan(sum(row[:3])):
            rows[target].append(row)
    if skipped := len(table.lines) - sum(map(len, rows.values())):
        log.warning("%s: skipped %d rows with no time or position", path, skipped)
    return {target: np.array(sorted(own)) for target, own in rows.items()}


def write_survey(path: Path | None, placed: Mapping[str, Placement], heights_m: Mapping[str, float]) -> None:
    nowhere = Placement(math.nan, math.nan, math.nan)
    places = ((node, placed.get(node, nowhere), z_m) for node, z_m in heights_m.items())
    write_table(
        path, ("node", "x", "y", "z", "sigma"), ((node, p.x_m, p.y_m, z_m, p.sigma_m) for node, p, z_m in places)
    )


def write_truth(path: Path, truth: Iterable[tuple[float, TruePose]]) -> None:
    rows = ((time_s, p.target, p.x_m, p.y_m, p.z_m, p.vx_mps, p.vy_mps) for time_s, p in truth)
    write_table(path, ("time", "target", "x", "y", "z", "vx", "vy"), rows)


def write_fixes(
    path: Path | None, fixes: Iterable[Fix | AnyEstimate], *, dimensions: int = 2, is_held: bool = False
) -> None:
    rows = (_fix_row(fix) + _height_row(fix, dimensions) for fix in fixes)
    write_table(path, FIX_COLUMNS + HEIGHT_COLUMNS * (dimensions == 3), rows, is_held=is_held)


def write_receipts(path: Path, receipts: Iterable[Receipt], dimensions: int) -> None:
    rows = ((*_fix_row(one.fix), one.latency_s, *_height_row(one.fix, dimensions)) for one in receipts)
    write_table(path, (*FIX_COLUMNS, "latency_s", *HEIGHT_COLUMNS * (dimensions == 3)), rows)


def _fix_row(fix: Fix | AnyEstimate) -> tuple[Cell, ...]:
    return fix.time_s, fix.target, fix.x_m, fix.y_m, fix.vx_mps, fix.vy_mps, fix.sigma_m, fix.status


def _height_row(fix: Fix | AnyEstimate, dimensions: int) -> tuple[Cell, ...]:
    """Empty cells for a robot, which stays on the floor."""
    if dimensions == 2 or isinstance(fix, Estimate):
        return ()
    return tuple(math.nan if value is None else value for value in (fix.z_m, fix.vz_mps, fix.sigma_z_m))
