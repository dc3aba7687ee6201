"""The store's slow maintenance, in steps so small that new fixes never wait long.

It is safe to abandon after any step.
"""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

from dopplernet.nodes.store.database import Database
from dopplernet.nodes.store.reader import first_utc_s

ROWS_A_STEP = 5000
# An oversized store is cut to `LEFT_FRACTION` of its limit. Old rows are dropped in steps of `AGE_STEP_FRACTION` of the
# greatest age.
LEFT_FRACTION = 0.9
AGE_STEP_FRACTION = 0.01
MAX_ROWS_A_CUT = 500_000
_SOME_FIXES = f"""(target, utc_s, time_s) IN
    (SELECT target, utc_s, time_s FROM filed_fixes WHERE target = ? AND {{}} ORDER BY utc_s LIMIT {ROWS_A_STEP})"""


class Retention(NamedTuple):
    max_bytes: float = math.inf
    max_age_s: float = math.inf


def upkeep(database: Database, retention: Retention, now_utc_s: float) -> Iterator[None]:
    """File new fixes, correct dates and prune old rows, yielding after each step.

    Dates are corrected before pruning, or rows that were dated by an unset clock would pass for old.
    """
    _file_new_fixes(database)
    yield
    for clock, right_clock in database.rows("SELECT id, corrected_by FROM clocks WHERE corrected_by IS NOT NULL"):
        yield from _correct_dates(database, clock, right_clock)
    if retention.max_age_s < math.inf:
        step_s = AGE_STEP_FRACTION * retention.max_age_s
        yield from _drop_before(database, (now_utc_s - retention.max_age_s) // step_s * step_s)
    if (used_bytes := database.used_bytes()) > retention.max_bytes:
        count = int((used_bytes - LEFT_FRACTION * retention.max_bytes) / database.FIX_BYTES)
        cutoff_utc_s = yield from _end_of_oldest(database, min(count, MAX_ROWS_A_CUT))
        yield from _drop_before(database, cutoff_utc_s)


def _file_new_fixes(database: Database) -> None:
    """Move fixes from the append-only table to the one that is ordered by target.

    If they were written there directly, every commit would rewrite one page for each target.
    """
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
            utc, clock_column = f"{prefix}utc_s", f"{prefix}clock"
            database.change(
                f"UPDATE {table} SET {utc} = {utc} + ?, {clock_column} = ? WHERE {clock_column} = ?",
                by_s,
                right_clock,
                clock,
            )
    # A fix that was sent again may be from before the boot.
    some = _SOME_FIXES.format("utc_s > ? AND clock = ?")
    statement = f"UPDATE filed_fixes SET utc_s = utc_s + ?, clock = ? WHERE {some}"
    for target in _targets(database):
        while database.change(statement, by_s, right_clock, target, boot_utc_s - 86_400, clock):
            yield
    database.change("DELETE FROM clocks WHERE id = ?", clock)


def _drop_before(database: Database, utc_s: float) -> Iterator[None]:
    """Delete the fixes and finished visits from before a time.

    Each target keeps its last fix from before then, which says where it was until its next.
    """
    last = "(SELECT max(utc_s) FROM filed_fixes WHERE target = ? AND utc_s <= ?)"
    statement = f"DELETE FROM filed_fixes WHERE {_SOME_FIXES.format(f'utc_s < {last}')}"
    for target in _targets(database):
        while database.change(statement, target, target, utc_s) == ROWS_A_STEP:
            yield
        yield
    database.change("DELETE FROM visits WHERE left_utc_s < ?", utc_s)


def _end_of_oldest(database: Database, count: int) -> Generator[None, None, float]:
    """Return the time up to which the store holds `count` fixes that can be deleted.

    It is found by bisection, since an index on time alone would double what is written.
    """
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
