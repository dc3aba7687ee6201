"""The store while its database is away, locked or full, and while the clock is stepped. Sites run on virtual time."""

import asyncio
import contextlib
import math
import os
import shutil
import sqlite3
import subprocess
import tempfile
from pathlib import Path

import psycopg
import pytest

from dopplernet.broker.messages import Date, Fix
from dopplernet.broker.time.virtual import run_on_virtual_time
from dopplernet.nodes.store import actor, ledger
from dopplernet.nodes.store.database import Database, StoreError, is_url
from dopplernet.nodes.store.upkeep import Retention
from dopplernet.nodes.store.writer import Writer
from tests.stores import NOON_S, batch_of, fix_of, history, sql, stored_times_s, warnings_of
from tests.support import need, on_virtual_time

pytestmark = pytest.mark.usefixtures("host_clock")
DAY_S = 86_400
DOCK = [{"id": "dock", "corners": [[0, 0], [12, 10]]}]


def sent_times_s(heard):
    return [fix.time_s for fix in heard.all(Fix) if fix.status != "searching"]


def errors_s(database, zero_utc_s=NOON_S):
    """Of every date in it."""
    tables = ("fixes", "last_fixes", "zone_events")
    return [
        utc_s - time_s - zero_utc_s
        for table in tables
        for utc_s, time_s in sql(database, f"SELECT utc_s, time_s FROM {table}")
    ]


@pytest.mark.slow
@on_virtual_time
async def test_a_fix_is_committed_within_a_second(running, database):
    async with running(store={"database": database}) as (network, heard):
        await network.advance(3)
        for _ in range(30):
            sent_s = sent_times_s(heard)
            await network.advance(1)
            assert stored_times_s(database)[: len(sent_s)] == sent_s


@on_virtual_time
async def test_what_went_out_while_it_was_down_is_stored_once(running, database):
    async with running(store={"database": database}, zone=DOCK) as (network, heard):
        for down_s in (0, 6, 0.3):
            await network.advance(3.1)
            await network.stop("store")
            await network.advance(down_s)
            await network.restart("store")
        await network.advance(2)
    assert stored_times_s(database) == sent_times_s(heard)
    assert sql(database, "SELECT event FROM zone_events ORDER BY utc_s") == [("enter",), ("leave",)]


def test_a_commit_whose_answer_is_lost_is_not_made_twice(database, monkeypatch):
    change, batch = Database.change, batch_of([fix_of("cart", time_s, time_s) for time_s in (1.0, 2.0)])

    def lose_the_answer(self, statement, *values):
        count = change(self, statement, *values)
        if statement == "COMMIT":
            raise StoreError("the connection broke")
        return count

    with contextlib.closing(Writer(database, "yard", Retention())) as writer:
        writer.recall("boot")
        with monkeypatch.context() as patch:
            patch.setattr(Database, "change", lose_the_answer)
            with pytest.raises(StoreError):
                writer.write(batch)
        writer.write(batch)
    assert stored_times_s(database) == [1, 2]


@contextlib.contextmanager
def locked(database, _):
    connect = psycopg.connect if is_url(database) else sqlite3.connect
    with contextlib.closing(connect(database)) as other:
        other.execute("LOCK TABLE new_fixes" if is_url(database) else "BEGIN EXCLUSIVE")
        yield "lock"


@contextlib.contextmanager
def away(database, request):
    """A file can only be away before it is opened, as on a disk that is mounted late."""
    if is_url(database):
        (server := request.getfixturevalue("postgres")).crash()
        try:
            yield "connection"
        finally:
            server.start()
    else:
        aside = (folder := Path(database).parent).rename(f"{folder}-aside")
        yield "folder"
        aside.rename(folder)


async def outlast(network, heard, fault, span_s=3):
    with fault as words:
        before = len(heard.all(Fix))
        await network.advance(span_s)
        assert len(heard.all(Fix)) - before >= 2 * (span_s - 2)
        assert "nothing is being stored" in warnings_of(heard)
        assert words in warnings_of(heard)
    await network.advance(3)
    assert warnings_of(heard) == ""


@pytest.mark.slow
@on_virtual_time
async def test_tracking_goes_on_while_it_is_locked_and_nothing_is_lost(running, database, request):
    async with running(store={"database": database}) as (network, heard):
        await network.advance(4)
        await outlast(network, heard, locked(database, request))
    assert stored_times_s(database) == sent_times_s(heard)


@pytest.mark.parametrize("restarts", [False, True])
@on_virtual_time
async def test_tracking_goes_on_while_it_is_away_and_nothing_is_lost(running, database, request, restarts):
    async with running(store={"database": database}) as (network, heard):
        await network.advance(4)
        if restarts or not is_url(database):
            await network.restart("store")
        await outlast(network, heard, away(database, request), 6)
    assert stored_times_s(database) == sent_times_s(heard)


@on_virtual_time
async def test_a_full_backlog_drops_its_oldest_fixes_and_says_so(running, database, request, monkeypatch):
    for module in (actor, ledger):
        monkeypatch.setattr(module, "MAX_BACKLOG", 10)
    async with running(store={"database": database}) as (network, heard):
        await network.advance(4)
        await network.restart("store")
        with away(database, request):
            await network.advance(25)
        await network.advance(3)
        assert "dropped" in warnings_of(heard)
    stored_s, sent_s = stored_times_s(database), sent_times_s(heard)
    assert (stored_s[-10:], len(stored_s) < 40) == (sent_s[-10:], True)


