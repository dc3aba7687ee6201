"""Writes the tables that users get. docs/reference/formats.md describes them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from pathlib import Path

from dopplernet.broker.messages import Receipt, TruePose
from dopplernet.estimator.records import AnyFix
from dopplernet.estimator.survey.result import PathPoint, Survey
from dopplernet.formats.output import Cell, write_table
from dopplernet.formats.places.earth import EarthFrame
from dopplernet.formats.records import heights_of
from dopplernet.formats.times import iso_utc

FIX_COLUMNS = ("time", "target", "x", "y", "vx", "vy", "sigma", "status")
HEIGHT_COLUMNS = ("z", "vz", "sigma_z")


def write_survey(
    path: Path | None, survey: Survey, heights_m: Mapping[str, float], frame: EarthFrame | None = None
) -> None:
    """Write the surveyed nodes. A node whose height was not estimated keeps its height from `heights_m`."""
    columns = ["node", "x", "y", "z", "sigma"]
    if survey.offsets_m:
        columns.append("offset")
    if survey.heights:
        columns.append("sigma_z")

    def row(node: str, given_m: float) -> list[Cell]:
        x_m, y_m, sigma_m = survey.placed.get(node, (math.nan,) * 3)
        z_m, sigma_z_m = survey.heights.get(node, (given_m, math.nan))
        cells: list[Cell] = [node, x_m, y_m, z_m, sigma_m]
        if survey.offsets_m:
            cells.append(survey.offsets_m.get(node, math.nan))
        if survey.heights:
            cells.append(sigma_z_m)
        return cells

    write_table(path, *_with_degrees(columns, itertools.starmap(row, heights_m.items()), frame))


def write_path(path: Path, points: Iterable[PathPoint], dimensions: int, frame: EarthFrame | None = None) -> None:
    rows = (point[: 2 + dimensions] for point in points)
    write_table(path, *_with_degrees(("time", "target", "x", "y", "z")[: 2 + dimensions], rows, frame))


def write_truth(path: Path, truth: Iterable[tuple[float, TruePose]]) -> None:
    rows = ((time_s, p.target, p.x_m, p.y_m, p.z_m, p.vx_mps, p.vy_mps) for time_s, p in truth)
    write_table(path, ("time", "target", "x", "y", "z", "vx", "vy"), rows)


def write_fixes(
    path: Path | None,
    fixes: Iterable[AnyFix],
    *,
    dimensions: int = 2,
    frame: EarthFrame | None = None,
    is_held: bool = False,
) -> None:
    rows = (_fix_row(fix) + _height_row(fix, dimensions) for fix in fixes)
    write_table(path, *_with_degrees(FIX_COLUMNS + _height_columns(dimensions), rows, frame), is_held=is_held)


def write_dated_fixes(path: Path | None, fixes: Iterable[tuple[AnyFix, float | None]], *, is_spatial: bool) -> None:
    """Write fixes with a `utc` column. `fixes` pairs each fix with its Unix time, or with None if that is unknown."""
    dimensions = 3 if is_spatial else 2
    rows = (
        (*_fix_row(fix), *_height_row(fix, dimensions), "" if utc_s is None else iso_utc(utc_s)) for fix, utc_s in fixes
    )
    write_table(path, (*FIX_COLUMNS, *_height_columns(dimensions), "utc"), rows)


def write_receipts(path: Path, receipts: Iterable[Receipt], dimensions: int, frame: EarthFrame | None = None) -> None:
    rows = ((*_fix_row(one.fix), one.latency_s, *_height_row(one.fix, dimensions)) for one in receipts)
    write_table(path, *_with_degrees((*FIX_COLUMNS, "latency_s", *_height_columns(dimensions)), rows, frame))


def _with_degrees(
    columns: Sequence[str], rows: Iterator[Sequence[Cell]], frame: EarthFrame | None
) -> tuple[Sequence[str], Iterator[Sequence[Cell]]]:
    """Append a latitude and a longitude to the columns and to each row, if there is a frame."""
    if frame is None:
        return columns, rows

    def longer() -> Iterator[Sequence[Cell]]:
        while some := list(itertools.islice(rows, 10_000)):
            x_m, y_m = ([float(row[columns.index(axis)]) for row in some] for axis in "xy")
            for row, *degrees in zip(some, *frame.degrees(x_m, y_m), strict=True):
                # The usual six decimals would round a position to 11 cm.
                yield (*row, *("" if math.isnan(angle) else Decimal(f"{angle:.9f}") for angle in degrees))

    return (*columns, "latitude", "longitude"), longer()


def _fix_row(fix: AnyFix) -> tuple[Cell, ...]:
    return fix.time_s, fix.target, fix.x_m, fix.y_m, fix.vx_mps, fix.vy_mps, fix.sigma_m, fix.status


def _height_columns(dimensions: int) -> tuple[str, ...]:
    return HEIGHT_COLUMNS if dimensions == 3 else ()


def _height_row(fix: AnyFix, dimensions: int) -> tuple[Cell, ...]:
    """Return the cells of the height columns. They are empty for a robot, which stays on the floor."""
    return () if dimensions == 2 else tuple(math.nan if value is None else value for value in heights_of(fix))
