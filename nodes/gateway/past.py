"""The HTTP routes for history. They read the site's store or, without one, the little that is in memory."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple, TypeVar

from aiohttp import web
from aiohttp.typedefs import Handler

from dopplernet.formats.exports.fix_json import event_row, fix_row
from dopplernet.formats.text import InputError
from dopplernet.formats.times import iso_utc
from dopplernet.nodes.gateway import history
from dopplernet.nodes.gateway.answers import NO_SUCH_TARGET, TARGET_PATH, SiteSource, json_answer
from dopplernet.nodes.gateway.query import Query
from dopplernet.nodes.gateway.site_state import EVENTS_KEPT, is_stale
from dopplernet.nodes.store.database import StoreError
from dopplernet.nodes.store.reader import Page, StoreReader
from dopplernet.nodes.store.schema import StoredFix, ZoneEvent
from dopplernet.nodes.support.calendar import Calendar

T = TypeVar("T")
Row = dict[str, Any]

READERS = 2
MAX_WAITING = 64
MAX_ROWS = 10_000
TRAIL_POINTS = 1000
CELL_M = 1.0
MIN_CELL_M = 0.05
MAX_CELL_M = 1000.0
NO_STORE = "this site keeps no history; add [store] to its site file"


class _Asked(NamedTuple):
    """A snapshot of one request, which is all that a database thread may look at."""

    query: Query
    calendar: Calendar
    target: str | None
    is_known: bool  # whether the running site has that target

    def now_utc_s(self) -> float:
        return self.calendar.utc_of(self.query.now_s)


class _Answer(NamedTuple):
    body: object
    next: str | None = None


class PastRoutes:
    def __init__(self, source: SiteSource, database: str | None) -> None:
        self._source = source
        self._database = database
        self._readers = ThreadPoolExecutor(READERS, "store-reader")
        self._waiting = 0

    def routes(self) -> list[web.RouteDef]:
        has_store = self._database is not None
        return [
            web.get(f"{TARGET_PATH}/history", self._from_store(_history) if has_store else self._recent_history),
            web.get("/api/events", self._from_store(_events) if has_store else self._recent_events),
            web.get("/api/stored", self._from_store(_contents)),
            web.get("/api/stored/fixes", self._from_store(_where)),
            web.get("/api/stored/trail", self._from_store(_trail)),
            web.get("/api/stored/heat", self._from_store(_heat)),
            web.get("/api/stored/zones", self._from_store(_stays)),
        ]

    def close(self) -> None:
        self._readers.shutdown(wait=False, cancel_futures=True)

    def _query(self, request: web.Request) -> Query:
        return Query(request.query, self._source.site_state.calendar, self._source.now_s())

    async def _recent_history(self, request: web.Request) -> web.Response:
        site_state = self._source.site_state
        target = request.match_info["target"]
        if not site_state.knows(target):
            raise web.HTTPNotFound(text=NO_SUCH_TARGET)
        return self._from_memory(
            request, site_state.histories[target].points() if target in site_state.histories else []
        )

    async def _recent_events(self, request: web.Request) -> web.Response:
        target = request.query.get("target")
        events = self._source.site_state.events
        return self._from_memory(request, [event_row(event) for event in events if target in (None, event.target)])

    def _from_memory(self, request: web.Request, rows: list[Row]) -> web.Response:
        query = self._query(request)
        calendar = self._source.site_state.calendar
        since_s = query.site_time_s("since", -math.inf)
        until_s = query.site_time_s("until", math.inf)
        limit = query.count("limit", MAX_ROWS, 1, MAX_ROWS)
        rows = [row for row in rows if since_s <= row["time"] <= until_s]
        rows = rows[:limit] if "since" in query.words else rows[-limit:]
        return json_answer([row | {"utc": iso_utc(calendar.utc_of(row["time"]))} if calendar else row for row in rows])

    def _from_store(self, read: Callable[[StoreReader, _Asked], _Answer]) -> Handler:
        def in_thread(database: str, asked: _Asked) -> _Answer:
            with StoreReader(database) as store:
                return read(store, asked)

        async def handle(request: web.Request) -> web.Response:
            site_state = self._source.site_state
            target = request.match_info.get("target", request.query.get("target"))
            if self._database is None:
                raise web.HTTPNotFound(text=NO_STORE)
            if site_state.calendar is None:
                raise web.HTTPServiceUnavailable(text="the gateway does not yet know site time; ask again")
            if self._waiting >= MAX_WAITING:
                raise web.HTTPServiceUnavailable(text=f"{MAX_WAITING} requests wait for the store already; ask again")
            asked = _Asked(self._query(request), site_state.calendar, target, site_state.knows(target or ""))
            self._waiting += 1
            try:
                body, after = await asyncio.wrap_future(self._readers.submit(in_thread, self._database, asked))
            except StoreError as error:
                raise web.HTTPServiceUnavailable(text=str(error)) from error
            finally:
                self._waiting -= 1
            answer = json_answer(body)
            if after is not None:
                answer.headers["Link"] = f'<{request.rel_url.update_query(after=after)}>; rel="next"'
            return answer

        return handle


def _page(read: Callable[..., Page[T]], row_of: Callable[[T, Calendar], Row], asked: _Asked, limit: int) -> _Answer:
    """Return one page of rows from the store.

    The store is indexed by UTC. So a bound that is given in site time is widened a little for the query, and the
    surplus rows are then dropped.
    """
    query, calendar = asked.query, asked.calendar
    (since_utc_s, until_utc_s) = query.period_utc_s()
    after = query.words.get("after")
    since_s = query.plain_time_s("since", -math.inf)
    until_s = query.plain_time_s("until", math.inf)
    while True:
        page = read(
            since_utc_s - (calendar.doubt_s(since_s) if math.isfinite(since_s) else 0.0),
            until_utc_s + (calendar.doubt_s(until_s) if math.isfinite(until_s) else 0.0),
            query.count("limit", limit, 1, MAX_ROWS),
            after=after,
            backwards="since" not in query.words,
        )
        rows = [row_of(one, calendar) for one in page.rows]
        rows = [row for row in rows if since_s <= row["time"] <= until_s]
        if rows or page.next is None:
            return _Answer(rows, page.next)
        after = page.next


def _fix_row(fix: StoredFix, calendar: Calendar) -> Row:
    return fix_row(fix._replace(time_s=calendar.time_of_stored(fix.utc_s, fix.time_s)), fix.utc_s)


def _point(fix: StoredFix, calendar: Calendar) -> Row:
    row = _fix_row(fix, calendar)
    return {key: row[key] for key in (*history.KEYS, "utc") if key in row}


def _event_row(event: ZoneEvent, calendar: Calendar) -> Row:
    return event_row(event._replace(time_s=calendar.time_of_stored(event.utc_s, event.time_s)), event.utc_s)


def _history(store: StoreReader, asked: _Asked) -> _Answer:
    if asked.target is None or not (asked.is_known or asked.target in store.targets()):
        raise web.HTTPNotFound(text=NO_SUCH_TARGET)
    return _page(partial(store.history, asked.target), _point, asked, history.POINTS)


def _events(store: StoreReader, asked: _Asked) -> _Answer:
    return _page(partial(store.events, target=asked.target), _event_row, asked, EVENTS_KEPT)


def _contents(store: StoreReader, _: _Asked) -> _Answer:
    span = store.span()
    first, last = map(iso_utc, span) if span else (None, None)
    return _Answer({"first": first, "last": last, "targets": store.targets()})


def _where(store: StoreReader, asked: _Asked) -> _Answer:
    at_s = asked.query.utc_s("at", asked.now_utc_s())
    zones = store.zones_at(at_s)
    return _Answer(
        [
            _fix_row(fix, asked.calendar)
            | {
                "age_s": round(at_s - fix.utc_s, 3),
                "stale": is_stale(at_s - fix.utc_s, fix.vx_mps, fix.vy_mps),
                "zones": zones.get(fix.target, []),
            }
            for fix in store.where(at_s, asked.target)
        ]
    )


def _trail(store: StoreReader, asked: _Asked) -> _Answer:
    if asked.target is None:
        raise InputError("a trail is of one target; add target=ID")
    points = asked.query.count("points", TRAIL_POINTS, 2, MAX_ROWS)
    return _Answer(
        [
            _point(fix, asked.calendar)
            for fix in store.trail(asked.target, *asked.query.period_utc_s(asked.now_utc_s()), points)
        ]
    )


def _heat(store: StoreReader, asked: _Asked) -> _Answer:
    cell_m = asked.query.number("cell_m", CELL_M, MIN_CELL_M, MAX_CELL_M)
    cells = store.heat(*asked.query.period_utc_s(asked.now_utc_s()), cell_m, asked.target)
    return _Answer({"cell_m": cell_m, "cells": [[*cell, round(spent_s, 2)] for cell, spent_s in sorted(cells.items())]})


def _stays(store: StoreReader, asked: _Asked) -> _Answer:
    stays = store.time_in_zones(*asked.query.period_utc_s(asked.now_utc_s()), asked.target)
    return _Answer(
        [
            {"target": one.target, "zone": one.zone, "seconds": round(one.seconds, 1), "visits": one.visits}
            for one in stays
        ]
    )
