"""Measures how the store's queries and writes scale, on SQLite and on PostgreSQL. It needs 4 GB of disk."""

from __future__ import annotations

import contextlib
import math
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from dopplernet.broker import codec
from dopplernet.broker.messages import Fix
from dopplernet.broker.time.wall_clock import Dating
from dopplernet.deploy.local.postgres import LocalPostgres, find_postgres
from dopplernet.deploy.site.loading import site_text
from dopplernet.experiments.bench.measure import measure_command, print_table, run_site
from dopplernet.formats.times import iso_utc
from dopplernet.nodes.store.actor import TIDYING_S, WRITE_PERIOD_S
from dopplernet.nodes.store.ledger import Entry, Ledger
from dopplernet.nodes.store.reader import StoreReader
from dopplernet.nodes.store.schema import open_to_write
from dopplernet.nodes.store.upkeep import Retention
from dopplernet.nodes.store.writer import PendingWrite, Writer

TARGETS = 1000
SIZES = (100_000, 10_000_000)
# With this period the smaller store holds one hour, so an hour's history is the same 100 fixes in both stores.
PERIOD_S = 36
END_UTC_S = 1_790_000_000
CROWD = 64
CROWDS = 20
WRITING_S = 120.0
REPEATS = 200
ZONES_M = {"dock": ((0, 0), (10, 0), (10, 10), (0, 10)), "aisle": ((20, 0), (30, 0), (30, 30), (20, 30))}


