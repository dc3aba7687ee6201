"""The inlet and an estimator, on virtual time."""

import asyncio
import contextlib
import itertools
import json
import math
import random
import types
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dopplernet.broker.messages import Fix, Health, Order, Placed, ReadingMessage, Upload, UploadResult
from dopplernet.broker.time.virtual import run_on_virtual_time
from dopplernet.broker.topics import topic_of
from dopplernet.deploy.fleet.rights import rights_of
from dopplernet.deploy.local.virtual import VirtualNetwork
from dopplernet.deploy.site.checks import shortfalls
from dopplernet.deploy.site.loading import site_from
from dopplernet.deploy.wiring.run import Member, Mode, Run
from dopplernet.deploy.wiring.scenery import scenery_of
from dopplernet.estimator import Tracker
from dopplernet.formats.text import InputError
from dopplernet.nodes.gateway.site_state import SiteState
from tests.estimator.scenes import LAP, RING_M, ROOM_M, drone, flown, readings_of, sensed
from tests.support import Bystander, fix_at, now_s, on_virtual_time

EPOCH_S = 1_800_000_000.0
ANCHORS = [{"id": node, "position": list(place), "receiver": "none"} for node, place in RING_M.items()]


def site_with(inlet=None, **sections):
    return site_from({"site": {"name": "shop"}, "anchor": ANCHORS, "inlet": inlet or {}} | sections)


def ranges(x_m, y_m, z_m=0.0, target="cart", **more):
    return [
        {"target": target, "node": node, "kind": "range_m", "value": math.dist(place, (x_m, y_m, z_m)), **more}
        for node, place in RING_M.items()
    ]


class Shop:
    def __init__(self, network, heard):
        self.advance, self.heard, self.network = network.advance, heard, network

    async def post(self, body, then_s=0.001):
        self.heard.publish(Upload("post", body if isinstance(body, bytes) else json.dumps(body).encode()))
        await self.advance(then_s)
        return self.heard.all(UploadResult)[-1]

    def newest(self):
        return {fix.target: fix for fix in self.heard.all(Fix)}

    def health(self, node="inlet"):
        return [health for health in self.heard.all(Health) if health.node == node][-1]


@contextlib.asynccontextmanager
async def shop(inlet=None, **sections):
    network = VirtualNetwork(Run(site_with(inlet, **sections), None, mode=Mode.LOCAL))
    heard = await Bystander(network.hub, "shop").listen()
    with mock.patch("dopplernet.nodes.inlet.actor.time", types.SimpleNamespace(time=lambda: EPOCH_S + now_s())):
        async with network:
            await network.advance(1)
            yield Shop(network, heard)


@on_virtual_time
async def test_targets_are_tracked_at_the_inlets_height_or_at_their_own():
    near = [
        {"id": node, "position": [x, y, 3], "receiver": "none"}
        for node, x, y in [(*"a", 0, 0), (*"b", 4, 0), (*"c", 0, 4)]
    ]
    async with shop({"height_m": 1.0}, anchor=near, tag=[{"id": "irk:low", "height_m": -2}]) as site:
        assert "irk:low" not in site.network.actors
        for _ in range(5):
            for target, z_m in (("cart", 1), ("irk:low", -2)):
                rows = [(one["id"], math.dist(one["position"], (3, 3, z_m))) for one in near]
                await site.post([{"target": target, "node": n, "kind": "range_m", "value": r} for n, r in rows], 0.2)
    for target in ("cart", "irk:low"):
        assert (site.newest()[target].x_m, site.newest()[target].y_m) == pytest.approx((3, 3), abs=0.05)


