"""What is kept, and the answers to questions about it."""

import math
import random
from pathlib import Path

import pytest

from dopplernet.broker.messages import Fix, ReadingMessage
from dopplernet.deploy.local.virtual import VirtualNetwork
from dopplernet.deploy.wiring.run import Run
from dopplernet.formats.text import InputError
from dopplernet.nodes.store import upkeep
from dopplernet.nodes.store.database import is_url
from dopplernet.nodes.store.reader import StoreReader
from dopplernet.nodes.store.upkeep import Retention
from tests.stores import NOON_S, fix_of, history, sql, stored_times_s, write
from tests.support import Bystander, on_virtual_time, site_like

ALWAYS = (-math.inf, math.inf)
ODD = 'x\'); DROP TABLE fixes; --%s ? "é"'


def to_and_fro(target, times_s):
    """Between x = 0 and 20, at 1 m/s. The dock ends at 10."""
    return [fix_of(target, float(time_s), abs((time_s + 20) % 40 - 20) + 0.5) for time_s in times_s]


@pytest.fixture
def store(database):
    """The cart's later fixes are not yet filed. The other target is set down in the dock."""
    write(database, [*(fix_of(ODD, time_s, 3, vx_mps=0) for time_s in (0.0, 1.0)), *to_and_fro("cart", range(60))])
    write(database, to_and_fro("cart", range(60, 100)), files=False)
    with StoreReader(database) as reader:
        yield reader


def test_where_is_the_last_fix_by_that_time(store):
    assert [(fix.target, fix.time_s) for fix in store.where()] == [("cart", 99), (ODD, 1)]
    for at_s in (0, 30.5, 59, 60, 75.9, 99):
        assert [fix.time_s for fix in store.where(NOON_S + at_s)] == [int(at_s), min(at_s, 1)]
    assert (store.where(NOON_S - 1), store.where(target="nobody\0")) == ([], [])
    assert [fix.x_m for fix in store.where(NOON_S + 50, ODD)] == [3]
    assert (store.span(), store.targets()) == ((NOON_S, NOON_S + 99), ["cart", ODD])


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("limit", [1, 7, 81])
def test_pages_hold_each_row_once(store, backwards, limit):
    def whole(ask):
        pages = [ask(None)]
        while pages[-1].next:
            pages.append(ask(pages[-1].next))
        assert all(0 < len(page.rows) <= limit for page in pages)
        return [row for page in pages[:: -1 if backwards else 1] for row in page.rows]

    fixes = whole(lambda after: store.history("cart", NOON_S + 10, NOON_S + 90, limit, after, backwards))
    assert [fix.time_s for fix in fixes] == list(range(10, 91))
    events = whole(lambda after: store.events(*ALWAYS, limit, None, after, backwards))
    assert [(one.time_s, one.event[0]) for one in events] == list(
        zip((1, 1, 11, 32, 51, 72, 91), "eelelel", strict=True)
    )


def test_a_made_up_page_is_refused(store):
    for after in ("x", "é", "WyJhIl0="):
        with pytest.raises(InputError, match="after"):
            store.history("cart", *ALWAYS, 5, after)


def test_time_in_zones_counts_only_the_period_and_goes_on_for_what_was_set_down(store):
    assert store.time_in_zones(NOON_S + 5, NOON_S + 80) == [("cart", "dock", 6 + 19 + 8, 3), (ODD, "dock", 75, 1)]
    assert store.time_in_zones(NOON_S + 12, NOON_S + 30, "cart") == []
    assert (store.zones_at(NOON_S + 40), store.zones_at()) == ({"cart": ["dock"], ODD: ["dock"]}, {ODD: ["dock"]})


def test_heat_is_time_and_not_fixes(store):
    assert store.heat(NOON_S, NOON_S + 80, 10.0, "cart") == pytest.approx({(0, 0): 38, (1, 0): 40, (2, 0): 2}, abs=0.2)
    assert store.heat(NOON_S + 200, NOON_S + 300, 1.0) == pytest.approx({(3, 5): 100})


def test_a_trail_is_thinned_evenly(store):
    assert [fix.time_s for fix in store.trail("cart", NOON_S + 10, NOON_S + 90, 5)] == [10, 30, 50, 70, 90]
    assert [fix.time_s for fix in store.trail(ODD, NOON_S + 10, NOON_S + 90, 5)] == [1]


def test_the_same_log_twice_is_stored_once(database):
    for _ in range(2):
        write(database, to_and_fro("cart", range(30)))
    assert (stored_times_s(database), len(sql(database, "SELECT * FROM visits"))) == (list(range(30)), 1)


def test_old_fixes_go_but_never_a_targets_last(database, monkeypatch):
    monkeypatch.setattr(upkeep, "AGE_STEP_FRACTION", 1e-9)
    set_down = [fix_of("pallet", time_s, 3, vx_mps=0) for time_s in (0.0, 1.0)]
    write(database, set_down + to_and_fro("cart", range(6000)), retention=Retention(max_age_s=99.5))
    assert [fix.time_s for fix in history(database, "cart")] == list(range(5899, 6000))
    assert [fix.time_s for fix in history(database, "pallet")] == [1]
    assert sql(database, "SELECT target, count(*) FROM visits GROUP BY target ORDER BY target") == [
        ("cart", 3),
        ("pallet", 1),
    ]


def test_a_store_keeps_to_its_size_by_dropping_the_oldest(database):
    write(database, [fix_of("pallet", 0.0, 3, vx_mps=0)])
    for day in range(1, 7):
        fixes = [fix_of(f"tag{at % 4}", at / 8, at / 7 % 9 + 11) for at in range(4000)]
        write(database, fixes, zero_utc_s=NOON_S + 86_400 * day, retention=Retention(max_bytes=2**20))
    days = [round((utc_s - NOON_S) / 86_400) for (utc_s,) in sql(database, "SELECT utc_s FROM fixes ORDER BY utc_s")]
    assert (days[0], days[1] >= 3, days.count(6)) == (0, True, 4000)
    assert is_url(database) or Path(database).stat().st_size < 2 * 2**20


@pytest.mark.slow
@pytest.mark.parametrize("noise_m", [0.05, 0.5])
@on_virtual_time
async def test_a_target_at_rest_adds_almost_nothing(tmp_path, host_clock, noise_m):
    site = site_like("walk", tag=[], inlet={"height_m": 1.5}, store={"database": (database := str(tmp_path / "s"))})
    network, draws = VirtualNetwork(Run(site, None)), random.Random(0)
    heard = await Bystander(network.hub, "walk").listen()
    async with network:
        for time_s in range(1, 301):
            await network.advance(1)
            for node in site.anchor[:4]:
                range_m = draws.gauss(math.dist(node.position[:2], (20, 12)), noise_m)
                heard.publish(ReadingMessage(node.id, "phone", "range_m", range_m, time_s, 1e-3, 4, external=True))
        await network.advance(1)
    rows = history(database, "phone")
    assert (len(heard.all(Fix)), rows[-1].time_s) == (300, 300)
    assert len(rows) <= 15
