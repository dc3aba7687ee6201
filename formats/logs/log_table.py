"""Reads a log from a table, either whole or in parts that take a fixed amount of memory, and writes one."""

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
from dopplernet.formats.logs.clock import JumpWatch, check_time_unit
from dopplernet.formats.logs.rows import LOG_COLUMNS, Known, LogRows
from dopplernet.formats.logs.stretches import stretch_numbers
from dopplernet.formats.output import write_table
from dopplernet.formats.tables.files import Report, read_table, table_parts
from dopplernet.formats.tables.header import TableSource
from dopplernet.formats.tables.reader import AmbiguousPartError, Table, warn_of_look_alikes
from dopplernet.formats.text import InputError

log = logging.getLogger(__name__)

# Six decimals are enough for these kinds. A radio signal's arrival time needs twelve.
ROUNDED_KINDS = ("beat_hz", "radial_mps", "range_m", "range_difference_m")

# A check is called on each part as it is read, and may raise an error to refuse the log.
Check = Callable[[Sequence[AnyReading]], None]


class IrregularLogError(Exception):
    """The log cannot be processed in parts, and must be read whole."""


class _Part(NamedTuple):
    """The readings in one part of a table, with the time and the line number of each."""

    source: TableSource
    readings: list[AnyReading]
    times_s: Array
    lines: Sequence[int]


def read_log(path: Path, known: Known, check: Check = lambda _: None) -> list[list[AnyReading]]:
    """Read a whole log, and return its stretches. There is only one, unless the log's clock restarts."""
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
    """Yield a log's readings in parts, or raise IrregularLogError if the log must be read whole.

    `report` is called with the number of bytes read so far.
    """
    warnings: list[str] = []
    try:
        for part in _parts(path, table_parts(path, known.form(), report), known, check, warnings):
            if stretch_numbers(part.readings, part.times_s).any():
                raise IrregularLogError
            yield part.readings
    except AmbiguousPartError as error:
        raise IrregularLogError from error
    for words in warnings:
        log.warning("%s", words)


def whole_rounds(parts: Iterable[list[AnyReading]]) -> Iterator[list[AnyReading]]:
    """Regroup the parts so that no round is split. Each part's last round is held back and joined to the next."""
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
    """Yield the readings of each part of a table, and append to `warnings` after the last part.

    Warnings wait until the end so that a log that is abandoned and read again does not warn twice.
    """
    rows = None
    jumps = JumpWatch()
    unit_warning = None
    names = {"target": set[str](), "node": set[str]()}
    for table in tables:
        if not table.lines:
            continue
        rows = rows or LogRows(table, known)
        source = table.header.source
        readings, lines = rows.read(table)
        if readings:
            check(readings)
            for column, seen in names.items():
                seen.update(map(attrgetter(column), readings))
            if unit_warning is None:
                has_unit = table.unit("time") or ":" in "".join(table.cells(table.header.index("time")))
                unit_warning = "" if has_unit else check_time_unit(table.header, readings)
            times_s = np.fromiter(map(attrgetter("time_s"), readings), float)
            jumps.observe(times_s, lines)
            yield _Part(source, readings, times_s, lines)
    if rows is None or unit_warning is None:
        raise InputError(f"{path}: there are no readings under the header; check that this is the whole log")
    for column, seen in names.items():
        warn_of_look_alikes(path, column, seen)
    warnings += rows.warnings()
    warnings += [unit_warning] if unit_warning else jumps.warnings(source)


def write_log(path: Path, readings: Iterable[AnyReading]) -> None:
    readings = sorted(readings)
    width = len(LOG_COLUMNS) + any(reading.reference for reading in readings)
    rows = (
        (*row[:4], row.value if row.kind in ROUNDED_KINDS else Decimal(repr(row.value)), row.reference)[:width]
        for row in readings
    )
    write_table(path, (*LOG_COLUMNS, "reference")[:width], rows)
