"""Queries on a store.

Times are Unix seconds. A query's cost depends on the size of its answer, and hardly on the size of the store.
"""

from __future__ import annotations

import base64
import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Self, TypeVar

import msgspec

from dopplernet.formats.records import STALE_S
from dopplernet.formats.text import InputError
from dopplernet.nodes.store.database import Database, Row
from dopplernet.nodes.store.ledger import is_still
from dopplernet.nodes.store.schema import FIX_COLUMNS, StoredFix, StoredPlace, ZoneEvent, open_to_read

T = TypeVar("T")
R = TypeVar("R", bound=Row)

HEAT_SAMPLES = 50_000
MIN_HEAT_STEPS = 20
MIN_HEAT_STEP_S = 0.1
# Dates are shown to the millisecond. This slack lets a date that is typed back in find its fix.
SLACK_S = 6e-4
_EVENTS = (
    "SELECT entered_utc_s AS utc_s, entered_time_s AS time_s, target, zone, 'enter' AS event FROM visits",
    "SELECT left_utc_s AS utc_s, left_time_s AS time_s, target, zone, 'leave' AS event FROM visits",
)


@dataclass(frozen=True)
class Page(Generic[T]):
    rows: list[T]  # in rising time
    next: str | None  # to pass as `after`


class Stay(NamedTuple):
    """The total time that one target spent in one zone, and in how many visits."""

    target: str
    zone: str
    seconds: float
    visits: int


