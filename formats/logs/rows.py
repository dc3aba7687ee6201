"""Turns a log's rows into readings. A row holds one reading or, in a wide table, has a column for each node."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import partial
from operator import attrgetter
from typing import NamedTuple

from dopplernet.estimator.models.bearing import BEARING, MAX_BEARING_RAD
from dopplernet.estimator.models.bistatic import BISTATIC
from dopplernet.estimator.models.kinds import MODELS
from dopplernet.estimator.models.model import Model
from dopplernet.estimator.models.range_rate import RANGE_RATE
from dopplernet.estimator.models.rssi import RSSI
from dopplernet.estimator.records import NOBODY, AnyReading, Difference, Reading
from dopplernet.estimator.tracking.diagnosis.wording import name_some
from dopplernet.formats.tables.header import KINDS_BY_NAME, TableForm, TableHeader, clean
from dopplernet.formats.tables.reader import UNNAMED, Table
from dopplernet.formats.text import suggest
from dopplernet.formats.units import ANGLES, POWERS, SECONDS, quantity_of, split_unit

LOG_COLUMNS = ("time", "target", "node", "kind", "value")

_KINDS_BY_UNIT = {
    "m": "range_m",
    "hz": "beat_hz",
    "mps": "radial_mps",
    "s": "arrival_s",
    "rad": BEARING.kind,
    "dbm": RSSI.kind,
}
# If the table has a column of references, a unit alone implies these kinds instead.
_KINDS_WITH_REFERENCE = {"range_m": "range_difference_m", "radial_mps": BISTATIC.kind}
_KIND_WORD = re.compile(r"^(bistatic|bearing|rssi)[_ ](?:to[_ ])?|[_ ](bistatic|bearing|rssi)$", re.IGNORECASE)
# Loggers often add these columns beside those of the nodes.
_SIDE_COLUMNS = ("bearing", "rssi")
# Bearings are taken to be in degrees if over this fraction of them are too large for radians.
_LARGE_BEARINGS_FRACTION = 0.25
_RANGE_WORD = re.compile(r"^(range|distance|dist)[_ ](to[_ ])?|[_ ](range|distance|dist)$", re.IGNORECASE)
# This is three times as fast as the class's constructor.
_new_reading = partial(tuple.__new__, Reading)


class Known(NamedTuple):
    """The kinds of reading and the nodes that are known before a log is read."""

    models: Mapping[str, Model] = MODELS
    nodes: Collection[str] = ()
    has_all_nodes: bool = False  # if not, other columns may be nodes too

    def form(self) -> TableForm:
        def is_wide(header: TableHeader) -> bool:
            if "time" not in header or "node" in header:
                return False
            others = _headings(header, self.nodes)
            if any(column.name in self.nodes for column in others):
                return True
            has_values = any(header.names[at] not in _SIDE_COLUMNS for at in header.columns_named("value"))
            return not self.has_all_nodes and len(others) >= 3 and not has_values and "x" not in header

        return TableForm("log", (LOG_COLUMNS, ("time", "node", "value")), is_wide)


class _Column(NamedTuple):
    """A column that holds the values of readings."""

    at: int
    name: str
    unit: str
    kind: str = ""  # the kind of reading that the column's name implies, if any


class LogRows:
    """Reads the parts of one log."""

    def __init__(self, first: Table, known: Known) -> None:
        self._header = first.header
        self._models = known.models
        self._skipped = self._first_skipped = 0
        header = first.header
        if header.is_wide:
            self._columns = _node_columns(first, known)
        else:
            at = header.index("value")
            self._columns = [_Column(at, "value", header.unit(at), KINDS_BY_NAME.get(header.names[at], ""))]

    def read(self, table: Table) -> tuple[list[AnyReading], Sequence[int]]:
        """Return the readings in one part of the table, and the line number of each reading."""
        times_s = table.numbers("time", SECONDS)
        lines = table.lines
        is_wide = self._header.is_wide
        targets = table.texts("target", may_be_empty=True) if "target" in table else [UNNAMED] * len(lines)
        by_column = [self._read_column(table, column, times_s, targets) for column in self._columns]
        if NOBODY in targets:
            _check_empty_targets(table, by_column)
        rows = list(itertools.chain.from_iterable(zip(*by_column, strict=True))) if is_wide else by_column[0]
        if not is_wide and not math.isnan(sum(times_s) + sum(map(attrgetter("value"), rows))):
            return rows, lines
        is_kept = [not math.isnan(row.time_s + row.value) for row in rows]
        if is_wide:
            # An empty cell is a node that heard nothing, which needs no warning.
            skipped = list(itertools.compress(lines, map(math.isnan, times_s)))
            lines = [line for line in lines for _ in self._columns]
        else:
            skipped = [line for line, kept in zip(lines, is_kept, strict=True) if not kept]
        self._skipped = self._skipped + len(skipped)
        self._first_skipped = self._first_skipped or min(skipped or [0])
        return list(itertools.compress(rows, is_kept)), list(itertools.compress(lines, is_kept))

    def warnings(self) -> Iterator[str]:
        header = self._header
        path = self._header.source.path
        taken = {column.at for column in self._columns}
        unused = name_some(repr(clean(header.cells[at])) for at in _other_columns(header) if at not in taken)
        if unused and header.is_wide:
            yield f"{path}: skipped the columns {unused}, which are no nodes; list any that is in the nodes table"
        elif unused and "target" not in header:
            yield f"{path}: all rows are taken as one target's; if one of {unused} names targets, call it 'target'"
        if not header.is_wide and self._columns[0].kind not in ("", BEARING.kind) and "bearing" in header:
            yield f"{path}: skipped the column of bearings; to use them, give each its own row, with a column 'kind'"
        if not header.is_wide and "kind" not in header and not (self._columns[0].kind or self._columns[0].unit):
            kind = self._only_kind(self._columns[0])
            yield (
                f"{path}: it has no column 'kind', so the values are taken as {kind}, in metres; "
                "add that column, or name the values for what they are, as in range_m, range_cm or beat_hz"
            )
        if self._skipped:
            first = header.source.line(self._first_skipped)
            yield f"{path}: skipped {self._skipped} rows with no time or value, the first on {first}"

    def _read_column(self, table: Table, column: _Column, times_s: list[float], targets: list[str]) -> list[AnyReading]:
        spellings = table.texts("kind") if "kind" in table else [self._only_kind(column)] * len(times_s)
        kinds, sizes = dict[str, str](), dict[str, Fraction]()
        for spelling in dict.fromkeys(spellings):
            try:
                kinds[spelling], sizes[spelling] = self._kind_and_size(spelling, column)
            except ValueError as error:
                raise table.error(spellings.index(spelling), str(error)) from None
        size = list(map(sizes.__getitem__, spellings)) if len(set(sizes.values())) != 1 else sizes[spellings[0]]
        nodes = [column.name] * len(times_s) if self._header.is_wide else table.texts("node")
        cells = (times_s, targets, nodes, map(kinds.__getitem__, spellings), table.scaled(column.at, column.name, size))
        rows: list[AnyReading] = list(map(_new_reading, zip(*cells, strict=True)))
        if self._models.get(BEARING.kind) is BEARING and BEARING.kind in kinds.values() and not column.unit:
            _check_radians(table, rows, spellings)
        if any(self._models[kind].has_reference for kind in kinds.values()):
            references = table.texts("reference", may_be_empty=True) if "reference" in table else None
            for at, row in enumerate(rows):
                model = self._models[row.kind]
                if model.has_reference and not math.isnan(row.time_s + row.value):
                    reference = references[at] if references else ""
                    if model.takes_reference(row.node, reference):
                        rows[at] = Difference(*row[:5], reference)
                    elif self._header.is_wide and reference == row.node and not row.value:
                        rows[at] = row._replace(value=math.nan)  # the reference's own column
                    else:
                        needed = "the transmitting node" if model.is_bistatic else "another node"
                        raise table.error(at, f"a {row.kind} needs {needed} in the column 'reference'; add it")
        return rows

    def _only_kind(self, column: _Column) -> str:
        kind = column.kind or _KINDS_BY_UNIT.get(next(iter(quantity_of(column.unit)), ""), "range_m")
        if kind == BEARING.kind and not column.unit:
            heading = clean(self._header.cells[column.at])
            raise self._header.error(f"{heading!r} has no unit; name it {heading}_deg or {heading}_rad")
        return _KINDS_WITH_REFERENCE.get(kind, kind) if not column.kind and "reference" in self._header else kind

    def _kind_and_size(self, spelling: str, column: _Column) -> tuple[str, Fraction]:
        """Return the kind that a cell names, and the factor that converts the values to that kind's unit.

        `range_m` is the name of a kind, so the column's heading may still give another unit. `range_cm` states a unit,
        which the heading must not contradict.
        """
        kind = spelling.lower()
        unit = column.unit
        heading = clean(self._header.cells[column.at])
        if kind not in self._models:
            name, kind_unit = split_unit(kind)
            by_name = KINDS_BY_NAME | {split_unit(known)[0]: known for known in self._models}
            if by_name.get(name) == BEARING.kind and not (kind_unit or unit):
                raise ValueError(f"kind is {spelling!r}, which has no unit; write bearing_deg or bearing_rad")
            if name not in by_name or not (kind_unit or unit):
                raise ValueError(f"kind is {spelling!r}; {suggest(kind, self._models)}")
            if kind_unit and unit and kind_unit != unit:
                raise ValueError(f"kind is {spelling!r}, but the column {heading!r} is in {unit}; make them agree")
            kind = by_name[name]
            unit = kind_unit or unit
        if column.kind not in ("", kind):
            raise ValueError(f"kind is {spelling!r}, but the column is {heading!r}; name that column 'value'")
        base = split_unit(kind)[1]
        if not unit or kind.endswith(f"_{unit}"):
            return kind, Fraction(1)
        if unit not in (units := quantity_of(base)):
            remedy = f"use one of {', '.join(units)}" if units else "take it out"
            if "kind" in self._header:
                remedy += ", or give each row's unit in its kind, as in range_cm"
            raise ValueError(f"{heading!r} is in {unit!r} here, which is no unit of {kind}; {remedy}")
        return kind, units[unit] / units[base]


def _check_radians(table: Table, rows: Sequence[AnyReading], spellings: Sequence[str]) -> None:
    """Refuse bearings that are called radians, but look like degrees."""
    bearings = [
        at for at, row in enumerate(rows) if spellings[at].lower() == BEARING.kind and not math.isnan(row.value)
    ]
    large = [at for at in bearings if abs(rows[at].value) > MAX_BEARING_RAD]
    if len(large) > _LARGE_BEARINGS_FRACTION * len(bearings):
        remedy = "if these are degrees, write the kind as bearing_deg, and if not, name the column value_rad"
        raise table.error(large[0], f"a {BEARING.kind} of {rows[large[0]].value:g} is over a full turn; {remedy}")


def _check_empty_targets(table: Table, by_column: list[list[AnyReading]]) -> None:
    for column in by_column:
        for at, row in enumerate(column):
            if row.target == NOBODY and row.kind != RANGE_RATE.kind:
                raise table.error(at, f"target is empty; fill it in, as only {RANGE_RATE.kind} may be of nobody")


def _other_columns(header: TableHeader) -> list[int]:
    columns = ("time", "target", "node", "kind", "reference")
    standard = {at for column in columns for at in header.columns_named(column)}
    return [at for at, cell in enumerate(header.cells) if at not in standard and clean(cell)]


def _headings(header: TableHeader, nodes: Collection[str]) -> list[_Column]:
    """Return each column that may be a node's, such as `a0`, `A0 (cm)`, `range_a0_cm` or `a0_rssi`.

    The whole heading is tried first, because a node's id may itself end in what looks like a unit.
    """
    counts = Counter(node.casefold() for node in nodes)
    by_folded = {node.casefold(): node for node in nodes if counts[node.casefold()] == 1}
    found = []
    for at in _other_columns(header):
        name, unit = split_unit(heading := clean(header.cells[at]))
        tries = [_Column(at, heading, ""), _Column(at, name, unit)]
        if word := _KIND_WORD.search(name):
            kind = KINDS_BY_NAME[(word[1] or word[2]).casefold()]
            tries.append(_Column(at, _KIND_WORD.sub("", name), unit, kind))
        else:
            tries.append(_Column(at, _RANGE_WORD.sub("", name), unit))
        folded = [one._replace(name=by_folded.get(one.name.casefold(), one.name)) for one in tries]
        found.append(next((one for one in tries + folded if one.name in nodes), tries[-1]))
    return found


def _is_side_column(column: _Column) -> bool:
    """Return whether a column gives way to another of its node, as `a0 (dBm)` does to `a0`."""
    if column.kind == RSSI.kind or column.unit in POWERS:
        return True
    return not quantity_of(column.unit) if column.unit else column.kind == BEARING.kind


def _node_columns(table: Table, known: Known) -> list[_Column]:
    header = table.header
    columns = dict[str, _Column]()
    bearings = dict[str, _Column]()  # a node may have a column of these beside its other one
    for heading in _headings(header, known.nodes):
        node = heading.name
        column = heading._replace(unit=header.unit(heading.at) if heading.unit else header.row_units[heading.at])
        alike = bearings if column.unit in ANGLES else columns
        if (other := alike.setdefault(node, column)) is not column:
            fitting = [one for one in (other, column) if not _is_side_column(one)]
            if len(fitting) == 2 and (node in known.nodes or not known.has_all_nodes):
                raise header.error(f"two columns are named {node!r}; remove one")
            alike[node] = (fitting or [other])[0]
    columns = {node: one for node, one in columns.items() if node not in bearings or not _is_side_column(one)}
    if "kind" in header:  # a row then has only one kind
        bearings = {node: one for node, one in bearings.items() if node not in columns}
    nodes = {node for node in bearings | columns if node in known.nodes}
    if not known.has_all_nodes:
        main = {node: one for node, one in columns.items() if not _is_side_column(one)}
        nodes |= _likely_nodes(table, main) or _likely_nodes(table, columns | bearings)
    if not nodes:
        raise header.error(
            f"no column is a node's; the header must name {','.join(LOG_COLUMNS)}, or time and the nodes"
        )
    return [column for column in (*columns.values(), *bearings.values()) if column.name in nodes]


def _likely_nodes(table: Table, columns: Mapping[str, _Column]) -> set[str]:
    """Guess which columns are nodes: those that hold numbers, but not `battery` or `a0_rssi` beside `a0` to `a2`."""
    likely = {
        node
        for node, column in columns.items()
        if (not column.unit or quantity_of(column.unit))
        and not any(word != node and word in columns for word in re.split("[_ .-]", node))
        and any(re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", cell.strip().lower()) for cell in table.cells(column.at))
    }
    numbered = {node for node in likely if re.search(r"\d", node)}
    return numbered if len(numbered) >= 3 else likely
