"""The log as a table: whole, or in parts that take a fixed amount of memory."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from decimal import Decimal
from functools import partial
from pathlib import Path

from dopplernet.estimator.models.kinds import MODELS
from dopplernet.estimator.models.model import Model
from dopplernet.estimator.records import AnyReading, Difference, Reading
from dopplernet.formats.output import write_table
from dopplernet.formats.table_reader import SECONDS, IrregularTableError, Table, table_parts, warn_of_look_alikes
from dopplernet.formats.text import InputError, suggest

log = logging.getLogger(__name__)

LOG_COLUMNS = ("time", "target", "node", "kind", "value")
# Six decimals hold all that these have. An arrival by radio needs twelve.
ROUNDED_KINDS = ("beat_hz", "radial_mps", "range_m", "range_difference_m")
# Three times as quick as the class's own constructor.
_new_reading = partial(tuple.__new__, Reading)


def read_log(path: Path, models: Mapping[str, Model] = MODELS) -> list[AnyReading]:
    try:
        return [reading for part in log_parts(path, models) for reading in part]
    except IrregularTableError:
        return [reading for part in _readings(path, [Table(path, LOG_COLUMNS)], models) for reading in part]


def log_parts(
    path: Path, models: Mapping[str, Model], report: Callable[[int], None] = lambda _: None
) -> Iterator[list[AnyReading]]:
    """Raises IrregularTableError if it must be read whole. `report` is told how many bytes have been read."""
    try:
        yield from _readings(path, table_parts(path, LOG_COLUMNS, report), models)
    except InputError as error:  # what is doubtful in one part may be settled by the others
        raise IrregularTableError from error


def _readings(path: Path, tables: Iterable[Table], models: Mapping[str, Model]) -> Iterator[list[AnyReading]]:
    """It warns only at the end, so that a log that is given up and read again warns once."""
    names: dict[str, set[str]] = {"kind": set(), "target": set(), "node": set()}
    count = skipped = first_skipped = 0
    for table in tables:
        texts = {column: table.texts(column, warns=False) for column in names}
        for column, own in texts.items():
            names[column].update(own)
        rows = _rows(table, texts, models)
        readings = [row for row in rows if not math.isnan(row.time_s + row.value)]
        if len(readings) < len(rows) and not skipped:
            first_skipped = next(table.lines[at] for at, row in enumerate(rows) if math.isnan(row.time_s + row.value))
        count, skipped = count + len(readings), skipped + len(rows) - len(readings)
        if readings:
            yield readings
    if not count:
        raise InputError(f"{path}: there are no readings under the header; check that this is the whole log")
    for column, seen in names.items():
        warn_of_look_alikes(path, column, seen)
    if skipped:
        log.warning("%s: skipped %d rows with no time or value, the first on line %d", path, skipped, first_skipped)


def _rows(table: Table, texts: Mapping[str, list[str]], models: Mapping[str, Model]) -> list[AnyReading]:
    spellings = {kind: kind.lower() for kind in dict.fromkeys(texts["kind"])}
    for spelling, kind in spellings.items():
        if kind not in models:
            raise table.error(texts["kind"].index(spelling), f"kind is {spelling!r}; {suggest(kind, models)}")
    kinds = map(spellings.__getitem__, texts["kind"])
    columns = (table.numbers("time", SECONDS), texts["target"], texts["node"], kinds, table.numbers("value"))
    rows: list[AnyReading] = list(map(_new_reading, zip(*columns, strict=True)))
    if any(models[kind].has_reference for kind in spellings.values()):
        references = table.texts("reference", warns=False, may_be_empty=True) if "reference" in table else None
        for at, row in enumerate(rows):
            if models[row.kind].has_reference and not math.isnan(row.time_s + row.value):
                if not references or references[at] in ("", row.node):
                    raise table.error(at, f"a {row.kind} needs another node in the column 'reference'; add it")
                rows[at] = Difference(*row[:5], references[at])
    return rows


def write_log(path: Path, readings: Iterable[AnyReading]) -> None:
    readings = sorted(readings)
    width = len(LOG_COLUMNS) + any(reading.reference for reading in readings)
    rows = (
        (*row[:4], row.value if row.kind in ROUNDED_KINDS else Decimal(repr(row.value)), row.reference)[:width]
        for row in readings
    )
    write_table(path, (*LOG_COLUMNS, "reference")[:width], rows)
