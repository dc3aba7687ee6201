"""Many tags, through the real actors on virtual time."""

from collections import Counter

import numpy as np
import pytest

from dopplernet.analysis.outcome import Outcome
from dopplernet.analysis.scores import summarise
from dopplernet.broker.messages import Grant, ReadingMessage, Receipt
from tests.support import on_virtual_time, site_like


async def summary_of(running, name, span_s, **sections):
    async with running(name, **sections) as (network, heard):
        await network.advance(span_s)
    return summarise(Outcome(heard.messages), site_like(name, **sections), span_s)


@pytest.mark.slow
@on_virtual_time
async def test_sixty_four_tags_are_tracked_in_one_cell(running):
    summary = await summary_of(running, "crowd", 20)
    assert summary["error_m"]["mean"] < 1.3
    assert summary["longest_gap_s"] < 4
    assert min(scores["fixes"] for scores in summary["targets"].values()) >= 8
    assert summary["collisions"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["round-robin", "priority", "frequency", "reuse", "shared", "auto"])
@on_virtual_time
async def test_no_scheduled_policy_collides_with_drift_and_loss(running, policy):
    sections = {"schedule": {"policy": policy}, "emulation": {"loss": 0.1, "radio_range_m": 45}}
    crowd = [{"id": f"at{x}-", "count": 3, "area": [[x, 3], [x + 20, 37]]} for x in (3, 70, 137)]
    summary = await summary_of(running, "warehouse", 10, crowd=crowd, **sections)
    assert summary["collisions"] == 0
    assert summary["fixes"] > {"round-robin": 12, "priority": 12, "auto": 90}.get(policy, 24)
    assert policy != "round-robin" or sum(summary["radio_on_s"].get(f"a{n}a", 0) for n in range(1, 10)) < 0.5 * 9 * 10


@on_virtual_time
async def test_random_access_collides(running):
    summary = await summary_of(running, "crowd", 20, crowd=[{"count": 5}], schedule={"policy": "random-access"})
    assert summary["collisions"] > 0
    assert 8 < summary["statuses"]["ok"] < 30


@pytest.mark.slow
@on_virtual_time
async def test_sixteen_tags_share_a_slot_in_raw_samples(running):
    async with running("crowd", crowd=[{"count": 16}], emulation={"depth": "samples"}) as (network, heard):
        await network.advance(4)
    assert max(len(grant.tags) for grant in heard.all(Grant) if not grant.calibrating) == 16
    assert (
        np.mean([reading.value is not None for reading in heard.all(ReadingMessage) if not reading.calibrating]) > 0.95
    )
    errors_m = Outcome(heard.messages).errors_m()
    assert len(errors_m) == 16
    assert np.mean([errors[-1] for errors in errors_m.values()]) < 0.5


@on_virtual_time
async def test_rssi_receivers_get_one_tag_at_a_time(running):
    anchors = [{"id": node.id, "position": node.position, "receiver": "rssi"} for node in site_like("crowd").anchor]
    async with running("crowd", anchor=anchors, crowd=[{"count": 3}]) as (network, heard):
        await network.advance(12)
    assert {len(grant.tags) for grant in heard.all(Grant)} == {1}
    assert len({receipt.target for receipt in heard.all(Receipt)}) == 3


@on_virtual_time
async def test_tags_leave_and_join_while_it_runs(running):
    async with running("crowd", crowd=[{"count": 20}]) as (network, heard):
        await network.stop("tag1")
        await network.advance(5)
        await network.stop("tag2")
        await network.restart("tag1")
        await network.advance(8)
    late = Counter(tag.node for grant in set(heard.all(Grant)) if grant.start_s > 8 for tag in grant.tags)
    assert (late["tag2"], len(late)) == (0, 19)
    assert min(late.values()) >= 6  # every other slot


@on_virtual_time
async def test_the_regions_duty_limit_is_kept(running):
    mast = {"id": "mast", "position": [25, 12, 2], "power_dbm": 10}
    summary = await summary_of(running, "walk", 60, site={"name": "walk", "region": "EU"}, assistant=[mast])
    assert 4.5 < summary["radio_on_s"]["mast"] <= 6


@on_virtual_time
async def test_radars_sleep_while_nothing_moves_and_wake_when_it_does(running):
    target = {
        "id": "person",
        "route": [[3, 2], [3.1, 2], [7, 8]],
        "speed_mps": 0.5,
        "pause_s": [60, 0, 0],
        "height_m": 1,
    }
    async with running("radar", target=target) as (network, heard):
        await network.advance(72)
    assert len([one for one in heard.all(ReadingMessage) if one.node == "r1" and one.time_s < 60]) < 0.45 * 120
    assert 60 < heard.all(Receipt)[0].fix.time_s < 64
