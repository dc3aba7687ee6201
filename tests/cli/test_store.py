"""`run --store`, `where` and `history`, in real processes."""

import contextlib
import csv
import glob
import io
import math
import os
import shutil
import signal
import sqlite3
import time
from dataclasses import replace
from datetime import datetime

import pytest

from dopplernet.broker.messages import Fix
from dopplernet.broker.recording.files import read_messages
from dopplernet.nodes.store.database import StoreError
from dopplernet.nodes.store.schema import open_to_write
from dopplernet.nodes.store.upkeep import Retention
from dopplernet.nodes.store.writer import Writer
from tests.forked import dopplernet
from tests.stores import NOON_S, batch_of, fix_of, history, sql, stored_times_s, write
from tests.support import need, rows_of, site_text, until


def table(*words):
    return list(csv.DictReader(io.StringIO(dopplernet(*words).stdout)))


def utc_s(row):
    return datetime.fromisoformat(row["utc"]).timestamp()


def count(database):
    with contextlib.suppress(StoreError):
        return len(stored_times_s(database))
    return 0


async def more_rows(database, more=3):
    goal = count(database) + more
    await until(lambda: time.sleep(0.1) or count(database) >= goal)


async def test_a_site_that_boots_in_1970_is_killed_and_starts_again(live, database, tmp_path):
    library = need(glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1"), "libfaketime is not installed")[0]  # noqa: PTH207
    (offset := tmp_path / "offset").write_text(f"-{time.time() - 1000:.0f}")
    faked = {"LD_PRELOAD": library, "FAKETIME_TIMESTAMP_FILE": str(offset), "FAKETIME_CACHE_DURATION": "1"}
    began_s, run = time.time(), live("--store", database, env=os.environ | faked | {"DONT_FAKE_MONOTONIC": "1"})
    await more_rows(database)
    assert table("where", database)[0]["utc"].startswith("1970")
    assert "another run" in dopplernet("run", "walk", "--store", database, status=2).stderr
    offset.write_text("+0")
    await until(lambda: time.sleep(0.1) or history(database, "walker")[0].utc_s > began_s)
    for _ in range(2):
        await run.kill_node("store")
        await more_rows(database)
    await run.more_fixes(1)  # the recorder too has written some
    seen_s, ended_s = stored_times_s(database), time.time()
    for pid in run.family():
        os.kill(pid, signal.SIGKILL)
    run.process.wait()

    sent_s = [one.body.time_s for _, one in read_messages(run.out / "recording.mcap") if isinstance(one.body, Fix)]
    stored_s = stored_times_s(database)
    assert stored_s[: len(seen_s)] == seen_s
    assert stored_s[: len(sent_s)] == sent_s[: len(stored_s)]
    rows = table("history", database, "walker", "--since", "1h ago")
    zeros_s = [utc_s(row) - float(row["time"]) for row in rows]
    assert (len(rows), began_s < min(zeros_s), max(zeros_s) < ended_s) == (len(stored_s), True, True)
    assert table("export", run.out / "recording.mcap")[0]["utc"][:16] in {row["utc"][:16] for row in rows}

    dopplernet("run", "walk", "--duration", 4, "--store", database)
    both = table("history", database, "walker")
    assert (both[: len(rows)], utc_s(both[len(rows)]) > ended_s) == (rows, True)


def test_a_virtual_run_ends_now_and_the_next_follows_it(tmp_path):
    (site := tmp_path / "hall.toml").write_text(site_text("pallets") + "[store]")
    began_s = time.time()
    dopplernet("run", site, "--virtual", "--duration", 10, "--out", tmp_path / "out")
    assert [path.name for path in tmp_path.glob("hall.sqlite*")] == ["hall.sqlite"]
    rows = table("history", store := tmp_path / "hall.sqlite", "pallet1")
    assert list(rows[0]) == ["time", "target", "x", "y", "vx", "vy", "sigma", "status", "z", "vz", "sigma_z", "utc"]
    assert rows == [row for row in table("export", tmp_path / "out/recording.mcap") if row["target"] == "pallet1"]
    assert began_s - 1 < utc_s(rows[-1]) < time.time()
    assert table("where", store, "pallet1", "--at", rows[3]["utc"]) == rows[3:4]
    assert table("history", store, "pallet1", "--since", rows[2]["utc"], "--until", rows[4]["utc"]) == rows[2:5]
    dopplernet("run", site, "--virtual", "--duration", 10)
    assert table("history", store, "pallet1")[: len(rows)] == rows


def test_a_dated_log_keeps_its_dates(tmp_path):
    nodes_m = {"a": (0, 0), "b": (8, 0), "c": (4, 6)}
    (tmp_path / "nodes.csv").write_text("node,x,y\n" + "".join(f"{node},{x},{y}\n" for node, (x, y) in nodes_m.items()))
    rounds = [",".join(f"{math.dist(at, (1 + step / 2, 2))}" for at in nodes_m.values()) for step in range(10)]
    (tmp_path / "log.csv").write_text(
        "time,a,b,c\n" + "".join(f"2019-05-01T10:00:0{at}Z,{one}\n" for at, one in enumerate(rounds))
    )
    for _ in range(2):
        dopplernet(
            "run", tmp_path / "nodes.csv", "--from", tmp_path / "log.csv", "--virtual", "--store", tmp_path / "s"
        )
    assert sql(str(tmp_path / "s"), "SELECT max(utc), count(*) FROM fixes") == [("2019-05-01T10:00:09.000Z", 10)]


def test_an_older_log_leaves_no_second_open_visit(database):
    for zero_utc_s in (NOON_S, NOON_S - 86_400):
        batch = batch_of([fix_of("cart", time_s, 5) for time_s in (0.0, 1.0, 2.0)], zero_utc_s)
        with contextlib.closing(Writer(database, "yard", Retention())) as writer:
            writer.write(replace(batch, dating=batch.dating._replace(boot=""), is_last=True))
    assert sql(database, "SELECT left_time_s FROM visits ORDER BY entered_utc_s") == [(2,), (None,)]


def test_a_rehearsal_stays_out_of_a_real_sites_store(tmp_path):
    (site := tmp_path / "parts.toml").write_text(site_text("parts") + "[store]")
    dopplernet("run", site, "--virtual", "--duration", 1)
    assert list(tmp_path.iterdir()) == [site]


def test_a_database_must_hold_every_id(postgres):
    latin, plain = (postgres.new_database(f"TEMPLATE template0 ENCODING {name}") for name in ("LATIN1", "SQL_ASCII"))
    with pytest.raises(StoreError, match="UTF8"):
        open_to_write(latin, "yard")
    write(plain, [fix_of("托盘", 1.0, 2)])
    assert table("where", plain)[0]["target"] == "托盘"


def test_an_id_stays_text_in_sql_and_in_a_spreadsheet(database, tmp_path):
    write(database, [fix_of(target, 1.0, 2) for target in ("=1+1", "'; DROP TABLE store; --", "%s")])
    dopplernet("where", database, "-o", tmp_path / "all.csv")
    assert [row["target"] for row in rows_of(tmp_path / "all.csv")] == ["%s", "'; DROP TABLE store; --", "'=1+1"]
    assert utc_s(table("history", database, "'; DROP TABLE store; --")[0]) == NOON_S + 1


def test_bad_questions_say_why(tmp_path):
    write(store := str(tmp_path / "store"), [fix_of("pallet-7", 1.0, 2)])
    for words, cause in [
        (("where", store, "Pallet7"), "did you mean 'pallet-7'"),
        (("where", store, "--at", "teatime"), "--at: 'teatime' is not a time"),
        (("history", store, "pallet-7", "--since", "now", "--until", "1h ago"), "swap them"),
        (("where", store, "-o", store), "also an input"),
        (("where", tmp_path / "none"), "no such file"),
    ]:
        assert cause in dopplernet(*words, status=2).stderr
    done = dopplernet("where", store, "pallet-7", "--at", "2026-01-01")
    assert (len(done.stdout.splitlines()), "has fixes from 2026-12-23T12:00:01" in done.stderr) == (1, True)


def test_what_is_not_this_sites_store_is_refused_and_left_alone(tmp_path):
    (tmp_path / "text").write_text("time,x\n" * 50)
    write(str(tmp_path / "other"), [fix_of("cart", 1.0, 2)])
    shutil.copy(tmp_path / "other", tmp_path / "newer")
    for name, statement in (("newer", "UPDATE store SET version = 2"), ("own", "CREATE TABLE orders (id)")):
        with contextlib.closing(sqlite3.connect(tmp_path / name, isolation_level=None)) as own:
            own.execute(statement)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for name, cause in {
        "text": "no store",
        "own": "no store",
        "newer": "newer",
        "other": "site 'yard'",
        "a/b": "folder",
    }.items():
        with pytest.raises(StoreError, match=cause):
            open_to_write(str(tmp_path / name), "walk")
    assert "site 'yard'" in dopplernet("run", "walk", "--store", tmp_path / "other", status=2).stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_password_comes_only_from_the_environment_and_is_never_repeated(postgres, tmp_path, monkeypatch):
    postgres.execute("CREATE ROLE guarded LOGIN PASSWORD 'hunter2'")
    url = postgres.new_database("OWNER guarded").replace("//dopplernet", "//guarded")
    (site := tmp_path / "site.toml").write_text(f'{site_text("walk")}[store]\ndatabase = "{url}?password=hunter2"')
    for words in (
        ("check", site),
        ("where", url.replace("@", ":hunter2@")),
        ("where", "postgresql:/a:hunter2@b/c"),
        ("run", "walk", "--store", "mysql://a:hunter2@b"),
    ):
        said = dopplernet(*words, status=2).stderr
        assert ("PGPASSWORD" in said, "hunter2" in said) == (True, False)
    assert "no password supplied" in dopplernet("where", url, status=2).stderr
    monkeypatch.setenv("PGPASSWORD", "hunter2")
    dopplernet("run", "walk", "--virtual", "--duration", 4, "--store", url, "--out", tmp_path / "out")
    assert table("where", url)[0]["target"] == "walker"
    assert not any(b"hunter2" in path.read_bytes() for path in (tmp_path / "out").iterdir())
