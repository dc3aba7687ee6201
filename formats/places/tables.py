"""Reads the tables of nodes, starts and truth, in metres or in degrees. docs/reference/formats.md describes them."""

from __future__ import annotations

import contextlib
import logging
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from dopplernet.estimator.records import START_SIGMA_M, Array, Start
from dopplernet.estimator.tracking.diagnosis.wording import name_some
from dopplernet.formats.places.earth import EarthFrame
from dopplernet.formats.tables.files import read_table
from dopplernet.formats.tables.header import TableForm, TableHeader
from dopplernet.formats.tables.reader import UNNAMED, Table, warn_of_look_alikes
from dopplernet.formats.text import InputError
from dopplernet.formats.units import DEGREES, METRES, SECONDS, quantity_of

log = logging.getLogger(__name__)

MAX_NODES = 10_000
# No real layout is this small in metres. In degrees, this span is 11 km.
DEGREES_SPAN = 0.1
# The tangent plane is a good model of the Earth only this far from its origin.
REACH_M = 100_000.0
SAME_PLACE_M = 0.05
# A site's origin has the same limit. Nearer to a pole, the direction of east varies across the site.
MAX_LATITUDE_DEG = 89

Point = tuple[float, float, float]
T = TypeVar("T")


class Nodes(NamedTuple):
    places_m: dict[str, Point]  # a node that is not yet surveyed has NaN for x and y
    frame: EarthFrame | None = None  # if the table gives degrees


class NodeTable(NamedTuple):
    """The nodes' positions, with the extra columns that a survey writes."""

    nodes: Nodes
    range_offsets_m: dict[str, float]  # only for the nodes that have an offset
    surveyed_heights: set[str]  # the nodes whose z was measured, and not just given or taken as 0


class _Rows(NamedTuple):
    """The rows of a table of places, as numbers that are not yet converted from degrees."""

    header: TableHeader
    lines: list[int]
    names: list[str]
    # x, y, z and time, with NaN for what is not given. In a table of degrees, x is the longitude.
    numbers: Array
    beside_deg: Array  # longitude and latitude, if a table in metres has those columns too
    surveyed_m: Array  # a node's range offset and sigma_z

    def error(self, row: int, complaint: str) -> InputError:
        return InputError(f"{self.header.source.at(self.lines[row])}: {complaint}")


def read_nodes(path: Path, frame: EarthFrame | None = None) -> Nodes:
    return read_node_table(path, frame).nodes


def read_node_table(path: Path, frame: EarthFrame | None = None, *, needs_heights: bool = True) -> NodeTable:
    """Read a table of nodes, and convert degrees to metres in `frame`.

    With no frame, x and y are metres east and north of the first node that has a position.
    """
    rows = _read_rows(path, _form("nodes", ["node"]), "node")
    placed = np.flatnonzero(~np.isnan(rows.numbers[:, :2]).any(axis=1))
    if not _is_in_degrees(rows.header):
        _refuse_hidden_degrees(rows, rows.numbers[placed, :2])
        frame = _frame_beside(rows.numbers[placed, :2], rows.beside_deg[placed])
    elif frame is None and len(placed):
        longitude_deg, latitude_deg = rows.numbers[placed[0], :2].tolist()
        frame = EarthFrame(latitude_deg, math.remainder(longitude_deg, 360))
        origin = f"{rows.names[placed[0]]}, the origin, at latitude {frame[0]:.9g} and longitude {frame[1]:.10g}"
        log.warning("%s gives degrees, so x and y are metres east and north of %s", path, origin)
    places_m = _by_name(rows, frame, blank_z_m=0.0)
    heights_m = rows.numbers[:, 2]
    is_blank = np.isnan(heights_m)
    if needs_heights and is_blank.any() and heights_m[~is_blank].any():
        blank = name_some({rows.names[row] for row in np.flatnonzero(is_blank).tolist()})
        words = "%s: no height is given for %s, so z is taken as 0, while the others are at about %g m; fill it in"
        log.warning(words, path, blank, np.median(heights_m[~is_blank & (heights_m != 0)]))
    surveyed = {rows.names[row] for row in np.flatnonzero((rows.surveyed_m[:, 1] > 0) & ~is_blank).tolist()}
    return NodeTable(Nodes(places_m, frame), _range_offsets_m(rows), surveyed)


