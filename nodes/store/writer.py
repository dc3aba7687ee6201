"""Writes to the database. Every call blocks, and is safe to repeat if it fails."""

from __future__ import annotations

import contextlib
import math
import secrets
import time
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from dopplernet.broker.time.wall_clock import EARLIEST_UTC_S, Dating
from dopplernet.nodes.store.database import Database, Row, StoreError
from dopplernet.nodes.store.ledger import Entry, Pages
from dopplernet.nodes.store.reader import last_fixes, places, zones_at
from dopplernet.nodes.store.schema import StoredFix, StoredPlace, open_to_write
from dopplernet.nodes.store.upkeep import Retention, upkeep

UPKEEP_PERIOD_S = 60.0
UPKEEP_FIXES = 10_000
_VALUES = f"VALUES ({', '.join('?' * (len(StoredFix._fields) + 2))})"
_RENEWED = ", ".join(f"{column} = excluded.{column}" for column in (*StoredFix._fields[1:], "clock", "is_emulated"))


@dataclass(frozen=True)
class PendingWrite:
    """One batch of rows. Its random id lets a retry see whether the batch was already committed."""

    dating: Dating
    uptime_s: float
    pages: Pages
    places: Sequence[StoredPlace] = ()  # the whole map, if it has changed
    is_last: bool = False
    id: str = field(default_factory=lambda: secrets.token_hex(8))


class Memory(NamedTuple):
    """The stored state from which a restarted site carries on."""

    fixes: Sequence[StoredFix]
    zones: dict[str, list[str]]
    places: Sequence[StoredPlace]
    dating: Dating | None  # of this boot
    stored_until_s: float  # the UTC of the last fix that a real clock dated


class Writer:
    def __init__(self, database: str, site: str, retention: Retention, emulated: Collection[str] = ()) -> None:
        """`emulated` names the targets and anchors that are emulated."""
        self._emulated = emulated
        self._has_clock = False
        self._name = database
        self._site = site
        self._retention = retention
        self._database: Database | None = None
        self._dating: Dating | None = None
        self._upkeep: Iterator[None] | None = None
        self._upkeep_due_s = 0.0
        self._unfiled = 0

    def recall(self, boot: str, at_utc_s: float | None = None) -> Memory:
        """Read the state from which the site carries on, with the zones as of `at_utc_s` if that is given.

        What was stored for an emulated node is left out if the node is now real, and the reverse.
        """
        with self._session() as database, database.transaction():
            clocks = database.rows(
                "SELECT id, is_sure, earliest_s FROM clocks WHERE boot = ? AND corrected_by IS NULL ORDER BY id",
                boot,
            )
            datings = [Dating(boot, id_ / 1000, bool(is_sure), earliest_s) for id_, is_sure, earliest_s in clocks]
            until_s = database.value("SELECT max(utc_s) FROM last_fixes JOIN clocks ON id = clock WHERE boot <> ''")
            dating = datings[-1] if datings and boot else None
            flags = database.rows(
                "SELECT target, is_emulated FROM last_fixes UNION SELECT node, is_emulated FROM places"
            )
            changed = {name for name, is_emulated in flags if is_emulated != (name in self._emulated)}
            fixes = [fix for fix in last_fixes(database) if fix.target not in changed]
            surveyed = [place for place in places(database) if place.node not in changed]
            return Memory(fixes, zones_at(database, at_utc_s), surveyed, dating, until_s or 0.0)

    def write(self, batch: PendingWrite) -> None:
        """Write a batch in one transaction. Repeating the call does not write it twice."""
        is_new_dating = batch.dating != self._dating
        if any(batch.pages) or batch.places or is_new_dating:
            with self._session() as database, database.transaction():
                # A commit may have gone through though its answer was lost.
                if database.change("UPDATE store SET batch = ? WHERE batch <> ?", batch.id, batch.id):
                    if is_new_dating or not self._has_clock:
                        _write_clock(database, batch, self._dating)
                    _write_rows(database, batch, self._emulated)
                    if batch.is_last and not batch.dating.boot:
                        _end_older_visits(database, batch)
            self._has_clock = True
        self._dating = batch.dating
        self._unfiled += len(batch.pages.fixes)
        is_due = batch.uptime_s >= self._upkeep_due_s or self._unfiled >= UPKEEP_FIXES
        if is_new_dating or (is_due and self._upkeep is None):
            self.begin_upkeep(batch.uptime_s)

    def begin_upkeep(self, uptime_s: float) -> None:
        dating, retention = self._dating, self._retention
        assert dating is not None
        # A clock that is not sure may be years ahead. Then only the uptime shows that a row is old.
        if not dating.boot or not (dating.is_sure or uptime_s > retention.max_age_s):
            retention = retention._replace(max_age_s=math.inf)
        with self._session() as database:
            # Ages are judged by the earliest that the date can be, so that a mistyped year deletes nothing.
            self._upkeep = upkeep(database, retention, dating.earliest_s + uptime_s)
        self._upkeep_due_s = uptime_s + UPKEEP_PERIOD_S
        self._unfiled = 0

    def tidy(self, within_s: float) -> bool:
        """Continue the upkeep for about `within_s`, and return whether it has just finished."""
        if self._upkeep is None:
            return False
        until_s = time.monotonic() + within_s
        with self._session():
            if any(time.monotonic() > until_s for _ in self._upkeep):
                return False
        self._upkeep = None
        return True

    def close(self) -> None:
        database = self._database
        self._database = None
        self._upkeep = None
        self._has_clock = False  # the next connection may find a new database
        if database is not None:
            database.close()

    @contextlib.contextmanager
    def _session(self) -> Iterator[Database]:
        """Yield the connection, and open it if need be. A failure closes it, so that the next use reconnects."""
        try:
            self._database = self._database or open_to_write(self._name, self._site)
            yield self._database
        except StoreError:
            self.close()
            raise