def fill(name: str, count: int) -> None:
    """Fill a store with `count` fixes, inserted in order of time as a site would insert them."""
    with contextlib.closing(open_to_write(name, "bench")) as database:
        for first in range(count // TARGETS - 1, -1, -100):
            database.change(
                f"""WITH RECURSIVE numbers (n) AS
                    (SELECT 0 UNION ALL SELECT n + 1 FROM numbers WHERE n < {100 * TARGETS - 1}),
                rounds AS (SELECT mod(n, {TARGETS}) AS tag, ({first} - n / {TARGETS}) * {PERIOD_S} AS age FROM numbers)
                INSERT INTO filed_fixes SELECT 'tag' || CAST(tag AS INTEGER), {END_UTC_S}.123 - age, 1e6 + 0.5 - age,
                    tag / 21.1, age / 12345.6, 0.9, 0.4, 0.3, 'ok', NULL, NULL, NULL, {END_UTC_S}000, 1 FROM rounds"""
            )
        database.change(f"INSERT INTO last_fixes SELECT * FROM filed_fixes WHERE utc_s > {END_UTC_S}")


def median_ms(name: str, ask: Callable[[StoreReader, str], object], repeats: int = REPEATS) -> float:
    """Return a query's median time. Each repeat uses another target and a new connection, opened off the clock."""
    spans_s = []
    for repeat in range(repeats):
        with StoreReader(name) as store:
            began_s = time.perf_counter()
            assert ask(store, f"tag{repeat * 37 % TARGETS}")
            spans_s.append(time.perf_counter() - began_s)
    return 1000 * statistics.median(spans_s)


def command_ms(*words: str) -> float:
    spans_s = []
    for _ in range(5):
        began_s = time.perf_counter()
        measure_command([*words, "-o", "/dev/null"], Path())
        spans_s.append(time.perf_counter() - began_s)
    return 1000 * statistics.median(spans_s)


def questions(name: str) -> dict[str, float]:
    hour = (END_UTC_S - 3599.0, END_UTC_S + 1.0)
    return {
        "`where`, one target": median_ms(name, lambda store, target: store.where(None, target)),
        "`where --at`, one target": median_ms(name, lambda store, target: store.where(END_UTC_S - 1800.0, target)),
        "An hour's history": median_ms(name, lambda store, target: store.history(target, *hour, 1000).rows),
        "`where --at`, all targets": median_ms(name, lambda store, _: store.where(END_UTC_S - 1800.0), 9),
        "A heat map of all": median_ms(name, lambda store, _: store.heat(-math.inf, hour[1], 1.0), 3),
        "The command `where`": command_ms("where", name, "tag7"),
        "The command `history`": command_ms("history", name, "tag7", "--since", iso_utc(hour[0])),
    }


def messages(tags: int, fixes_per_s: float) -> Iterator[list[bytes]]:
    """Yield the encoded fixes of each period between two writes. All the tags keep moving."""
    for period in range(round(WRITING_S / WRITE_PERIOD_S)):
        first, last = (round(end * WRITE_PERIOD_S * fixes_per_s) for end in (period, period + 1))
        places = ((at % tags, at / fixes_per_s) for at in range(first, last))
        yield [
            codec.encode(
                "e", 0, Fix(f"tag{tag}", at_s, 0.4, (tag + at_s) % 50, tag % 30, 1, 0, (0.1, 0, 0.1), 0.4, 0, 8, "ok")
            )
            for tag, at_s in places
        ]


def writing(name: str, tags: int, fixes_per_s: float) -> dict[str, str]:
    """Time the store's writing, from a message's bytes to the commit, including upkeep."""
    ledger = Ledger(ZONES_M, {})
    spans_s = []
    dating = Dating("boot", END_UTC_S + 10.0, True, END_UTC_S + 10.0)
    written_bytes = _written_bytes()
    with contextlib.closing(Writer(name, "bench", Retention(4e9, 1e9))) as writer:
        for period, payloads in enumerate(messages(tags, fixes_per_s), start=1):
            began_s = time.perf_counter()
            for fix in (codec.decode(payload).body for payload in payloads):
                assert isinstance(fix, Fix)
                ledger.add(Entry(fix.time_s, fix))
            writer.write(PendingWrite(dating, period * WRITE_PERIOD_S, ledger.take()))
            writer.tidy(TIDYING_S)
            spans_s.append(time.perf_counter() - began_s)
    written_kb = (_written_bytes() - written_bytes) / 1000 / WRITING_S
    return {
        "Fixes a second": f"{fixes_per_s:.0f}",
        "Busy": f"{sum(spans_s) / WRITING_S:.1%}",
        "Longest write, s": f"{max(spans_s):.2f}",
        "Written, kB/s": "" if "://" in name else f"{written_kb:.0f}",
    }


def _written_bytes() -> int:
    """Return the bytes that this process has handed to the kernel, which may merge writes to the same page."""
    return int(dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())["wchar"])


def main() -> None:
    summary = run_site(site_text("crowd"), 30, "--virtual")
    crowd_per_s = sum(target["fixes_per_s"] for target in summary["targets"].values())
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        makers: dict[str, Callable[[], str]] = {"SQLite": lambda: tempfile.mkstemp(dir=folder)[1]}
        if find_postgres():
            makers["PostgreSQL"] = stack.enter_context(LocalPostgres()).new_database
        else:
            print("PostgreSQL is not installed, and is left out", file=sys.stderr)
        asked = dict[str, dict[str, str]]()
        wrote = []
        for engine, new_store in makers.items():
            names = [new_store() for _ in SIZES]
            for name, size in zip(names, SIZES, strict=True):
                fill(name, size)
            small, large = map(questions, names)
            for question in small:
                cell = f"{small[question]:.2f}, {large[question]:.2f} ({large[question] / small[question]:.1f}x)"
                asked.setdefault(question, {"Milliseconds, with 100,000 and 10 million fixes": question})[engine] = cell
            for crowds, name in ((1, new_store()), (CROWDS, names[-1])):
                tags = CROWD * crowds
                wrote.append({"Store": engine, "Tags": f"{tags}"} | writing(name, tags, crowd_per_s * crowds))
        print_table(list(asked.values()))
        print_table(wrote)


if __name__ == "__main__":
    main()