def read_starts(path: Path, frame: EarthFrame | None) -> dict[str, Start]:
    rows = _read_rows(path, _form("start", ["target"], []), "target")
    if "target" not in rows.header and len(rows.names) > 1:
        raise rows.header.error("no column 'target', and more than one row; the header must name target,x,y")
    places = ((target, *place) for target, place in _by_name(rows, frame, math.nan).items())
    return {
        name: Start(x, y, START_SIGMA_M, z_m=None if math.isnan(z) else z)
        for name, x, y, z in places
        if not math.isnan(x)
    }


def read_truth(path: Path, frame: EarthFrame | None) -> dict[str, Array]:
    """Return each target's rows of time, x, y and z, in the file's order. z may be NaN."""
    rows = _read_rows(path, _form("truth", ["time", "target"], ["time"]), "target")
    paths = defaultdict(list)
    for target, row in zip(rows.names, _in_metres(rows, frame)[:, [3, 0, 1, 2]].tolist(), strict=True):
        if not math.isnan(sum(row[:3])):
            paths[target].append(row)
    if skipped := len(rows.names) - sum(map(len, paths.values())):
        log.warning("%s: skipped %d rows with no time or position", path, skipped)
    return {target: np.array(points) for target, points in paths.items()}


def for_targets(by_target: Mapping[str, T], targets: Collection[str]) -> dict[str, T]:
    """Key a table's entries by the log's targets. If both have one target and either is unnamed, the two match."""
    if len(by_target) == len(targets) == 1 and UNNAMED in (*by_target, *targets):
        return dict(zip(targets, by_target.values(), strict=True))
    return dict(by_target)


def _form(name: str, *keys: list[str]) -> TableForm:
    return TableForm(name, [(*key, *axes) for key in keys for axes in (("x", "y"), ("latitude", "longitude"))])


def _axes(header: TableHeader) -> tuple[str, str]:
    return ("x", "y") if "x" in header and "y" in header else ("longitude", "latitude")


def _is_in_degrees(header: TableHeader) -> bool:
    return "x" not in _axes(header) or any(header.unit(header.index(axis)) in DEGREES for axis in "xy")


def _read_rows(path: Path, form: TableForm, key: str) -> _Rows:
    def read(tables: Iterable[Table]) -> _Rows:
        lines = list[int]()
        names = list[str]()
        seen = set[str]()
        parts = []
        for table in tables:
            new_names = table.texts(key) if key in table else [UNNAMED] * len(table.lines)
            names += new_names
            seen.update(new_names)
            if key == "node" and len(seen) > MAX_NODES:
                raise InputError(f"{path}: at least {len(seen)} nodes, and the limit is {MAX_NODES}; split the site")
            lines += table.lines
            parts.append(_numbers(table, has_time="time" in form.shapes[0], is_of_nodes=key == "node"))
        warn_of_look_alikes(path, key, seen)
        numbers = np.vstack(parts)
        return _Rows(table.header, lines, names, numbers[:, :4], numbers[:, 4:6], numbers[:, 6:])

    return read_table(path, form, read)


def _numbers(table: Table, *, has_time: bool, is_of_nodes: bool) -> Array:
    """Return the columns x, y, z, time, longitude, latitude, offset and sigma_z, with NaN where not given."""
    numbers = np.full((len(table.lines), 8), np.nan)
    is_in_degrees = _is_in_degrees(table.header)
    for at, (axis, most_deg) in enumerate(zip(_axes(table.header), (360, MAX_LATITUDE_DEG), strict=True)):
        numbers[:, at] = table.numbers(axis, DEGREES if is_in_degrees else METRES)
        too_large = np.flatnonzero(np.abs(numbers[:, at]) > most_deg)
        if is_in_degrees and len(too_large):
            row = int(too_large[0])
            remedy = "give decimal degrees, with the longitude as x and the latitude as y"
            raise table.error(row, f"{axis} is {numbers[row, at]:g}, which is over {most_deg} degrees; {remedy}")
    if "z" in table:
        numbers[:, 2] = table.numbers("z", METRES)
    if has_time:
        numbers[:, 3] = table.numbers("time", SECONDS)
    if not is_in_degrees and "latitude" in table and "longitude" in table:
        with contextlib.suppress(InputError):  # beside x and y they are extra columns, which may hold anything
            numbers[:, 4] = table.numbers("longitude", DEGREES)
            numbers[:, 5] = table.numbers("latitude", DEGREES)
    if is_of_nodes:
        for at, column in enumerate(("offset", "sigma_z"), start=6):
            # An offset in seconds or hertz is not a range offset, so it is ignored like any extra column.
            if column in table and quantity_of(table.unit(column)) in (METRES, {}):
                numbers[:, at] = table.numbers(column, METRES)
    return numbers


