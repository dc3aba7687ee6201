"""The store's tables, and their rows. docs/reference/store.md describes them for those who use SQL."""

from __future__ import annotations

from typing import Literal, NamedTuple

from dopplernet.nodes.store.database import Database, StoreError, UnfitStoreError, connect

SCHEMA_VERSION = 1


class StoredFix(NamedTuple):
    target: str
    utc_s: float
    time_s: float  # site time, which begins again with each run
    x_m: float
    y_m: float
    vx_mps: float
    vy_mps: float
    sigma_m: float
    status: str
    z_m: float | None = None
    vz_mps: float | None = None
    sigma_z_m: float | None = None


class ZoneEvent(NamedTuple):
    utc_s: float
    time_s: float
    target: str
    zone: str
    event: Literal["enter", "leave"]


class StoredPlace(NamedTuple):
    node: str
    x_m: float
    y_m: float
    z_m: float
    sigma_m: float
    frame: str
    offset_m: float | None = None  # how much too long its ranges read


FIX_COLUMNS = ", ".join(StoredFix._fields)

_FIX = """target TEXT NOT NULL, utc_s NUMBER NOT NULL, time_s NUMBER NOT NULL, x_m NUMBER NOT NULL, y_m NUMBER NOT NULL,
    vx_mps NUMBER NOT NULL, vy_mps NUMBER NOT NULL, sigma_m NUMBER NOT NULL, status TEXT NOT NULL,
    z_m NUMBER, vz_mps NUMBER, sigma_z_m NUMBER, clock BIGINT NOT NULL, is_emulated INTEGER NOT NULL"""
# The keys include site time, so that no two rows can collide while their dates are being corrected.
_DEFINITIONS = """
CREATE TABLE store (version INTEGER NOT NULL, site TEXT NOT NULL, batch TEXT NOT NULL);
CREATE TABLE clocks (
    id BIGINT PRIMARY KEY, boot TEXT NOT NULL, is_sure INTEGER NOT NULL, earliest_s NUMBER NOT NULL,
    first_utc_s NUMBER NOT NULL, corrected_by BIGINT);
CREATE TABLE new_fixes ({fix});
CREATE TABLE filed_fixes ({fix}, PRIMARY KEY (target, utc_s, time_s)) {clustered};
CREATE TABLE last_fixes ({fix}, PRIMARY KEY (target)) {clustered};
CREATE TABLE visits (
    target TEXT NOT NULL, zone TEXT NOT NULL,
    entered_utc_s NUMBER NOT NULL, entered_time_s NUMBER NOT NULL, entered_clock BIGINT NOT NULL,
    left_utc_s NUMBER, left_time_s NUMBER, left_clock BIGINT,
    PRIMARY KEY (entered_utc_s, entered_time_s, target, zone)) {clustered};
CREATE INDEX visits_by_leaving ON visits (left_utc_s, target);
CREATE TABLE places (
    node TEXT PRIMARY KEY, x_m NUMBER NOT NULL, y_m NUMBER NOT NULL, z_m NUMBER NOT NULL, sigma_m NUMBER NOT NULL,
    frame TEXT NOT NULL, offset_m NUMBER, utc_s NUMBER NOT NULL, clock BIGINT NOT NULL, is_emulated INTEGER NOT NULL);
CREATE VIEW fixes AS SELECT *, {utc} AS utc FROM filed_fixes UNION ALL SELECT *, {utc} FROM new_fixes;
CREATE VIEW zone_events AS SELECT *, {utc} AS utc FROM (
    SELECT entered_utc_s AS utc_s, entered_time_s AS time_s, target, zone, 'enter' AS event FROM visits UNION ALL
    SELECT left_utc_s, left_time_s, target, zone, 'leave' FROM visits WHERE left_utc_s IS NOT NULL) AS events
"""


def open_to_read(name: str) -> Database:
    return _opened(name, None)


def open_to_write(name: str, site: str) -> Database:
    """Open a site's store for writing, and create the tables if the database is empty."""
    return _opened(name, site)


def _opened(name: str, writing_site: str | None) -> Database:
    database = connect(name, writes=writing_site is not None)
    try:
        tables = {table for (table,) in database.rows(database.TABLES)}
        if writing_site is not None and not tables:
            _create(database, writing_site)
        elif not {"store", "last_fixes"} <= tables:
            if not tables:
                raise StoreError(f"{name}: nothing has been stored there yet")
            raise UnfitStoreError(f"{name}: this database is no store; a store needs one of its own")
        _check(database, writing_site)
        if writing_site is not None:
            database.tune_for_writing()
    except StoreError:
        database.close()
        raise
    return database


def _create(database: Database, site: str) -> None:
    text = _DEFINITIONS.format(fix=_FIX, clustered=database.CLUSTERED, utc=database.UTC)
    with database.transaction():
        for statement in text.replace("NUMBER", "DOUBLE PRECISION").split(";"):
            database.change(statement)
        database.change("INSERT INTO store VALUES (?, ?, '')", SCHEMA_VERSION, site)


def _check(database: Database, writing_site: str | None) -> None:
    if (version := database.value("SELECT version FROM store")) != SCHEMA_VERSION:
        raise UnfitStoreError(f"{database.name}: store version {version} needs a newer dopplernet")
    owner = database.value("SELECT site FROM store")
    if writing_site not in (None, owner):
        raise UnfitStoreError(
            f"{database.name}: this is the store of the site {owner!r}, not of {writing_site!r}; name another store"
        )