class StoreReader:
    """A read-only connection to a store. Its methods block, and may raise `StoreError`."""

    def __init__(self, database: str) -> None:
        self._database = open_to_read(database)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._database.close()

    def targets(self) -> list[str]:
        return sorted(target for (target,) in self._database.rows("SELECT target FROM last_fixes"))

    def span(self) -> tuple[float, float] | None:
        """Return the times of the first and the last stored fix, or None if there is none."""
        with self._database.transaction():
            first_s = first_utc_s(self._database)
            last_s = self._database.value("SELECT max(utc_s) FROM last_fixes")
        return None if first_s is None or last_s is None else (first_s, last_s)

    def where(self, at_utc_s: float | None = None, target: str | None = None) -> list[StoredFix]:
        """Return each target's last fix or, with `at_utc_s`, its last fix at or before that time."""
        if at_utc_s is None:
            return last_fixes(self._database, target)
        return sorted(fix for _, fix in self._sampled(at_utc_s + SLACK_S, 0.0, 1, target))

    def zones_at(self, at_utc_s: float | None = None) -> dict[str, list[str]]:
        return zones_at(self._database, at_utc_s)

    def history(
        self,
        target: str,
        since_utc_s: float,
        until_utc_s: float,
        limit: int,
        after: str | None = None,
        backwards: bool = False,
    ) -> Page[StoredFix]:
        sources = [f"SELECT {FIX_COLUMNS} FROM {table}" for table in ("filed_fixes", "new_fixes")]
        last = _decoded(after, tuple[float, float]) if after else None
        rows = self._page(sources, ("utc_s", "time_s"), since_utc_s, until_utc_s, target, limit, last, backwards)
        return _paged([StoredFix(*row) for row in rows], slice(1, 3), limit, backwards)

    def events(
        self,
        since_utc_s: float,
        until_utc_s: float,
        limit: int,
        target: str | None = None,
        after: str | None = None,
        backwards: bool = False,
    ) -> Page[ZoneEvent]:
        last = _decoded(after, tuple[float, float, str, str, str]) if after else None
        rows = self._page(_EVENTS, ZoneEvent._fields, since_utc_s, until_utc_s, target, limit, last, backwards)
        return _paged([ZoneEvent(*row) for row in rows], slice(None), limit, backwards)

    def trail(self, target: str, since_utc_s: float, until_utc_s: float, points: int) -> list[StoredFix]:
        """Return where a target was at up to `points` evenly spaced times in the period, oldest first."""
        since_s, until_s = self._within_store(since_utc_s, until_utc_s)
        step_s = (until_s - since_s) / max(points - 1, 1)
        samples = self._sampled(since_s + SLACK_S, step_s, points, target) if since_s <= until_s else ()
        return sorted({fix for _, fix in samples})

    def heat(
        self, since_utc_s: float, until_utc_s: float, cell_m: float, target: str | None = None
    ) -> dict[tuple[int, int], float]:
        """Return the seconds that targets spent in each cell, by column and row, as estimated from samples."""
        since_s, until_s = self._within_store(since_utc_s, until_utc_s)
        if since_s >= until_s:
            return {}
        steps = max(HEAT_SAMPLES // (1 if target else len(self.targets())), MIN_HEAT_STEPS)
        steps = min(steps, math.ceil((until_s - since_s) / MIN_HEAT_STEP_S))
        step_s = (until_s - since_s) / steps
        cells = Counter(
            (math.floor(fix.x_m / cell_m), math.floor(fix.y_m / cell_m))
            for at_s, fix in self._sampled(since_s + step_s / 2, step_s, steps, target)
            if at_s - fix.utc_s < STALE_S or is_at_rest(fix)
        )
        return {cell: count * step_s for cell, count in cells.items()}

    def time_in_zones(self, since_utc_s: float, until_utc_s: float, target: str | None = None) -> list[Stay]:
        since_s, until_s = self._within_store(since_utc_s, until_utc_s)
        condition, values = _of_target(target)
        visits = "SELECT target, zone, entered_utc_s, left_utc_s FROM visits WHERE"
        rows = self._database.rows(
            f"""SELECT target, zone, sum(CASE WHEN left_utc_s < ? THEN left_utc_s ELSE ? END
                - CASE WHEN entered_utc_s > ? THEN entered_utc_s ELSE ? END), count(*)
            FROM ({visits} left_utc_s > ? UNION ALL {visits} left_utc_s IS NULL) AS stays
            WHERE entered_utc_s < ? AND {condition} GROUP BY target, zone""",
            *(until_s, until_s, since_s, since_s, since_s, until_s, *values),
        )
        return sorted(Stay(*row) for row in rows) if since_s < until_s else []

    def _within_store(self, since_utc_s: float, until_utc_s: float) -> tuple[float, float]:
        """Clip a period to what the store covers. That reaches to now, since a resting target is still there."""
        first_s, last_s = self.span() or (math.inf, -math.inf)
        return max(since_utc_s, first_s), min(until_utc_s, max(last_s, time.time()))

    def _page(
        self,
        sources: Sequence[str],
        key: Sequence[str],
        since_s: float,
        until_s: float,
        target: str | None,
        limit: int,
        last: Row | None,
        backwards: bool,
    ) -> list[Row]:
        """Return one page of rows in the order of `key`, with one row beyond `limit` if there are more."""
        condition, values = _of_target(target)
        since_s, until_s = since_s - SLACK_S, until_s + SLACK_S
        if last is not None:
            condition += f" AND ({', '.join(key)}) {'<' if backwards else '>'} ({', '.join('?' * len(key))})"
            values += last
            since_s, until_s = (since_s, min(until_s, last[0])) if backwards else (max(since_s, last[0]), until_s)
        direction = " DESC" if backwards else ""
        first_ones = f"ORDER BY {', '.join(column + direction for column in key)} LIMIT {limit + 1}"
        wanted = f"utc_s BETWEEN ? AND ? AND {condition}"
        parts = [
            f"SELECT * FROM (SELECT * FROM ({source}) AS whole WHERE {wanted} {first_ones}) AS part"
            for source in sources
        ]
        return self._database.rows(f"{' UNION '.join(parts)} {first_ones}", *(since_s, until_s, *values) * len(parts))

    def _sampled(
        self, first_s: float, step_s: float, steps: int, target: str | None
    ) -> Iterator[tuple[float, StoredFix]]:
        """For each of `steps` evenly spaced times, yield that time with each target's last fix up to then."""
        condition, values = _of_target(target)
        with self._database.transaction():
            # The subquery's LIMIT makes SQLite find the times first. Otherwise it may scan all fixes to build a Bloom
            # filter.
            filed = self._database.rows(
                f"""WITH RECURSIVE steps (step) AS (SELECT 0 UNION ALL SELECT step + 1 FROM steps WHERE step + 1 < ?)
                SELECT step, {", ".join(f"fix.{column}" for column in StoredFix._fields)} FROM (
                    SELECT step, target, (
                        SELECT max(utc_s) FROM filed_fixes WHERE target = known.target AND utc_s <= ? + step * ?
                    ) AS utc_s FROM last_fixes AS known CROSS JOIN steps WHERE {condition} LIMIT {2**62}
                ) AS found CROSS JOIN filed_fixes AS fix WHERE fix.target = found.target AND fix.utc_s = found.utc_s""",
                *(steps, first_s, step_s, *values),
            )
            unfiled = self._database.rows(
                f"""SELECT {FIX_COLUMNS} FROM (SELECT * FROM new_fixes UNION ALL SELECT * FROM last_fixes) AS fixes
                WHERE {condition} AND utc_s <= ?""",
                *(*values, first_s + (steps - 1) * step_s),
            )
        # Each fix is assigned to the first step at or after its time, and then carried forward.
        news = defaultdict[int, list[Row]](list)
        for row in filed:
            news[row[0]].append(row[1:])
        for row in unfiled:
            news[max(math.ceil((row[1] - first_s) / step_s), 0) if step_s else 0].append(row)
        known: dict[str, StoredFix] = {}
        for step in range(steps):
            for row in news[step]:
                if row[0] not in known or row[1] > known[row[0]].utc_s:
                    known[row[0]] = StoredFix(*row)
            yield from ((first_s + step * step_s, fix) for fix in known.values())


def is_at_rest(fix: StoredFix) -> bool:
    """Return whether the fix shows a still target, which can be assumed to be there yet."""
    return fix.status != "ended" and is_still(fix.status, fix.vx_mps, fix.vy_mps, fix.vz_mps)


def last_fixes(database: Database, target: str | None = None) -> list[StoredFix]:
    condition, values = _of_target(target)
    return sorted(
        StoredFix(*row) for row in database.rows(f"SELECT {FIX_COLUMNS} FROM last_fixes WHERE {condition}", *values)
    )


def places(database: Database) -> list[StoredPlace]:
    return sorted(StoredPlace(*row) for row in database.rows(f"SELECT {', '.join(StoredPlace._fields)} FROM places"))


def zones_at(database: Database, at_utc_s: float | None = None) -> dict[str, list[str]]:
    """Return the zones that each target is in, now or at the given time. The zone entered last comes first."""
    at_s = math.inf if at_utc_s is None else at_utc_s + SLACK_S
    visits = "SELECT target, zone, entered_utc_s FROM visits"
    zones = defaultdict[str, list[str]](list)
    rows = database.rows(f"{visits} WHERE left_utc_s IS NULL UNION ALL {visits} WHERE left_utc_s > ?", at_s)
    for target, zone, _ in sorted((row for row in rows if row[2] <= at_s), key=lambda row: -row[2]):
        zones[target].append(zone)
    return dict(zones)


def first_utc_s(database: Database) -> float | None:
    first_s: float | None = database.value(
        """SELECT min(utc_s) FROM (SELECT min(utc_s) AS utc_s FROM new_fixes UNION ALL
        SELECT (SELECT min(utc_s) FROM filed_fixes WHERE target = known.target) FROM last_fixes AS known) AS firsts"""
    )
    return first_s


def _of_target(target: str | None) -> tuple[str, Row]:
    """Return an SQL condition that selects one target (or all, for None), and its parameters."""
    if target is not None and not target.isprintable():  # no such id is stored, and a database may refuse it
        return "1 = 0", ()
    return ("1 = 1", ()) if target is None else ("target = ?", (target,))


def _paged(rows: list[R], key: slice, limit: int, backwards: bool) -> Page[R]:
    after = base64.urlsafe_b64encode(msgspec.json.encode(rows[limit - 1][key])).decode() if len(rows) > limit else None
    return Page(rows[:limit][:: -1 if backwards else 1], after)


def _decoded(after: str, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(base64.urlsafe_b64decode(after), type=kind)
    except (ValueError, msgspec.DecodeError):
        raise InputError("after must be as the page before gave it") from None
