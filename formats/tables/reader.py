"""Reads a table's rows as people really save them. Anything ambiguous is refused, with its line number."""

from __future__ import annotations

import csv
import itertools
import logging
import math
import re
import sys
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from fractions import Fraction
from pathlib import Path

import numpy as np

from dopplernet.formats.tables.header import TableHeader, clean
from dopplernet.formats.text import FORMULA_STARTS, InputError
from dopplernet.formats.units import SECONDS, Units, unit_advice, unit_by_step, unix_unit

log = logging.getLogger(__name__)

LARGEST = 1e12
# If a table names no target, its single target gets this id.
UNNAMED = "target"

# Each row's line, and the cells column by column.
_Cells = tuple[Sequence[int], Sequence[Sequence[str]]]
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "inf", "-inf"}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_TIME_OF_DAY = re.compile(r"(\d{1,6}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")


class AmbiguousPartError(InputError):
    """One part of a file is ambiguous by itself, but may be readable together with the rest."""


def warn_of_look_alikes(path: Path, column: str, names: Iterable[str]) -> None:
    first_spelling: dict[str, str] = {}
    for name in sorted(names):
        other = first_spelling.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if other != name:
            log.warning("%s: %s has both %r and %r, which count as two", path, column, other, name)


class Table:
    """The rows below a header, or one block of those rows."""

    def __init__(self, header: TableHeader, text: str, lines_before: int) -> None:
        self.header = header
        self.lines, self._columns = self._split(text, lines_before) or self._read_rows(text, lines_before)

    def __contains__(self, column: str) -> bool:
        return column in self.header

    def error(self, row: int, complaint: str, kind: type[InputError] = InputError) -> InputError:
        return kind(f"{self.header.source.at(self.lines[row])}: {complaint}")

    def unit(self, column: str) -> str:
        return self.header.unit(self.header.index(column))

    def cells(self, at: int) -> Sequence[str]:
        return self._columns[at]

    def texts(self, column: str, *, may_be_empty: bool = False) -> list[str]:
        cells = self._columns[self.header.index(column)]
        cleaned = {cell: clean(cell) for cell in set(cells)}
        for cell, text in cleaned.items():
            # our writer adds this quote to disarm a formula
            if text.startswith("'") and text[1:].startswith(FORMULA_STARTS):
                cleaned[cell] = text[1:]
        if "" in cleaned.values() and not may_be_empty:
            raise self.error([cleaned[cell] for cell in cells].index(""), f"{column} is empty; fill it in")
        return list(map(cleaned.__getitem__, cells))

    def numbers(self, column: str, units: Units) -> list[float]:
        """Return a column converted to the first of `units`, with NaN for empty cells. Times may also be ISO 8601."""
        if (unit := self.unit(column)) and unit not in units:
            raise self.header.error(f"the column {column!r} has the unit {unit!r}; use one of {', '.join(units)}")
        return self.scaled(self.header.index(column), column, units.get(unit, Fraction(1)), is_time=units is SECONDS)

    def scaled(self, at: int, name: str, sizes: Fraction | Sequence[Fraction], *, is_time: bool = False) -> list[float]:
        """Return a column's numbers multiplied by `sizes`, which is one factor for all rows or a factor for each."""
        cells = self._columns[at]
        try:
            values = list(map(float, cells))
        except ValueError:
            values = self._spelled_numbers(name, cells, is_time)
        if sizes != 1:
            each = itertools.repeat(sizes) if isinstance(sizes, Fraction) else sizes
            values = list(map(_scaled, cells, values, each))
        for row in np.flatnonzero(np.abs(values) >= LARGEST).tolist():
            if math.isfinite(values[row]):
                remedy = _time_unit_advice(values, row) if is_time and sizes == 1 else "check its unit in the header"
                raise self.error(row, f"{name} is {cells[row][:40]}, which is too large; {remedy}")
            values[row] = math.nan
        return values

    def _spelled_numbers(self, name: str, cells: Sequence[str], is_time: bool) -> list[float]:
        texts = {cell: clean(cell).replace("\u2212", "-") for cell in dict.fromkeys(cells)}
        with_comma = [text for text in texts.values() if "," in text]
        # Where commas may also separate cells, "1,234" could mean either 1234 or 1.234.
        decimal_comma = not any("." in text for text in texts.values()) and (
            self.header.delimiter == ";" or not all(map(_GROUPED.fullmatch, with_comma))
        )
        values = {}
        for cell, text in texts.items():
            try:
                if text.lower() in _MISSING:
                    values[cell] = math.nan
                elif is_time and ":" in text:
                    values[cell] = _moment_s(text)
                else:
                    values[cell] = float(text.replace(",", ".") if decimal_comma else text)
            except ValueError:
                form = "seconds or an ISO 8601 date and time" if is_time else "a plain number such as 1234.5"
                kind = AmbiguousPartError if _GROUPED.fullmatch(text) else InputError
                raise self.error(cells.index(cell), f"{name} is {text[:40]!r}; write {form}", kind) from None
        return list(map(values.__getitem__, cells))

    def _split(self, text: str, lines_before: int) -> _Cells | None:
        """Split the text quickly if every line is a plain row, and otherwise return None."""
        text = text.removesuffix("\n")
        width = len(self.header.cells)
        delimiter = self.header.delimiter
        count = text.count("\n") + 1
        marks = f"{delimiter}\n".encode()
        # With only delimiters and newlines left, all lines must be identical.
        bare = text.encode().translate(None, bytes(byte for byte in range(256) if byte not in marks)) + b"\n"
        if '"' in text or len(bare) != count * width or bare != f"{delimiter * (width - 1)}\n".encode() * count:
            return None
        cells = text.replace("\n", delimiter).split(delimiter)
        heads = self.header.cells[:1] + self.header.units_row[:1]
        if any(cell[:1] in "#" or cell in heads for cell in map(str.lstrip, set(cells[::width]))):
            return None
        return range(lines_before + 1, lines_before + 1 + count), [cells[at::width] for at in range(width)]

    def _read_rows(self, text: str, lines_before: int) -> _Cells:
        header = self.header
        rows = []
        numbers = []
        lines = re.findall(".*\n|.+", text)
        reader = csv.reader(lines, delimiter=header.delimiter, skipinitialspace=True, strict=True)
        heads = (header.cells, header.units_row)
        needed = header.needed
        width = len(header.cells)
        last_line = lines_before + text.count("\n") + 1
        try:
            for row in reader:
                line = lines_before + reader.line_num
                if len(row) == width and row[0] and row not in heads and row[0][0] != "#":
                    pass  # the usual row, which needs none of the checks below
                elif not "".join(row).strip() or row in heads or (row[0][:1] == "#" and len(row) < needed):
                    continue
                elif len(row) < needed and line == last_line:
                    log.warning("%s: skipped the last line, which is cut off", header.source.at(line))
                    continue
                elif len(row) < needed or "".join(row[width:]).strip():
                    complaint = f"{len(row)} cells under a header of {width}; correct or remove the line"
                    raise InputError(f"{header.source.at(line)}: {complaint}")
                if len(row) != width:
                    row = (row + [""] * width)[:width]
                rows.append(tuple(map(sys.intern, row)))  # a long log repeats most of its cells
                numbers.append(line)
        except csv.Error as error:
            # a quoted cell may continue in the next part
            kind = AmbiguousPartError if reader.line_num == len(lines) else InputError
            place = header.source.at(lines_before + reader.line_num)
            raise kind(f"{place}: {error}; check the quotes up to this line") from error
        return numbers, list(zip(*rows, strict=True)) or [()] * width


def _scaled(cell: str, value: float, size: Fraction) -> float:
    if ":" in cell:  # a date, which has no unit
        return value
    # Nanoseconds since 1970 have more digits than a float, and must be rounded only once.
    return (
        (int(cell) if 2**53 < value < 1e30 and cell.strip().isdecimal() else value) * size.numerator / size.denominator
    )


def _moment_s(text: str) -> float:
    if match := _TIME_OF_DAY.fullmatch(text):
        return 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3].replace(",", "."))
    moment = datetime.fromisoformat(text)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _time_unit_advice(times: Sequence[float], row: int) -> str:
    """Return advice that names the likely unit of times that are too large to be seconds."""
    steps = np.diff(np.unique([time for time in times if math.isfinite(time)]))
    step = float(np.median(steps)) if len(steps) else 1e8
    # By size, nanoseconds since boot can look like milliseconds since 1970. The step between rows tells them apart.
    if not (unit := unix_unit(times[row])) or step * SECONDS[unit] > 3600:
        unit = unit_by_step(step)
    return unit_advice(unit)
