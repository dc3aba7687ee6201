"""A site that starts again carries on from its store."""

import contextlib
import math
from dataclasses import replace

import pytest

from dopplernet.broker.messages import Fix, Placed, ReadingMessage, Remembered, Request
from dopplernet.broker.time.virtual import run_on_virtual_time
from dopplernet.deploy.local.virtual import VirtualNetwork
from dopplernet.deploy.wiring.run import Mode, Run
from dopplernet.nodes.store.reader import StoreReader
from dopplernet.nodes.store.schema import StoredPlace
from dopplernet.nodes.store.upkeep import Retention
from dopplernet.nodes.store.writer import Writer
from tests.stores import NOON_S, batch_of, fix_of, sql, write
from tests.support import Bystander, on_virtual_time, site_like

pytestmark = pytest.mark.usefixtures("host_clock")
PALLET = {"id": "pallet", "route": [[6, 5], [20, 12]], "pause_s": [1e5, 1e5], "height_m": 1}
YARD = {"name": "yard", "carrier_hz": 434.4e6}


def run_without_starts(database, duration_s, tag):
    """As in a fleet, where no emulated tag knows its start."""

    async def run():
        network = VirtualNetwork(
            Run(site_like("walk", site=YARD, tag=[tag], store={"database": database}), None, mode=Mode.FLEET)
        )
        heard = await Bystander(network.hub, "yard").listen()
        async with network:
            await network.advance(duration_s)
        return heard

    return run_on_virtual_time(run())


def test_a_resting_tag_is_where_it_was_and_is_tracked_from_there(database, host_clock):
    write(database, [fix_of("pallet", 0.0, 20.3, 11.8, vx_mps=0, sigma_m=0.5, status="resting")])
    host_clock.reboot(after_s=86_400)
    resting = run_without_starts(database, 15, PALLET | {"route": [[20, 12]]}).all(Fix)
    assert "searching" not in {fix.status for fix in resting}
    assert math.dist((resting[-1].x_m, resting[-1].y_m), (20.3, 11.8)) < 0.15
    assert 0.5 <= resting[-1].sigma_m < 0.7
    host_clock.reboot(after_s=86_400)
    moving = run_without_starts(database, 8, PALLET | {"route": [[20, 12], [40, 12]], "pause_s": 0}).all(Fix)
    assert "searching" not in {fix.status for fix in moving}
    assert abs(moving[-1].y_m - 12) < 0.5


@pytest.mark.parametrize(("vx_mps", "emulated"), [(1, ["pallet"]), (0, [])])
def test_a_tag_that_was_moving_or_was_another_is_searched_for(database, host_clock, vx_mps, emulated):
    write(database, [fix_of("pallet", 0.0, 30, 20, vx_mps)], emulated=emulated)
    host_clock.reboot(after_s=600)
    heard = run_without_starts(database, 10, PALLET | {"route": [[6, 5]]})
    assert {fix.status for fix in heard.all(Fix)} == {"searching"}
    with StoreReader(database) as store:
        assert [fix.x_m for fix in store.where()] == [30]


def test_a_tag_that_was_moved_while_the_site_was_off_is_found_once_it_moves(tmp_path, host_clock):
    write(database := str(tmp_path / "store"), [fix_of("pallet", 0.0, 40, 25, vx_mps=0, status="resting")])
    host_clock.reboot(after_s=600)
    last = run_without_starts(database, 20, PALLET | {"route": [[6, 5], [44, 5]], "pause_s": 0}).all(Fix)[-1]
    assert (last.status, math.dist((last.x_m, last.y_m), (6 + 1.3 * last.time_s, 5)) < 2) == ("ok", True)


@on_virtual_time
async def test_a_resting_tag_that_restarts_gets_its_place_back(running, database):
    async with running(tag=[PALLET | {"pause_s": [1e5, 0]}], store={"database": database}) as (network, heard):
        await network.advance(18)
        for node in ("estimator", "pallet"):
            await network.restart(node)
        heard.messages.clear()
        await network.advance(5)
    place = heard.all(Request)[-1].last_known
    assert math.dist((place.x_m, place.y_m), (20, 12)) < 1