@pytest.mark.parametrize(("kind", "noise"), [("beat_hz", 0.2), ("radial_mps", 0.05), ("range_m", 0.1)])
@on_virtual_time
async def test_readings_of_any_kind_that_come_singly_with_no_time_make_rounds(kind, noise):
    rounds = [readings_of(LAP, [25 + step / 2], kind, noise, seed=step)[: 7 + step % 2] for step in range(30)]
    async with shop() as site:
        for step, readings in enumerate(rounds):
            for _, target, node, _, value in readings:
                await site.post({"target": target, "node": node, "kind": kind, "value": value}, 0.01)
            await site.advance(1.5 + step / 2 - now_s())
    fix, wanted = site.newest()["cart"], Tracker(RING_M).track(one for readings in rounds for one in readings)[-1]
    assert (len(site.heard.all(Fix)), fix.status) == (30, "ok")
    assert (fix.x_m, fix.y_m) == pytest.approx((wanted.x_m, wanted.y_m), abs=0.1)


@pytest.mark.parametrize("kind", ["range_difference_m", "arrival_s"])
@on_virtual_time
async def test_differences_and_arrivals_give_a_height(kind):
    anchors = [{"id": node, "position": list(place), "receiver": "none"} for node, place in ROOM_M.items()]
    readings = flown(kind, span_s=8, speed_mps=299_792_458)
    async with shop(anchor=anchors, tracking={"dimensions": 3}) as site:
        for _, own in itertools.groupby(readings, lambda reading: reading.time_s):
            await site.post([{key: one._asdict()[key] for key in one._fields[1:]} for one in own], 0.1)
        await site.advance(0.5)
        lacking = {"target": "drone", "node": "c1", "kind": "range_difference_m", "value": 1}
        results = [await site.post(lacking | more) for more in ({}, {"reference": "nobody"})]
    fix = site.newest()["drone"]
    assert (fix.x_m, fix.y_m, fix.z_m) == pytest.approx(drone(7.9), abs=0.2)
    assert ("'reference'" in results[0].causes[0], "no node 'nobody'" in results[1].causes[0]) == (True, True)


@on_virtual_time
async def test_stamped_readings_that_come_late_and_twice_all_count_once():
    draws, readings = random.Random(0), readings_of(LAP, [1 + n / 2 for n in range(20)], "range_m", 0.1)
    arrivals = sorted((one.time_s + draws.uniform(0, 4), one) for one in readings + readings[::3])
    last = readings_of(LAP, [15], "range_m", 0.1)
    async with shop() as site:
        for arrival_s, (time_s, target, node, kind, value) in [*arrivals, *((15, one) for one in last)]:
            await asyncio.sleep(arrival_s - now_s())
            await site.post({"time": EPOCH_S + time_s, "target": target, "node": node, "kind": kind, "value": value})
        await site.advance(2)
    assert site.health().counts["repeated_readings"] == len(readings[::3])
    assert len(site.heard.all(ReadingMessage)) == len(readings + last)
    fix, wanted = site.newest()["cart"], Tracker(RING_M).track(readings + last)[-1]
    assert (fix.x_m, fix.y_m, fix.sigma_m) == pytest.approx((wanted.x_m, wanted.y_m, wanted.sigma_m), abs=1e-3)


GOOD = ranges(10, 10)[0]


