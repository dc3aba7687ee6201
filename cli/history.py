"""The commands `where` and `history`, which query the store."""

from __future__ import annotations

import contextlib
import logging
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dopplernet.cli.support.arguments import Output
from dopplernet.formats.exports.tables import write_dated_fixes
from dopplernet.formats.output import check_output
from dopplernet.formats.text import InputError, suggest
from dopplernet.formats.times import EXAMPLES, iso_utc, parse_time
from dopplernet.nodes.store.database import StoreError, checked_name, is_url
from dopplernet.nodes.store.reader import StoreReader
from dopplernet.nodes.store.schema import StoredFix

log = logging.getLogger(__name__)

PAGE_ROWS = 20_000
StoreName = Annotated[str, Argument(metavar="STORE", help="Its file, or postgresql://USER@HOST/DATABASE.")]


def where(
    name: StoreName,
    target: Annotated[str | None, Argument(metavar="[TARGET]", help="Default: all.")] = None,
    at: Annotated[str | None, Option(metavar="TIME", help=f"Such as {EXAMPLES}. Local, unless it ends in Z.")] = None,
    output: Output = None,
) -> None:
    """Example: dopplernet where yard.sqlite --at "yesterday 14:00" pallet-7"""
    at_s = _moment_s("--at", at)
    with _opened(name, target, output) as store:
        if not (fixes := store.where(at_s, target)):
            _say_why_empty(store, target)
        write_dated_fixes(output, ((fix, fix.utc_s) for fix in fixes), is_spatial=_is_spatial(fixes))


def history(
    name: StoreName,
    target: Annotated[str, Argument(metavar="TARGET")],
    since: Annotated[
        str | None, Option(metavar="TIME", help=f"Such as {EXAMPLES}. Local, unless it ends in Z.")
    ] = None,
    until: Annotated[str | None, Option(metavar="TIME")] = None,
    output: Output = None,
) -> None:
    """Example: dopplernet history yard.sqlite pallet-7 --since "2h ago" -o pallet-7.csv"""
    since_s, until_s = _moment_s("--since", since), _moment_s("--until", until)
    since_s = -math.inf if since_s is None else since_s
    until_s = math.inf if until_s is None else until_s
    if since_s > until_s:
        raise InputError(f"--since {since!r} is after --until {until!r}; swap them")
    with _opened(name, target, output) as store:
        first = store.history(target, since_s, until_s, PAGE_ROWS)
        if not first.rows:
            _say_why_empty(store, target)

        def dated_fixes() -> Iterator[tuple[StoredFix, float]]:
            page = first
            while True:
                yield from ((fix, fix.utc_s) for fix in page.rows)
                if page.next is None:
                    return
                page = store.history(target, since_s, until_s, PAGE_ROWS, page.next)

        write_dated_fixes(output, dated_fixes(), is_spatial=_is_spatial(first.rows + store.where(target=target)))


def _moment_s(flag: str, text: str | None) -> float | None:
    try:
        return None if text is None else parse_time(text, time.time())
    except InputError as error:
        raise InputError(f"{flag}: {error}") from error


@contextlib.contextmanager
def _opened(name: str, target: str | None, output: Path | None) -> Iterator[StoreReader]:
    try:
        database = checked_name(name)
        check_output(output, [None if is_url(database) else Path(database)])
        with StoreReader(database) as store:
            if target is not None and not store.where(target=target):
                known = store.targets()
                remedy = suggest(target, known) if known else "it has no fixes yet"
                raise InputError(f"{database}: there is no target {target!r}; {remedy}")
            yield store
    except StoreError as error:
        raise InputError(str(error)) from error


def _say_why_empty(store: StoreReader, target: str | None) -> None:
    if (span := store.span()) is None:
        log.warning("the store has no fixes yet")
    elif target is None:
        log.warning("there is no fix by then; the first is of %s", iso_utc(span[0]))
    else:
        first = store.history(target, -math.inf, math.inf, 1).rows
        last = store.where(target=target)
        dates = [iso_utc(fix.utc_s) for fix in first + last]
        log.warning("there is no fix of %s then; it has fixes from %s to %s", target, dates[0], dates[-1])


def _is_spatial(fixes: list[StoredFix]) -> bool:
    return any(fix.z_m is not None for fix in fixes)