@on_virtual_time
async def test_the_site_is_told_each_last_fix_with_its_zones_and_its_age(running, database, host_clock):
    write(database, [fix_of("pallet", time_s, 5, vx_mps=0) for time_s in (0.0, 1.0)])
    host_clock.reboot(after_s=3601)
    async with running(
        site=YARD, tag=[PALLET], store={"database": database}, zone=[{"id": "dock", "corners": [[0, 0], [10, 10]]}]
    ) as (network, _):
        heard = await Bystander(network.hub, "yard").listen()
        await network.advance(3)
    first = heard.all(Remembered)[0]
    assert (first.zones, first.is_at_rest, first.fix.time_s) == (("dock",), True, pytest.approx(-3600, abs=0.01))
    assert sql(database, "SELECT entered_utc_s, left_utc_s FROM visits") == [(NOON_S + 1, None)]


@pytest.mark.parametrize("true_m", [(20, 12), (21, 12), (23, 14), (35, 22)])
@on_virtual_time
async def test_a_target_of_the_inlet_starts_from_its_place_but_is_not_held_there(database, host_clock, true_m):
    write(database, [fix_of("phone", 0.0, 20, 12, vx_mps=0)])
    host_clock.reboot(after_s=600)
    site = site_like("walk", site=YARD, tag=[], inlet={"height_m": 1.5}, store={"database": database})
    network = VirtualNetwork(Run(site, None))
    heard = await Bystander(network.hub, "yard").listen()
    nodes = site.anchor[:2] if true_m == (20, 12) else site.anchor  # two ranges alone would leave it in doubt
    async with network:
        await network.advance(2)
        for node in nodes:
            range_m = math.dist(node.position[:2], true_m)
            heard.publish(ReadingMessage(node.id, "phone", "range_m", range_m, 2.0, 1e-3, len(nodes), external=True))
        await network.advance(1)
    (fix,) = heard.all(Fix)
    assert (fix.status, math.dist((fix.x_m, fix.y_m), true_m) < 2 * fix.sigma_m < 2) == ("ok", True)


def test_anchors_get_their_stored_places_at_once(running, database):
    places = [StoredPlace(f"a{number}", number, number**2, 2.0, 0.05, "site") for number in range(1, 9)]
    with contextlib.closing(Writer(database, "survey", Retention(), [place.node for place in places])) as writer:
        writer.write(replace(batch_of([fix_of("cart", 0.0, 1)]), places=places))

    async def run():
        async with running("survey", store={"database": database}) as (network, heard):
            await network.advance(1.5)
        return {one.node: one.place for one in heard.all(Placed)}

    assert run_on_virtual_time(run()) == {one.node: pytest.approx((one.x_m, one.y_m, 0.05)) for one in places}


@pytest.mark.slow
def test_a_surveyed_site_does_not_survey_again_and_keeps_its_frame(running, tmp_path, host_clock):
    database = str(tmp_path / "store")

    async def run(duration_s, **sections):
        async with running("survey", store={"database": database}, **sections) as (network, heard):
            await network.advance(duration_s)
        return {one.node: one for one in heard.all(Placed)}, heard.all(Fix)

    def moved_m(placed):
        return max(math.dist(placed[node].place[:2], surveyed[node].place[:2]) for node in surveyed)

    surveyed, _ = run_on_virtual_time(run(22))
    assert len(sql(database, "SELECT * FROM places")) == 8
    host_clock.reboot(after_s=600)
    placed, fixes = run_on_virtual_time(run(3))
    assert (moved_m(placed) < 0.1, {one.frame for one in placed.values()}) == (True, {surveyed["a1"].frame})
    assert any(fix.status == "ok" for fix in fixes)
    host_clock.reboot(after_s=600)
    placed, _ = run_on_virtual_time(run(22, seed=1))
    assert moved_m(placed) < 0.3