@pytest.mark.parametrize(
    ("bad", "cause", "words"),
    [
        (b"", "malformed", "truncated"),
        (b"\xff\xfe{", "malformed", "malformed"),
        (b"[" * 50_000, "malformed", "recursion"),
        (b'{"target": "cart", "node": "a1", "kind": "range_m", "value": NaN}', "malformed", "malformed"),
        (b" " * 60_001, "oversized", "60000 bytes"),
        (GOOD | {"value": "inf"}, "malformed", "value"),
        (GOOD | {"value": None}, "malformed", "value"),
        (GOOD | {"kind": "rssi"}, "malformed", "use one of beat_hz"),
        (GOOD | {"target": "\x1b[2J"}, "malformed", "printable"),
        (GOOD | {"target": "x" * 65}, "malformed", "1 to 64"),
        ({"type": "order", "robot": "rover", "waypoints_m": []}, "malformed", "target"),
        (GOOD | {"node": "attic"}, "unknown_node", "no node 'attic'"),
        (GOOD | {"time": 12.5}, "implausible", "s ago"),
        (GOOD | {"time": 1000 * EPOCH_S}, "implausible", "from now; it looks like milliseconds"),
        (GOOD | {"time": 10**9 * EPOCH_S}, "implausible", "nanoseconds, so divide it by 1000000000,"),
        (GOOD | {"time": "nan"}, "implausible", "Unix seconds"),
    ],
    ids=lambda value: str(value)[-24:],
)
@on_virtual_time
async def test_what_is_refused_is_counted_with_its_cause_and_costs_nothing_else(bad, cause, words):
    async with shop() as site:
        alone = await site.post(bad)
        mixed = await site.post(ranges(10, 10) if isinstance(bad, bytes) else [bad, *ranges(10, 10)], 2)
        health = site.health()
    assert (alone.accepted, alone.refused, mixed.accepted) == (0, {cause: 1}, 8)
    assert health.counts[cause] == 1 + sum(mixed.refused.values())
    assert words in health.warnings[0]
    assert {target: (round(fix.x_m), round(fix.y_m)) for target, fix in site.newest().items()} == {"cart": (10, 10)}


@on_virtual_time
async def test_the_first_readings_wait_for_an_estimator_that_starts_later():
    async with shop() as site:
        await site.network.stop("estimator")
        await site.advance(0.1)
        await site.post(ranges(10, 10), 1)
        await site.network.restart("estimator")
        await site.advance(1)
    assert list(site.newest()) == ["cart"]


@on_virtual_time
async def test_it_takes_the_spellings_of_small_devices():
    row = {"target": 17, "node": "a1", "kind": "RANGE_M", "value": "4.2", "time": None, "rssi": -70}
    async with shop() as site:
        await site.post(b"\xef\xbb\xbf " + json.dumps([row]).encode() + b"\r\n", 1)
    assert [(one.target, one.kind, one.value) for one in site.heard.all(ReadingMessage)] == [("17", "range_m", 4.2)]


values = st.one_of(st.floats(), st.integers(), st.text(max_size=3), st.none(), st.floats(-50, 50))
entries = st.fixed_dictionaries(
    {"target": st.text(max_size=2), "node": st.sampled_from(list(RING_M)), "value": values},
    optional={"time": st.floats(EPOCH_S - 700, EPOCH_S + 9)},
)


@settings(max_examples=25)
@given(st.lists(entries, max_size=12), st.sampled_from(["range_m", "beat_hz", "radial_mps"]))
def test_no_value_or_name_ends_a_node(rows, kind):
    async def main():
        async with shop(anchor=ANCHORS[:4]) as site:
            return await site.post([row | {"kind": kind} for row in rows], 0.3)

    result = run_on_virtual_time(main())
    assert result.accepted + sum(result.refused.values()) == len(rows)


@on_virtual_time
async def test_a_flood_of_one_target_leaves_room_for_the_others():
    async with shop({"max_readings_per_s": 16}) as site:
        flood = await site.post([row for n in range(20) for row in ranges(10, 10 + n / 100, target="flood")])
        other = await site.post(ranges(20, 20), 1)
        later = await site.post(ranges(11, 10, target="flood"), 1)
    assert (flood.accepted, flood.refused, other.accepted, later.accepted) == (40, {"over_limit": 120}, 8, 8)
    assert "inlet.max_readings_per_s" in flood.causes[0]


@on_virtual_time
async def test_an_estimator_that_falls_behind_keeps_the_newest_rounds_and_says_so():
    rows = [ranges(10, 10, time=EPOCH_S - n / 10)[n % 8] for n in range(300)]
    async with shop() as site:
        await site.post(rows, 2)
    times_s, health = [fix.time_s for fix in site.heard.all(Fix)], site.health("estimator")
    assert (len(times_s), times_s[-1], health.counts["overflowed"]) == (256, pytest.approx(0, abs=1e-3), 44)
    assert any("cannot keep up" in words for health in site.heard.all(Health) for words in health.warnings)