def _clock_of(dating: Dating) -> int:
    return round(dating.boot_utc_s * 1000)


def _write_clock(database: Database, batch: PendingWrite, before: Dating | None) -> None:
    """Record the batch's dating, and mark the earlier datings that it corrects.

    A sure dating corrects every unsure one of this boot. An unsure dating corrects only those that it was seen to
    replace, and those of an unset clock.
    """
    dating = batch.dating
    clock = _clock_of(batch.dating)
    replaced = _clock_of(before or batch.dating)
    database.change(
        """UPDATE clocks SET corrected_by = ? WHERE boot = ? AND is_sure = 0
        AND (? OR id = ? OR corrected_by IS NOT NULL OR first_utc_s < ?)""",
        *(clock, dating.boot, dating.is_sure, replaced, EARLIEST_UTC_S),
    )
    database.change(
        """INSERT INTO clocks VALUES (?, ?, ?, ?, ?, NULL) ON CONFLICT (id)
        DO UPDATE SET is_sure = excluded.is_sure, earliest_s = excluded.earliest_s, corrected_by = NULL""",
        clock,
        dating.boot,
        int(dating.is_sure),
        dating.earliest_s,
        dating.utc_s(batch.uptime_s),
    )


def _write_rows(database: Database, batch: PendingWrite, emulated: Collection[str]) -> None:
    dating = batch.dating
    clock = _clock_of(batch.dating)

    def utc_s(entry: Entry) -> float:
        return round(dating.utc_s(entry.uptime_s), 3)

    def row(entry: Entry) -> Row:
        fix = entry.fix
        state = fix.x_m, fix.y_m, fix.vx_mps, fix.vy_mps, fix.sigma_m, fix.status, fix.z_m, fix.vz_mps, fix.sigma_z_m
        return fix.target, utc_s(entry), fix.time_s, *state, clock, int(fix.target in emulated)

    database.change_each(f"INSERT INTO new_fixes {_VALUES}", map(row, batch.pages.fixes))
    # A live fix is always the newest, whatever the dates say. A played log may be older than what is stored.
    unless_older = "" if dating.boot else "WHERE excluded.utc_s > last_fixes.utc_s"
    database.change_each(
        f"INSERT INTO last_fixes {_VALUES} ON CONFLICT (target) DO UPDATE SET {_RENEWED} {unless_older}",
        map(row, batch.pages.last_fixes),
    )
    for entry, zone, has_entered in batch.pages.passages:
        who = (entry.fix.target, zone)
        when = (utc_s(entry), entry.fix.time_s, clock)
        # Entering a zone also ends any open visit to it, in case the exit was dropped from a full backlog.
        database.change(
            """UPDATE visits SET left_utc_s = ?, left_time_s = ?, left_clock = ?
            WHERE left_utc_s IS NULL AND target = ? AND zone = ? AND entered_utc_s < ?""",
            *when,
            *who,
            utc_s(entry),
        )
        if has_entered:
            database.change(
                "INSERT INTO visits VALUES (?, ?, ?, ?, ?, NULL, NULL, NULL) ON CONFLICT DO NOTHING", *who, *when
            )
    if batch.places:
        database.change("DELETE FROM places")
        rows = [
            (*place, round(dating.utc_s(batch.uptime_s), 3), clock, int(place.node in emulated))
            for place in batch.places
        ]
        database.change_each("INSERT INTO places VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)


def _end_older_visits(database: Database, batch: PendingWrite) -> None:
    """End the visits that a played log leaves open, for targets that already have later fixes in the store."""
    for uptime_s, fix in batch.pages.last_fixes:
        utc_s = round(batch.dating.utc_s(uptime_s), 3)
        clock = _clock_of(batch.dating)
        database.change(
            """UPDATE visits SET left_utc_s = ?, left_time_s = ?, left_clock = ?
            WHERE left_utc_s IS NULL AND target = ? AND entered_clock = ? AND entered_utc_s <= ?
            AND ? < (SELECT utc_s FROM last_fixes WHERE target = visits.target)""",
            *(utc_s, fix.time_s, clock, fix.target, clock, utc_s, utc_s),
        )
