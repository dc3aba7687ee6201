"""The store's slow work, in steps so small that new fixes never wait long. It can be given up after any step."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

from dopplernet.nodes.store.database import Database
from dopplernet.nodes.store.reader import first_utc_s

ROWS_A_STEP = 5000
# A store that is over its size is cut to this fraction of it, and one over its age in steps of this fraction.
LEFT_FRACTION = 0.9
AGE_STEP_FRACTION = 0.01
MAX_ROWS_A_CUT = 500_000
_SOME_FIXES = f"""(target, utc_s, time_s) IN
    (SELECT target, utc_s, time_s FROM filed_fixes WHERE target = ? AND {{}} ORDER BY utc_s LIMIT {ROWS_A_STEP})"""


class Retention(NamedTuple):
    max_bytes: float = math.inf
    max_age_s: float = math.inf


def upkeep(database: Database, retention: Retention, now_utc_s: float) -> Iterator[None]:
    """Dates are corrected first, or rows from a clock that was unset would pass for old."""
    _file_new_fixes(database)
    yield
    for clock, right_clock in database.rows("SELECT id, corrected_by FROM clocks WHERE corrected_by IS NOT NULL"):
        yield from _correct_dates(database, clock, right_clock)
    if retention.max_age_s < math.inf:
        step_s = AGE_STEP_FRACTION * retention.max_age_s
        yield from _drop_before(database, (now_utc_s - retention.max_age_s) // step_s * step_s)
    if (used_bytes := database.used_bytes()) > retention.max_bytes:
        count = int((used_bytes - LEFT_FRACTION * retention.max_bytes) / database.FIX_BYTES)
        yield from _drop_before(database, (yield from _end_of_oldest(database, min(count, MAX_ROWS_A_CUT))))


def _file_new_fixes(database: Database) -> None:
    """New fixes are first only appended. Filed at once, each target would rewrite a page of its own at each commit."""
    with database.transaction():
        database.change("INSERT INTO filed_fixes SELECT * FROM new_fixes ORDER BY target, utc_s ON CONFLICT DO NOTHING")
        database.change("DELETE FROM new_fixes")


def _targets(database: Database) -> list[str]:
    return [target for (target,) in database.rows("SELECT target FROM last_fixes")]


def _correct_dates(database: Database, clock: int, right_clock: int) -> Iterator[None]:
    boot_utc_s = clock / 1000
    by_s = (right_clock - clock) / 1000
    with database.transaction():
        for table, prefix in (("last_fixes", ""), ("places", ""), ("visits", "entered_"), ("visits", "left_")):
            utc, own = f"{prefix}utc_s", f"{prefix}clock"
            database.change(
                f"UPDATE {table} SET {utc} = {utc} + ?, {own} = ? WHERE {own} = ?", by_s, right_clock, clock
            )
    # A fix that was sent again may be from before the boot.
    some = _SOME_FIXES.format("utc_s > ? AND clock = ?")
    statement = f"UPDATE filed_fixes SET utc_s = utc_s + ?, clock = ? WHERE {some}"
    for target in _targets(database):
        while database.change(statement, by_s, right_clock, target, boot_utc_s - 86_400, clock):
            yield
    database.change("DELETE FROM clocks WHERE id = ?", clock)


def _drop_before(database: Database, utc_s: float) -> Iterator[None]:
    """Each target keeps its last fix from before then, since that is where it was until its next."""
    last = "(SELECT max(utc_s) FROM filed_fixes WHERE target = ? AND utc_s <= ?)"
    statement = f"DELETE FROM filed_fixes WHERE {_SOME_FIXES.format(f'utc_s < {last}')}"
    for target in _targets(database):
        while database.change(statement, target, target, utc_s) == ROWS_A_STEP:
            yield
        yield
    database.change("DELETE FROM visits WHERE left_utc_s < ?", utc_s)


def _end_of_oldest(database: Database, count: int) -> Generator[None, None, float]:
    """By bisection, since an index by time alone would double what is written."""
    count += len(_targets(database))
    low_s = first_utc_s(database) or 0.0
    high_s = database.value("SELECT max(utc_s) FROM last_fixes") or 0.0
    statement = """SELECT count(*) FROM (SELECT 1 FROM last_fixes AS known CROSS JOIN filed_fixes AS fix
        WHERE fix.target = known.target AND fix.utc_s <= ? LIMIT ?) AS oldest"""
    while high_s - low_s > 1:
        middle_s = (low_s + high_s) / 2
        low_s, high_s = (middle_s, high_s) if database.value(statement, middle_s, count) < count else (low_s, middle_s)
        yield
    return float(high_s)
