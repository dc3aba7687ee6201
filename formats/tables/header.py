"""Finds a table's header line, and identifies its columns by any of their usual names."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from dopplernet.formats.text import InputError
from dopplernet.formats.units import quantity_of, split_unit, usual_spelling

DELIMITERS = ",;\t|"
MAX_TITLE_LINES = 20
# The extra lines allow for a row of units, and for empty lines above it.
HEAD_LINES = MAX_TITLE_LINES + 3

# A column of values may be named for what it holds.
KINDS_BY_NAME = {
    **dict.fromkeys(("range", "distance", "dist"), "range_m"),
    "range_difference": "range_difference_m",
    "beat": "beat_hz",
    **dict.fromkeys(("radial", "range_rate"), "radial_mps"),
    "arrival": "arrival_s",
    "bistatic": "bistatic_mps",
    "bearing": "bearing_rad",
    "rssi": "rssi_dbm",
}
# These alternatives are tried in order, after the column's standard name.
OTHER_NAMES = {
    "time": ("timestamp", "time_stamp", "t", "datetime", "date_time"),
    "target": ("target_id", "tag", "tag_id"),
    "node": ("node_id", "anchor", "anchor_id"),
    "value": tuple(KINDS_BY_NAME),
    "latitude": ("lat",),
    "longitude": ("lon", "lng", "long"),
    "z": ("altitude", "alt", "elevation", "height"),
    "offset": ("range_offset",),
}

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"))
# Matches the units that win if two columns share a name. `time` or `time_s` is preferred to `time_ns`, which may hold
# only the fraction of a second.
_PLAINEST_UNIT = re.compile(r".*([)\]]|_(m|cm|mm|s|ms))", re.IGNORECASE)


def clean(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).strip()


class MissingColumnsError(InputError):
    def __init__(self, message: str, count: int) -> None:
        super().__init__(message)
        self.count = count


class TableSource(NamedTuple):
    """The file, and the sheet if any, that a table came from. It names a line for error messages."""

    path: Path
    sheet: str | None = None

    def line(self, number: int) -> str:
        return f"line {number}" if self.sheet is None else f"sheet {self.sheet!r}, row {number}"

    def at(self, number: int) -> str:
        return f"{self.path}, {self.line(number)}"


class TableForm(NamedTuple):
    """The columns that one kind of table must have."""

    name: str  # a sheet with this name is tried first
    shapes: Sequence[Sequence[str]]  # the acceptable sets of columns, the best first
    # If no shape fits, this says whether the table is wide, which means that it has a column for each node.
    is_wide: Callable[[TableHeader], bool] = lambda _: False


class TableHeader:
    """A table's header line, which gives the index and the unit of each column."""

    def __init__(self, source: TableSource, line: int, delimiter: str, cells: list[str]) -> None:
        self.source = source
        self.line = line
        self.delimiter = delimiter
        self.cells = cells
        self.last_line = line
        self.needed = len(cells)  # a row with fewer cells is cut off
        self.is_wide = False
        self.units_row: list[str] = []
        self.row_units = [""] * len(cells)
        plain = (" ".join(unicodedata.normalize("NFKC", clean(cell)).lstrip("#").split()) for cell in cells)
        headings = [split_unit(text.lower()) for text in plain]
        self.names = [name.replace(" ", "_") for name, _ in headings]
        self._units = [unit for _, unit in headings]

    def __contains__(self, column: str) -> bool:
        return bool(self.columns_named(column))

    def error(self, complaint: str) -> InputError:
        return InputError(f"{self.source.at(self.line)}: {complaint}")

    def index(self, column: str) -> int:
        first, *others = self.columns_named(column)
        if others:
            raise self.error(f"two columns are named {self.names[first]!r}; remove one")
        return first

    def unit(self, at: int) -> str:
        in_heading, below = self._units[at], self.row_units[at]
        if in_heading and below and in_heading != below:
            raise self.error(f"the column {self.cells[at]!r} has the unit {below!r} under it; keep one of the two")
        return in_heading or below

    def columns_named(self, column: str) -> list[int]:
        for name in (column, *OTHER_NAMES.get(column, ())):
            if name in self.names:
                found = [at for at, other in enumerate(self.names) if other == name]
                plain = [at for at in found if not self._units[at] or _PLAINEST_UNIT.fullmatch(clean(self.cells[at]))]
                return plain or found
        return []

    def take_units(self, lines: Sequence[str]) -> None:
        """Read the columns' units from the first non-empty line below the header, if that is a row of units."""
        for number, line in enumerate(lines, start=self.line + 1):
            row = _cells(line, self.delimiter)
            if not "".join(row).strip():
                continue
            units = [usual_spelling(clean(cell).strip("#()[]-\u2013 ")) for cell in row[: len(self.cells)]]
            ids = {at for column in ("target", "node", "kind") for at in self.columns_named(column)}
            others = [unit for at, unit in enumerate(units) if at not in ids]
            is_remark = line.startswith("#") and len(row) < self.needed
            has_units = any(map(quantity_of, others)) and not any(unit[:1].isdigit() for unit in others)
            if (has_units or not any(units)) and not is_remark:  # a row of dashes counts as a row of units
                self.row_units[: len(units)] = units
                self.units_row = row
                self.last_line = number
            return


def find_header(source: TableSource, text: str, form: TableForm) -> TableHeader:
    """Return the first line that fits the form's best shape, trying the shapes in order and a wide table last."""
    lines = text.split("\n", HEAD_LINES)[:HEAD_LINES]
    seen: list[TableHeader] = []
    for shape in form.shapes:
        for header in list(seen) or _candidates(source, lines, seen):
            if all(column in header for column in shape):
                used = (column for column in (*shape, *form.shapes[0]) if column in header)
                header.needed = max(header.columns_named(column)[0] for column in used) + 1
                header.take_units(lines[header.line :])
                return header
    wide_headers = list(filter(form.is_wide, seen))
    if wide_headers:
        # A title such as `Time,12:00` can look like a header, but the real header has more columns.
        header = max(wide_headers, key=lambda header: sum(map(bool, header.names)))
        header.is_wide = True
        header.needed = max(at for at, name in enumerate(header.names) if name) + 1
        header.take_units(lines[header.line :])
        return header
    usual = form.shapes[0]
    best = max(seen, key=lambda header: sum(column in header for column in usual))
    lacking = min(([column for column in shape if column not in best] for shape in form.shapes), key=len)
    wide = ", or else time and the ids of the nodes" if form.name == "log" else ""
    complaint = f"no column {', '.join(map(repr, lacking))}; the header must name {','.join(usual)}{wide}"
    raise MissingColumnsError(f"{source.at(best.line)}: {complaint}", len(lacking))


def _candidates(source: TableSource, lines: Sequence[str], seen: list[TableHeader]) -> Iterator[TableHeader]:
    for number, line in enumerate(lines[:MAX_TITLE_LINES], start=1):
        for delimiter in DELIMITERS:
            seen.append(TableHeader(source, number, delimiter, _cells(line, delimiter)))
            yield seen[-1]


def _cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