@on_virtual_time
async def test_a_new_target_gets_a_place_only_from_one_that_has_long_been_silent():
    async with shop({"max_targets": 2, "targets": ["t?"]}) as site:
        results = [await site.post(ranges(10, 10, target=name), 1) for name in ("t1", "t2", "t3", "passer-by")]
        assert [result.refused for result in results] == [{}, {}, {"over_limit": 8}, {}]
        await site.advance(60)
        for name in ("t1", "t3"):
            await site.post(ranges(30, 20, target=name), 1)
        assert site.network.actors["estimator"]._session._tracker._targets.keys() == {"t1", "t3"}
    site_state = SiteState(scenery_of(Run(site_with({"max_targets": 2}), None, mode=Mode.LOCAL)))
    for fix in site.heard.all(Fix):
        site_state.hear(fix, fix.time_s)
    assert [(row["target"], round(row["x"])) for row in site_state.targets(now_s())] == [("t1", 30), ("t3", 30)]
    assert [row["stale"] for row in site_state.targets(now_s() + 100)] == [True, True]


@pytest.mark.slow
@on_virtual_time
async def test_anchors_with_no_position_survey_themselves_from_the_inlets_ranges():
    anchors = [{"id": node, "height_m": place[2], "receiver": "none"} for node, place in RING_M.items()][::2]
    async with shop(anchor=anchors) as site:
        for step in range(100):
            await site.post(ranges(25 + 20 * math.cos(step / 9), 15 + 10 * math.sin(step / 5))[::2], 0.2)
    places = {placed.node: placed.place for placed in site.heard.all(Placed)}
    one, other = (anchor["id"] for anchor in anchors[:2])
    assert math.dist(places[one][:2], places[other][:2]) == pytest.approx(
        math.dist(RING_M[one], RING_M[other]), abs=0.2
    )


@on_virtual_time
async def test_in_a_fleet_it_may_write_what_it_does_and_no_fix_or_order():
    async with shop() as site:
        await site.post(ranges(10, 10), 1)
    may_write = rights_of(site_with(), Member("inlet", "inlet")).may_write()
    messages = [
        site.heard.all(ReadingMessage)[0],
        site.heard.all(UploadResult)[0],
        fix_at(1, 2, 3),
        Order("rover", "1", 0, ()),
    ]
    assert [bool(may_write.match(topic_of("shop", one).encode())) for one in messages] == [True, True, False, False]


@on_virtual_time
async def test_a_robots_readings_are_refused():
    robot = {"id": "cart", "start": [5, 5]}
    async with shop(robot=[robot]) as site:
        assert "is a robot" in (await site.post(ranges(10, 10))).causes[0]
    assert site.heard.all(ReadingMessage) == []


def test_a_site_with_an_inlet_needs_three_anchors_and_a_usable_broker():
    assert shortfalls(site_with(anchor=ANCHORS[:3])) == []
    assert "3 or more" in shortfalls(site_with(anchor=ANCHORS[:2]))[0]
    for inlet, words in [({"broker": "zmq://hub:1"}, "inlet.broker must"), ({"format": "espresense"}, "add broker")]:
        with pytest.raises(InputError, match=words):
            site_with(inlet)


@pytest.mark.slow
@on_virtual_time
async def test_a_stuck_node_shows_in_health_until_a_minute_after_it_recovers():
    draws = random.Random(0)
    async with shop() as site:
        for step in range(180):
            rows = [row | {"value": row["value"] + draws.gauss(0, 0.05)} for row in ranges(*LAP(step / 2))]
            rows[2] |= {"value": 30.0} if 20 <= step < 50 else {}
            await site.post(rows, 0.5)
            if step == 60:
                assert [words[:12] for words in site.health("estimator").warnings] == ["a2 got stuck"]
        assert site.health("estimator").warnings == ()


