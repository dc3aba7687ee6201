"""Reads a CSV table as people really save one. What is ambiguous is refused, with its line."""

from __future__ import annotations

import csv
import itertools
import logging
import math
import re
import sys
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from dopplernet.formats.text import InputError, plain_lines, read_text

log = logging.getLogger(__name__)

DELIMITERS = ",;\t|"
MAX_TITLE_LINES = 20
LONGEST_LINE = 65_536
LARGEST = 1e12
PART_BYTES = 1 << 20
METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "in": 0.0254}
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "min": 60.0}
NO_UNITS: Mapping[str, float] = {}
FORMULA_STARTS = ("=", "+", "-", "@")

# Each row's line, and the cells column by column.
_Cells = tuple[Sequence[int], Sequence[Sequence[str]]]
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "inf", "-inf"}
_HEADING = re.compile(r"#?\s*(.*?)(?:\s*[(\[](.*)[)\]]|_(m|cm|mm|s|ms))?")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff"))
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def _clean(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).strip()


def _heading(cell: str) -> tuple[str, str]:
    """The column's name and its unit."""
    match = _HEADING.fullmatch(" ".join(unicodedata.normalize("NFKC", _clean(cell)).lower().split()))
    assert match is not None
    return match[1], (match[2] or match[3] or "").strip()


class IrregularTableError(Exception):
    """It cannot be taken in parts, and must be read whole."""


def warn_of_look_alikes(path: Path, column: str, names: Iterable[str]) -> None:
    first_spelling: dict[str, str] = {}
    for name in sorted(names):
        other = first_spelling.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if other != name:
            log.warning("%s: %s has both %r and %r, which count as two", path, column, other, name)


def table_parts(path: Path, required: Sequence[str], report: Callable[[int], None]) -> Iterator[Table]:
    """Of a file in UTF-8, which can be read twice. `report` is told how many bytes have been read."""
    if not path.is_file():
        raise IrregularTableError
    head, lines = "", 0
    try:
        with path.open("rb") as file:
            while block := file.read(PART_BYTES) + file.readline(4 * LONGEST_LINE):
                text = plain_lines(block.decode().lstrip("\ufeff"))
                if "\0" in text or "\x1a" in text or (not block.endswith(b"\n") and file.peek(1)):
                    raise IrregularTableError
                yield (table := Table(path, required, head + text, lines - head.count("\n")))
                head, lines = (
                    head or text.split("\n", table.header_line)[table.header_line - 1] + "\n",
                    lines + text.count("\n"),
                )
                report(file.tell())
    except (OSError, UnicodeDecodeError) as error:
        raise IrregularTableError from error