def _range_offsets_m(rows: _Rows) -> dict[str, float]:
    offsets_m: dict[str, float] = {}
    for row in np.flatnonzero(~np.isnan(rows.surveyed_m[:, 0])).tolist():
        name = rows.names[row]
        offset_m = float(rows.surveyed_m[row, 0])
        if abs(offset_m) > REACH_M:
            raise rows.error(
                row, f"{name!r} has an offset of {offset_m:g} m; give the metres that its ranges read long"
            )
        if offsets_m.setdefault(name, offset_m) != offset_m:
            raise rows.error(row, f"{name!r} is also listed above, with another offset; remove one")
    return offsets_m


def _refuse_hidden_degrees(rows: _Rows, places: Array) -> None:
    if not len(places):
        return
    span = np.ptp(places, axis=0).max()
    # A tiny layout around (0, 0) is taken as a model on a desk. As degrees, it would lie in the Gulf of Guinea.
    if 0 < span < DEGREES_SPAN < np.abs(places).max() <= 360:
        _refuse_unless_told(rows.header, f"as metres, the nodes are only {100 * span:.2g} cm apart")


def _refuse_unless_told(header: TableHeader, sign: str) -> None:
    if not any(header.unit(header.index(axis)) for axis in "xy"):
        remedy = "if they are, name the columns longitude and latitude, and if not, x (m) and y (m)"
        raise header.error(f"{sign}, so x and y look like degrees; {remedy}")


def _frame_beside(places_m: Array, places_deg: Array) -> EarthFrame | None:
    """Recover the frame of a table that gives both metres and degrees, as `survey` writes it.

    Returns None unless the two agree, with x pointing east and y north.
    """
    if len(places_m) < 2 or not (np.abs(places_deg) <= (360, MAX_LATITUDE_DEG)).all():
        return None
    nearest = np.hypot(*places_m.T).argmin()
    if np.hypot(*places_m[nearest]) > REACH_M:
        return None
    frame = EarthFrame(*map(float, EarthFrame(*places_deg[nearest, ::-1]).degrees(*-places_m[nearest])))
    misses_m = np.column_stack(frame.metres(places_deg[:, 1], places_deg[:, 0])) - places_m
    return frame if np.abs(misses_m).max() < SAME_PLACE_M else None


def _in_metres(rows: _Rows, frame: EarthFrame | None) -> Array:
    numbers = rows.numbers.copy()
    placed = np.flatnonzero(~np.isnan(numbers[:, :2]).any(axis=1))
    if not len(placed):
        return numbers
    places = numbers[placed, :2]
    if not _is_in_degrees(rows.header):
        if frame and np.abs(np.sort(places) - sorted(frame[:2])).max() < DEGREES_SPAN < np.abs(places).max():
            _refuse_unless_told(rows.header, "its places are at the nodes' latitude and longitude")
        return numbers
    if frame is None:
        raise rows.header.error("it gives degrees, and the nodes are in metres; give both in the same way")
    numbers[placed, 0], numbers[placed, 1] = frame.metres(places[:, 1], places[:, 0])
    too_far = placed[np.hypot(*numbers[placed, :2].T) > REACH_M]
    if len(too_far):
        row = int(too_far[0])
        origin = f"latitude {frame[0]:g}, longitude {frame[1]:g}"
        raise rows.error(row, f"it is over {REACH_M / 1000:g} km from {origin}; check that the two are not swapped")
    return numbers


def _by_name(rows: _Rows, frame: EarthFrame | None, blank_z_m: float) -> dict[str, Point]:
    places: dict[str, Point] = {}
    for row, (name, (x_m, y_m, z_m, _)) in enumerate(zip(rows.names, _in_metres(rows, frame).tolist(), strict=True)):
        if math.isnan(x_m) != math.isnan(y_m):
            raise rows.error(row, f"{name!r} has only one of {' and '.join(_axes(rows.header))}; give both or neither")
        place = (x_m, y_m, blank_z_m if math.isnan(z_m) else z_m)
        if repr(places.setdefault(name, place)) != repr(place):  # by repr, because NaN differs from itself
            raise rows.error(row, f"{name!r} is also listed above, at another position; remove one")
    return places