@pytest.fixture
def small_disk():
    folder, sudo = Path(tempfile.mkdtemp()), ["sudo", "-n"] * (os.geteuid() != 0)
    words = [*sudo, "mount", "-t", "tmpfs", "-o", "size=24m", "tmpfs", folder]
    is_mounted = shutil.which(words[0]) and not subprocess.run(words, capture_output=True).returncode
    need(is_mounted, "only root can mount a small disk")
    yield folder
    subprocess.run([*sudo, "umount", "--lazy", folder], check=True)
    folder.rmdir()


@pytest.fixture(params=["sqlite", "postgres"])
def database_on_a_small_disk(request, small_disk):
    if request.param == "sqlite":
        yield str(small_disk / "store.sqlite")
        return
    server = request.getfixturevalue("postgres")
    (small_disk / "tables").mkdir()
    shutil.chown(small_disk / "tables", server.owner or os.geteuid())
    server.execute(f"CREATE TABLESPACE small LOCATION '{small_disk / 'tables'}'")
    yield (url := server.new_database("TABLESPACE small"))
    server.execute(f"DROP DATABASE {url.rpartition('/')[2]} WITH (FORCE)")
    server.execute("DROP TABLESPACE small")


@on_virtual_time
async def test_tracking_goes_on_while_the_disk_is_full_and_nothing_is_lost(
    running, database_on_a_small_disk, small_disk
):
    @contextlib.contextmanager
    def full():
        (small_disk / "filler").write_bytes(bytes(shutil.disk_usage(small_disk).free))
        yield "space" if is_url(database_on_a_small_disk) else "full"
        (small_disk / "filler").unlink()

    async with running(store={"database": database_on_a_small_disk}) as (network, heard):
        await network.advance(4)
        await outlast(network, heard, full(), 40)
    assert stored_times_s(database_on_a_small_disk) == sent_times_s(heard)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("behind_s", "is_synced"), [(NOON_S, False), (NOON_S, True), (3 * DAY_S, False), (3 * DAY_S, True)]
)
@on_virtual_time
async def test_what_was_stored_before_the_clock_was_set_gets_its_right_date(
    running, database, host_clock, behind_s, is_synced
):
    host_clock.error_s = -behind_s
    async with running(store={"database": database, "max_days": 1}, zone=DOCK) as (network, heard):
        await network.advance(10)
        assert ("does not know the date" in warnings_of(heard)) == (behind_s == NOON_S)
        host_clock.error_s, host_clock.is_synced = 0, is_synced
        await network.advance(3)
        assert max(map(abs, errors_s(database))) < 0.01
        assert (warnings_of(heard), heard.all(Date)[-1].is_sure) == ("", is_synced)
    assert stored_times_s(database) == sent_times_s(heard)


@pytest.mark.parametrize(("step_s", "was_synced"), [(-3600, False), (-3600, True), (DAY_S, True), (-NOON_S, False)])
@on_virtual_time
async def test_a_wrong_step_of_the_clock_changes_no_date(running, database, host_clock, step_s, was_synced):
    host_clock.is_synced = was_synced
    async with running(store={"database": database}) as (network, heard):
        await network.advance(4)
        host_clock.error_s, host_clock.is_synced = step_s, False
        await network.advance(3)
        await network.restart("store")
        await network.advance(3)
        assert "sync it by NTP" in warnings_of(heard)
    assert max(map(abs, errors_s(database))) < 0.01
    assert stored_times_s(database) == sent_times_s(heard)


@on_virtual_time
async def test_a_mistyped_year_ages_nothing_and_can_be_taken_back(running, database, host_clock):
    async with running(store={"database": database, "max_days": 1}) as (network, heard):
        for error_s in (0, 3650 * DAY_S, 0):
            host_clock.error_s = error_s
            await network.advance(4)
    assert max(map(abs, errors_s(database))) < 0.01
    assert stored_times_s(database) == sent_times_s(heard)


def test_a_boot_with_a_clock_that_is_a_year_ahead_ages_nothing(running, database, host_clock):
    async def run():
        async with running(store={"database": database, "max_days": 30}) as (network, _):
            await network.advance(4)

    run_on_virtual_time(run())
    first = history(database, "walker")
    host_clock.reboot(after_s=60)
    host_clock.error_s = 365 * DAY_S
    run_on_virtual_time(run())
    assert history(database, "walker")[: len(first)] == first


@on_virtual_time
async def test_a_file_that_is_deleted_is_begun_again(running, tmp_path, caplog):
    async with running(store={"database": str(path := tmp_path / "store")}) as (network, heard):
        await network.advance(4)
        path.unlink()
        await network.advance(4)
    assert stored_times_s(str(path))[-8:] == sent_times_s(heard)[-8:]
    assert (len(sql(str(path), "SELECT * FROM clocks")), "was deleted" in caplog.text) == (1, True)


def test_a_pi_that_boots_with_an_old_time_keeps_its_history_in_order_and_mends_it_later(running, database, host_clock):
    async def run(syncs):
        async with running(store={"database": database}) as (network, _):
            await network.advance(6)
            meanwhile = history(database, "walker")
            if syncs:
                host_clock.error_s, host_clock.is_synced = 0, True
                await asyncio.sleep(2)
        return meanwhile

    run_on_virtual_time(run(syncs=False))
    first = history(database, "walker")
    host_clock.reboot(after_s=DAY_S)
    host_clock.error_s = -DAY_S - 1800
    assert run_on_virtual_time(run(syncs=True))[: len(first)] == first
    whole = history(database, "walker")
    assert whole[: len(first)] == first
    assert [fix.utc_s - fix.time_s for fix in whole[len(first) :]] == pytest.approx(
        [NOON_S + DAY_S] * (len(whole) - len(first)), abs=0.01, rel=0
    )
    assert math.isclose(whole[-1].time_s, 8, abs_tol=1)