class Table:
    """The rows under the first line that names all the required columns."""

    def __init__(self, path: Path, required: Sequence[str], text: str | None = None, lines_before: int = 0) -> None:
        """The text may be only a part of the file."""
        self.path, self._lines_before = path, lines_before
        text = read_text(path) if text is None else text
        self.header_line, self._delimiter, header = self._find_header(text, required)
        self._headings = [_heading(cell) for cell in header]
        self._names = [name for name, _ in self._headings]
        needed = max(self._names.index(name) for name in required) + 1
        self.lines, self._columns = self._split(text, header) or self._read_rows(text, header, needed)

    def __contains__(self, column: str) -> bool:
        return column in self._names

    def error(self, row: int, complaint: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {complaint}")

    def texts(self, column: str, *, warns: bool = True, may_be_empty: bool = False) -> list[str]:
        cells = self._cells(column)
        cleaned = {cell: _clean(cell) for cell in set(cells)}
        for cell, text in cleaned.items():
            if text.startswith("'") and text[1:].startswith(FORMULA_STARTS):  # as our writer guards it
                cleaned[cell] = text[1:]
        if "" in cleaned.values() and not may_be_empty:
            raise self.error([cleaned[cell] for cell in cells].index(""), f"{column} is empty; fill it in")
        warn_of_look_alikes(self.path, column, set(cleaned.values()) if warns else ())
        return list(map(cleaned.__getitem__, cells))

    def numbers(self, column: str, units: Mapping[str, float] = NO_UNITS) -> list[float]:
        """The column in SI units, with NaN where a cell is empty. Times may be ISO 8601 too."""
        cells, unit = self._cells(column), self._headings[self._names.index(column)][1]
        if unit and unit not in units:
            remedy = f"use one of {', '.join(units)}" if units else "take it out, and give values in SI units"
            raise InputError(f"{self.path}: the column {column!r} has the unit {unit!r}; {remedy}")
        try:
            values = list(map(float, cells))
        except ValueError:
            values = self._spelled_numbers(column, cells, may_be_dates=units is SECONDS)
        if unit:
            values = [value * units[unit] for value in values]
        for row in np.flatnonzero(np.abs(values) >= LARGEST).tolist():
            if math.isfinite(values[row]):
                raise self.error(row, f"{column} is {cells[row]}, which is too large; name its unit in the header")
            values[row] = math.nan
        return values

    def _cells(self, column: str) -> Sequence[str]:
        if self._names.count(column) > 1:
            raise InputError(f"{self.path}: two columns are named {column!r}; remove one")
        return self._columns[self._names.index(column)]

    def _spelled_numbers(self, column: str, cells: Sequence[str], *, may_be_dates: bool) -> list[float]:
        texts = [_clean(cell).replace("\u2212", "-") for cell in cells]
        with_comma = [text for text in texts if "," in text]
        # Where commas also part the cells, 1,234 is as likely to be a thousand as one and a bit.
        decimal_comma = not any("." in text for text in texts) and (
            self._delimiter == ";" or not all(map(_GROUPED.fullmatch, with_comma))
        )
        values = []
        for row, text in enumerate(texts):
            try:
                if text.lower() in _MISSING:
                    values.append(math.nan)
                elif may_be_dates and ":" in text:
                    moment = datetime.fromisoformat(text)
                    values.append(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
                else:
                    values.append(float(text.replace(",", ".") if decimal_comma else text))
            except ValueError:
                form = "seconds or an ISO 8601 date and time" if may_be_dates else "a plain number such as 1234.5"
                raise self.error(row, f"{column} is {text[:40]!r}; write {form}") from None
        return values

    def _lines_of(self, text: str) -> Iterator[str]:
        for number, line in enumerate(re.finditer(".*\n|.+", text), start=1):
            if line.end() - line.start() > LONGEST_LINE + 1:
                complaint = f"it is over the limit of {LONGEST_LINE} characters; check that this is a CSV table"
                raise InputError(f"{self.path}, line {number}: {complaint}")
            yield line[0]

    def _find_header(self, text: str, required: Sequence[str]) -> tuple[int, str, list[str]]:
        best_found: list[str] = []
        for number, line in enumerate(itertools.islice(self._lines_of(text), MAX_TITLE_LINES), start=1):
            for delimiter in DELIMITERS:
                cells = next(csv.reader([line.removesuffix("\n")], delimiter=delimiter, skipinitialspace=True), [])
                found = [name for name in required if name in (_heading(cell)[0] for cell in cells)]
                if len(found) == len(required):
                    return number, delimiter, cells
                best_found = max(best_found, found, key=len)
        missing = ", ".join(repr(name) for name in required if name not in best_found)
        raise InputError(f"{self.path}, line 1: no column {missing}; the header must name {','.join(required)}")

    def _split(self, text: str, header: list[str]) -> _Cells | None:
        """The quick way, for a table in which every line is a plain row."""
        lines, width = text.removesuffix("\n").split("\n")[self.header_line :], len(header)
        if '"' in text or set(map(str.count, lines, itertools.repeat(self._delimiter))) != {width - 1}:
            return None
        cells = self._delimiter.join(lines).split(self._delimiter)
        firsts = {cell.lstrip() for cell in set(cells[::width])}
        if max(map(len, lines)) > LONGEST_LINE or any(cell[:1] in "#" or cell == header[0] for cell in firsts):
            return None
        first = self._lines_before + self.header_line + 1
        return range(first, first + len(lines)), [cells[column::width] for column in range(width)]

    def _read_rows(self, text: str, header: list[str], needed: int) -> _Cells:
        lines, rows, numbers = itertools.islice(self._lines_of(text), self.header_line, None), [], []
        header_line = self._lines_before + self.header_line
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True, strict=True)
        width, last_line = len(header), self._lines_before + text.count("\n") + 1
        try:
            for row in reader:
                line = header_line + reader.line_num
                if len(row) == width and row[0] and row != header and row[0][0] != "#":
                    pass  # the usual row, which needs none of the checks below
                elif not "".join(row).strip() or row == header or (row[0][:1] == "#" and len(row) < needed):
                    continue
                elif len(row) < needed and line == last_line:
                    log.warning("%s, line %d: skipped the last line, which is cut off", self.path, line)
                    continue
                elif len(row) < needed or "".join(row[width:]).strip():
                    complaint = f"{len(row)} cells under a header of {width}; correct or remove the line"
                    raise InputError(f"{self.path}, line {line}: {complaint}")
                if len(row) < width:
                    row += [""] * (width - len(row))
                rows.append(tuple(map(sys.intern, row)))  # a long log repeats most of its cells
                numbers.append(line)
        except csv.Error as error:
            line = header_line + reader.line_num
            raise InputError(f"{self.path}, line {line}: {error}; check the quotes up to this line") from error
        return numbers, list(zip(*rows, strict=True)) or [()] * width
