"""The log as a table: whole, or in parts that take a fixed amount of memory."""

from __future__ import annotations

import bisect
import itertools
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dopplernet.estimator.records import AnyReading, Array
from dopplernet.formats.logs.clock import JumpWatch, doubt_unit
from dopplernet.formats.logs.rows import LOG_COLUMNS, Known, LogRows
from dopplernet.formats.logs.stretches import stretch_numbers
from dopplernet.formats.output import write_table
from dopplernet.formats.tables.files import Report, read_table, table_parts
from dopplernet.formats.tables.header import TableSource
from dopplernet.formats.tables.reader import DoubtError, Table, warn_of_look_alikes
from dopplernet.formats.text import InputError

log = logging.getLogger(__name__)

# Six decimals hold all that these have. An arrival by radio needs twelve.
ROUNDED_KINDS = ("beat_hz", "radial_mps", "range_m", "range_difference_m")

# Sees each part as it is read, and may refuse the log.
Check = Callable[[Sequence[AnyReading]], None]


class IrregularLogError(Exception):
    """It cannot be taken in parts, and must be read whole."""


class _Part(NamedTuple):
    source: TableSource
    readings: list[AnyReading]
    times_s: Array
    lines: Sequence[int]


def read_log(path: Path, known: Known, check: Check = lambda _: None) -> list[list[AnyReading]]:
    """Its stretches: one, unless its clock restarts."""
    warnings: list[str] = []
    parts = read_table(path, known.form(), lambda tables: list(_parts(path, tables, known, check, warnings)))
    readings = [one for part in parts for one in part.readings]
    times_s = np.hstack([part.times_s for part in parts])
    numbers = stretch_numbers(readings, times_s)
    stretches = [readings]
    if numbers.any():
        stretches = [[] for _ in range(numbers.max() + 1)]
        for number, reading in zip(numbers.tolist(), readings, strict=True):
            stretches[number].append(reading)
        at = int(np.flatnonzero(numbers)[0])
        line = next(itertools.islice(itertools.chain.from_iterable(part.lines for part in parts), at, None))
        before = next(one for one in reversed(readings[:at]) if one.target == readings[at].target)
        warnings.append(
            f"{parts[0].source.at(line)}: the clock restarts: the time of {before.target!r} goes back from "
            f"{before.time_s:.1f} to {times_s[at]:.1f}, and other readings cover the same times again. "
            f"Each of the log's {len(stretches)} stretches is taken by itself"
        )
    for words in warnings:
        log.warning("%s", words)
    return stretches


def log_parts(path: Path, known: Known, check: Check, report: Report) -> Iterator[list[AnyReading]]:
    """Raises IrregularLogError if it must be read whole. `report` is told how many bytes have been read."""
    warnings: list[str] = []
    try:
        for part in _parts(path, table_parts(path, known.form(), report), known, check, warnings):
            if stretch_numbers(part.readings, part.times_s).any():
                raise IrregularLogError
            yield part.readings
    except DoubtError as error:
        raise IrregularLogError from error
    for words in warnings:
        log.warning("%s", words)


def whole_rounds(parts: Iterable[list[AnyReading]]) -> Iterator[list[AnyReading]]:
    """Each part's last rounds wait for the next, which may have more of their readings."""
    held: list[AnyReading] = []
    for part in parts:
        part.sort(key=attrgetter("time_s"))
        if held and part[0].time_s < held[0].time_s:
            raise IrregularLogError
        part = held + part
        first = bisect.bisect_left(part, part[-1].time_s, key=attrgetter("time_s"))
        held = part[first:]
        if first:
            yield part[:first]
    yield held


def _parts(path: Path, tables: Iterable[Table], known: Known, check: Check, warnings: list[str]) -> Iterator[_Part]:
    """It warns only at the end, so that a log that is given up and read again warns once."""
    rows = None
    jumps = JumpWatch()
    doubt = None
    names = {"target": set[str](), "node": set[str]()}
    for table in (table for table in tables if table.lines):
        rows = rows or LogRows(table, known)
        source = table.header.source
        readings, lines = rows.read(table)
        if readings:
            check(readings)
            for column, seen in names.items():
                seen.update(map(attrgetter(column), readings))
            if doubt is None:
                is_told = table.unit("time") or ":" in "".join(table.cells(table.header.index("time")))
                doubt = "" if is_told else doubt_unit(table.header, readings)
            jumps.observe(times_s := np.fromiter(map(attrgetter("time_s"), readings), float), lines)
            yield _Part(source, readings, times_s, lines)
    if rows is None or doubt is None:
        raise InputError(f"{path}: there are no readings under the header; check that this is the whole log")
    for column, seen in names.items():
        warn_of_look_alikes(path, column, seen)
    warnings += [*rows.warnings(), *([doubt] if doubt else jumps.warnings(source))]


def write_log(path: Path, readings: Iterable[AnyReading]) -> None:
    readings = sorted(readings)
    width = len(LOG_COLUMNS) + any(reading.reference for reading in readings)
    rows = (
        (*row[:4], row.value if row.kind in ROUNDED_KINDS else Decimal(repr(row.value)), row.reference)[:width]
        for row in readings
    )
    write_table(path, (*LOG_COLUMNS, "reference")[:width], rows)
