"""The distributed survey, on virtual time."""

import asyncio
import math
from collections import defaultdict

import numpy as np
import pytest

from dopplernet.analysis.outcome import Outcome
from dopplernet.broker.messages import Fix, Health, Placed, RememberedPlace, Sighting, SurveyNote
from dopplernet.broker.transport.bus import Bus, Impairment
from dopplernet.deploy.local.distributed_survey import SurveyNetwork, survey_distributed
from dopplernet.deploy.site.loading import load_site
from dopplernet.estimator.survey.distributed.notes import REFRESH
from dopplernet.estimator.survey.distributed.stitch import Stitcher
from dopplernet.estimator.survey.distributed.survey_map import SITE_FRAME
from dopplernet.estimator.survey.frame import Tape
from dopplernet.experiments.scenes.survey import FLOORS, REACH_M, block, scatter
from tests.support import on_virtual_time


def small_field():
    return scatter(block(6, 4), np.random.default_rng(0))


@pytest.fixture
def deliveries(monkeypatch):
    """Every envelope that a bus takes in, by its node."""
    heard, enqueue = defaultdict(list), Bus._enqueue

    def note(bus, envelope):
        heard[bus.node].append(envelope)
        enqueue(bus, envelope)

    monkeypatch.setattr(Bus, "_enqueue", note)
    return heard


@pytest.mark.slow
def test_an_actor_hears_only_from_its_neighbours_and_of_its_own_events(deliveries):
    field = scatter(FLOORS["corridor"], np.random.default_rng(1))
    found, _ = survey_distributed(field.readings, field.unsurveyed(), {})
    assert not found.unplaced
    assert field.errors_m(found.placed).mean() < 0.1
    events = {node: {r.time_s for r in field.readings if r.node == node} for node in field.true_m}
    for node, own_events in events.items():
        assert {type(envelope.body) for envelope in deliveries[node]} == {Sighting, SurveyNote}
        neighbours = {envelope.sender for envelope in deliveries[node] if isinstance(envelope.body, SurveyNote)}
        assert all(events[other] & own_events for other in neighbours)
        assert max(math.dist(field.true_m[node], field.true_m[other]) for other in neighbours) < 2 * REACH_M
        sightings = [envelope.body for envelope in deliveries[node] if isinstance(envelope.body, Sighting)]
        assert {time_s for sighting in sightings for time_s, _, _ in sighting.ranges} == own_events


@pytest.mark.slow
def test_it_survives_lost_late_and_repeated_messages(monkeypatch):
    enqueue = Bus._enqueue
    monkeypatch.setattr(Bus, "_enqueue", lambda bus, envelope: [enqueue(bus, envelope) for _ in range(2)])
    field = small_field()
    found, _ = survey_distributed(field.readings, field.unsurveyed(), {}, impairment=Impairment(0.3, 0.2, 1.5))
    assert not found.unplaced
    assert field.errors_m(found.placed).mean() < 0.04


@pytest.mark.slow
@on_virtual_time
async def test_the_map_stands_still_and_restarted_anchors_get_their_places_back():
    field = small_field()
    network = SurveyNetwork(field.unsurveyed(), {})
    await network.start()
    await network.play(field.readings)
    await network.converge()
    before = {node: actor.stitcher.position for node, actor in network.actors.items()}
    for node in {network.actors["s0"].stitcher.label.founder, "s9"}:
        await network.restart(node)
    await asyncio.sleep(120)
    moves_m = [math.dist(actor.stitcher.position[:2], before[node][:2]) for node, actor in network.actors.items()]
    assert max(moves_m) < 0.02


@pytest.mark.slow
def test_surveyed_nodes_and_a_tape_reach_every_actor():
    field = small_field()
    readings = [reading._replace(value=1.07 * reading.value) for reading in field.readings]
    given_m = {node: (*field.true_m[node], 0.0) for node in ("s0", "s5", "s20")}
    tape = Tape("s1", "s23", math.dist(field.true_m["s1"], field.true_m["s23"]))
    found, _ = survey_distributed(readings, field.unsurveyed() | given_m, {}, [tape])
    assert (found.unplaced, found.warnings) == ({}, [])
    assert np.mean([math.dist(place[:2], field.true_m[node]) for node, place in found.placed.items()]) < 0.04


@pytest.mark.slow
@on_virtual_time
async def test_the_doppler_tracker_takes_up_the_map_without_a_restart(running):
    anchors = [{"id": a.id, "height_m": 2, "true_position": a.true_position} for a in load_site("survey").anchor]
    for anchor in anchors[::3]:
        anchor["position"] = anchor["true_position"]
    async with running("survey", anchor=anchors) as (network, heard):
        await network.advance(45)
    newest = {placed.node: placed for placed in heard.all(Placed)}
    assert {placed.frame for placed in newest.values()} == {SITE_FRAME}
    assert max(math.dist(newest[a["id"]].place[:2], a["true_position"]) for a in anchors) < 0.15
    assert [fix.status for fix in heard.all(Fix) if fix.target == "cart"][-1] == "ok"
    assert np.mean(Outcome(heard.messages).errors_m()["cart"][-10:]) < 1


@pytest.mark.slow
@pytest.mark.parametrize("given", ["a tape", "two positions"])
def test_references_on_one_line_do_not_let_each_node_choose_its_own_mirror_image(given):
    field = scatter(block(4, 3), np.random.default_rng(0))
    nodes_m, tapes = field.unsurveyed(), [Tape("s0", "s11", math.dist(field.true_m["s0"], field.true_m["s11"]))]
    if given == "two positions":
        nodes_m, tapes = nodes_m | {node: (*field.true_m[node], 0.0) for node in ("s0", "s11")}, []
    for seed in range(4):
        found, _ = survey_distributed(field.readings, nodes_m, {"tag": 0.0}, tapes, Impairment(loss=0.2, seed=seed))
        assert field.errors_m(found.placed).mean() < 0.03


@pytest.mark.slow
@on_virtual_time
async def test_the_readings_are_not_blamed_for_a_first_map_that_is_off(running):
    async with running("survey") as (network, heard):
        await network.advance(15)
    assert heard.all(Fix)
    reports = [health for health in heard.all(Health) if (health.role, health.state) == ("estimator", "up")]
    assert len(reports) > 10
    assert {words for health in reports for words in health.warnings} == set()


@pytest.mark.slow
@on_virtual_time
async def test_a_settled_map_costs_only_refreshes_and_no_work(monkeypatch):
    field = small_field()
    network = SurveyNetwork(field.unsurveyed(), {})
    await network.start()
    await network.play(field.readings)
    await asyncio.sleep(60)
    monkeypatch.delattr(Stitcher, "_think")
    traffic = await network.converge()
    assert traffic.messages == pytest.approx(traffic.neighbours / REFRESH, rel=0.1)


@pytest.mark.slow
@on_virtual_time
async def test_an_anchors_offset_reaches_the_map_and_the_stored_one_serves_until_then():
    field = small_field()
    network = SurveyNetwork(field.unsurveyed(), {})
    await network.start()
    actor = network.actors["s0"]
    actor._hear_remembered(RememberedPlace("s0", (1.0, 2.0, 0.01), "old", range_offset_m=0.3))
    assert actor._placed().range_offset_m == 0.3
    await network.restart("s0")
    await network.play(field.readings)
    await network.converge()
    network.actors["s9"].maker.offset_m = 0.2
    await asyncio.sleep(1)
    assert network.survey().offsets_m["s9"] == 0.2
