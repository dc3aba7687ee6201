"""The real actors of a whole site, on virtual time."""

import itertools
from collections import Counter

import numpy as np
import pytest

from dopplernet.analysis.outcome import Outcome
from dopplernet.broker.messages import Fix, Grant, Health, ReadingMessage, Receipt, Request
from tests.support import on_virtual_time


def mean_errors_m(heard):
    return {target: np.mean(errors) for target, errors in Outcome(heard.messages).errors_m().items()}


def longest_gap_s(heard, until_s):
    return np.diff([0, *(receipt.fix.time_s for receipt in heard.all(Receipt)), until_s]).max()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seed"), [("walk", 0), ("walk", 1), ("star", 2)])
@on_virtual_time
async def test_the_tag_gets_good_fixes_with_its_beat_in_the_band(running, name, seed):
    async with running(name, seed) as (network, heard):
        await network.advance(60)
    assert len(heard.all(Receipt)) >= 2 * 60
    assert max(mean_errors_m(heard).values()) < 1.0
    assert all(300 < reading.value < 400 for reading in Outcome(heard.messages).readings)
    assert not 300 < heard.all(ReadingMessage)[0].value < 400


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@on_virtual_time
async def test_windows_agree_through_wrong_clocks_and_random_delay(running, seed):
    async with running(seed=seed, emulation={"jitter_s": 0.01}) as (network, heard):
        await network.advance(40)
    assert max(abs(health.clock_offset_s) for health in heard.all(Health)) > 2
    spreads_s = Outcome(heard.messages).window_spreads_s()
    assert len(spreads_s) > 80
    assert 0 < max(spreads_s) < 0.003


@pytest.mark.slow
@pytest.mark.parametrize("emulation", [{"loss": 0.2}, {"delay_s": 0.2, "jitter_s": 0.02}])
@on_virtual_time
async def test_a_poor_network_still_tracks(running, emulation):
    async with running(emulation=emulation) as (network, heard):
        await network.advance(60)
    assert len(heard.all(Receipt)) > 90
    assert mean_errors_m(heard)["walker"] < 1.3


@on_virtual_time
async def test_a_tag_at_rest_stops_asking_and_wakes_when_it_moves(running):
    tag = {"id": "cart", "route": [[10, 10], [20, 10]], "speed_mps": 1.0, "pause_s": 100}
    async with running(tag=[tag]) as (network, heard):
        await network.advance(16)
        before = len(heard.all(Request)), len(heard.all(Grant))
        await network.advance(93)
        assert (len(heard.all(Request)), len(heard.all(Grant))) == before
        await network.advance(9)
    assert len([receipt for receipt in heard.all(Receipt) if receipt.fix.time_s > 110]) > 14
    assert max(Outcome(heard.messages).errors_m()["cart"]) < 1.5


@on_virtual_time
async def test_tags_take_turns_and_estimators_share_and_take_over(running):
    tags = [{"id": f"t{n}", "route": [[5, 5 + 6 * n], [45, 5 + 6 * n]], "speed_mps": 0.8} for n in range(4)]
    async with running(tag=tags, schedule={"policy": "round-robin"}, estimator=[{"id": "e1"}, {"id": "e2"}]) as (
        network,
        heard,
    ):
        await network.advance(20)
        assert all(len(network.actors[name]._session._newest) in (1, 2, 3) for name in ("e1", "e2"))
        await network.stop("e1")
        await network.advance(20)
    fixes = Counter(fix.target for fix in heard.all(Fix))
    assert 20 <= min(fixes.values()) >= max(fixes.values()) - 2
    assert len({(fix.target, fix.time_s) for fix in heard.all(Fix)}) == fixes.total()
    assert Outcome(heard.messages).collisions == 0
    assert max(mean_errors_m(heard).values()) < 2


@pytest.mark.slow
@pytest.mark.parametrize("node", ["scheduler", "estimator", "a1", "mast", "walker", "world", "recorder"])
@on_virtual_time
async def test_tracking_carries_on_when_any_node_restarts(running, node):
    async with running(recorded=True) as (network, heard):
        await network.advance(10.1)
        await network.restart(node)
        await network.advance(15)
    assert longest_gap_s(heard, 25) < 3
    assert mean_errors_m(heard)["walker"] < 1.3
    assert all(a.end_s < b.start_s for a, b in itertools.pairwise(Outcome(heard.messages).grants))


@on_virtual_time
async def test_absurd_readings_stop_no_actor(running):
    async with running() as (network, heard):
        await network.advance(5)
        for node, time_s in [("a1", 1e9), ("a1", -1e9), ("stranger", 4.8), ("a1", 4.79)]:
            heard.publish(ReadingMessage(node, "walker", "beat_hz", 1e12, time_s, 0.4, 1))
        await network.advance(10)
    assert longest_gap_s(heard, 15) < 2


@on_virtual_time
async def test_the_health_reports_name_the_anchors_that_are_missed(running):
    async with running() as (network, heard):
        await network.advance(3)
        for node in ("a1", "a2", "a3", "a4"):
            await network.stop(node)
        await network.advance(10)
    assert any(
        "too few receivers" in words and "a1, a2, a3, a4" in words for words in Outcome(heard.messages).warnings()
    )


@on_virtual_time
async def test_the_nearest_assistant_that_is_heard_takes_over(running):
    anchors = [{"id": f"a{x}-{y}", "position": [x, y]} for x in range(0, 161, 32) for y in (0, 40)]
    assistants = [
        {"id": "far", "position": [900, 0]},
        {"id": "west", "position": [30, 20]},
        {"id": "east", "position": [130, 20]},
    ]
    tag = {"id": "cart", "route": [[10, 10], [150, 30]], "speed_mps": 2.5}
    async with running(anchor=anchors, assistant=assistants, tag=[tag]) as (network, heard):
        await network.advance(55)
    assert [name for name, _ in itertools.groupby(grant.assistant.node for grant in heard.all(Grant))] == [
        "west",
        "east",
    ]
    assert mean_errors_m(heard)["cart"] < 1
    assert Outcome(heard.messages).warnings() == []


@on_virtual_time
async def test_a_tag_that_fell_asleep_while_moving_does_not_vouch_for_its_old_place(running):
    async with running() as (network, heard):
        await network.advance(5)
        await network.stop("world")
        await network.advance(6)
        await network.restart("world")
        await network.advance(10)
    fixes, errors_m = heard.all(Fix), Outcome(heard.messages).errors_m()["walker"]
    assert all(error < 4 * fix.sigma_m for fix, error in zip(fixes, errors_m, strict=True) if fix.time_s > 11)
    assert errors_m[-1] < 1.5


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"assistant": [{"id": "m", "position": [900, 0]}]}, "no anchor hears walker"),
        ({"emulation": {"delay_s": 1.1}}, "round trip"),
    ],
)
@on_virtual_time
async def test_a_site_that_gives_no_fixes_says_why(running, sections, words):
    async with running(**sections) as (network, heard):
        await network.advance(15)
    assert heard.all(Fix) == []
    assert any(words in warning for warning in Outcome(heard.messages).warnings())