@on_virtual_time
async def test_a_clock_that_is_set_back_shows_in_health():
    async with shop() as site:
        for step in range(60):
            await site.post(ranges(*LAP(step / 2), time=EPOCH_S + now_s() - 300 * (step >= 40)), 0.5)
        assert ["a clock that was set back" in words for words in site.health("estimator").warnings] == [True]


async def post_walk(site, readings):
    for _, own in itertools.groupby(readings, lambda one: one.time_s):
        await site.post([one._asdict() for one in own], then_s=0.5)
    fix = site.newest()["cart"]
    return math.dist((fix.x_m, fix.y_m), LAP(readings[-1].time_s))


@pytest.mark.parametrize(("kind", "within_m"), [("bistatic_mps", 1.0), ("bearing_rad", 0.3), ("rssi_dbm", 3.0)])
@on_virtual_time
async def test_bistatic_rates_bearings_and_strengths_are_tracked(kind, within_m):
    async with shop() as site:
        assert await post_walk(site, sensed(kind)) < within_m
        published = {(one.node, one.value, one.reference or "") for one in site.heard.all(ReadingMessage)}
    assert published == {(one.node, one.value, one.reference) for one in sensed(kind)}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"kind": "bistatic_mps"}, "needs the transmitting node"),
        ({"kind": "bearing_rad", "value": 135}, "send radians"),
        ({"kind": "range_m"}, "use one of bistatic_mps, bearing_rad"),
    ],
)
@on_virtual_time
async def test_a_reading_that_does_not_fit_its_kind_or_the_inlets_is_refused(changes, words):
    async with shop({"kinds": ["bistatic_mps", "bearing_rad"]}) as site:
        result = await site.post(GOOD | changes)
    assert (result.refused, words in result.causes[0]) == ({"malformed": 1}, True)


@on_virtual_time
async def test_the_estimator_counts_readings_with_a_bad_reference():
    async with shop() as site:
        for reference in ({}, {"reference": "attic"}, {"reference": "a0"}):
            site.heard.publish(ReadingMessage("a0", "cart", "bistatic_mps", 1, 1, 0.1, 1, external=True, **reference))
        await site.advance(2)
        counts = site.health("estimator").counts
    assert (counts["malformed"], counts["unknown_node"]) == (1, 1)


def test_bearings_need_two_anchors_and_ranges_three():
    bearings = {"kinds": ["bearing_rad"]}
    assert shortfalls(site_with(bearings, anchor=ANCHORS[:2])) == []
    assert "bearing_rad needs 2 or more; add 1" in shortfalls(site_with(bearings, anchor=ANCHORS[:1]))[0]
    assert 'set inlet.kinds = ["bearing_rad"]' in shortfalls(site_with(anchor=ANCHORS[:2]))[0]
    assert "need 3" in shortfalls(site_with({"kinds": ["rssi_dbm"]}, anchor=ANCHORS[:2]))[0]


@on_virtual_time
async def test_two_anchors_track_by_bearings():
    nodes_m = {node: RING_M[node] for node in ("a4", "a6")}
    async with shop({"kinds": ["bearing_rad"]}, anchor=[ANCHORS[4], ANCHORS[6]]) as site:
        assert await post_walk(site, sensed("bearing_rad", nodes_m=nodes_m)) < 0.5


@pytest.mark.parametrize(
    ("inlet", "words"),
    [
        ({"kinds": ["bearing"]}, "no kind 'bearing'"),
        ({"format": "espresense", "kinds": ["bearing_rad"]}, "either range_m or rssi_dbm"),
        ({"format": "espresense", "kinds": ["range_m", "rssi_dbm"]}, "list one"),
    ],
)
def test_kinds_that_an_inlet_cannot_take_are_refused(inlet, words):
    with pytest.raises(InputError, match=words):
        site_with(inlet | {"broker": "mqtt://127.0.0.1:1883"})
