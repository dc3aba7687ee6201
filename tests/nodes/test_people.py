"""Sites whose radars follow several people, on virtual time."""

import pytest

from dopplernet.analysis.outcome import Outcome
from dopplernet.analysis.scores import summarise
from dopplernet.broker.messages import Fix, ReadingMessage
from dopplernet.deploy.site.checks import shortfalls
from dopplernet.deploy.wiring.run import Run
from dopplernet.deploy.wiring.scenery import scenery_of
from dopplernet.estimator.tracking.people.names import PEOPLE
from dopplernet.formats.text import InputError
from dopplernet.nodes.estimator import owner_of
from dopplernet.nodes.gateway.site_state import SiteState
from tests.support import on_virtual_time, site_like

WALKER = {"id": "walker", "route": [[2, 9], [3, 2], [10, 3.5]], "speed_mps": 0.9, "height_m": 1.0}


@pytest.mark.slow
@on_virtual_time
async def test_the_bundled_site_follows_three_and_holds_the_one_who_stops(running):
    async with running("people") as (network, heard):
        await network.advance(22)
    summary = summarise(Outcome(heard.messages), site_like("people"), 22)
    assert list(summary["targets"]) == ["person-1", "person-2", "person-3"]
    assert summary["people"]["ospa_m"] < 0.4
    assert (summary["people"]["changes_of_name"], summary["people"]["ok_fixes_of_nobody"]) == (0, 0)
    assert summary["statuses"]["resting"] > 10
    assert summary["warnings"] == []
    assert max(len(reading.speeds_mps) for reading in heard.all(ReadingMessage)) >= 3


@on_virtual_time
async def test_one_whose_track_ends_leaves_the_zone(running):
    zone = {"id": "door", "corners": [[1, 0], [5, 4]]}
    async with running("people", target=[WALKER | {"pause_s": 60}]) as (network, heard):
        await network.advance(22)
    assert heard.all(Fix)[-1].status == "ended"
    state = SiteState(scenery_of(Run(site_like("people", zone=[zone]), None, 0)))
    crossings = [crossing for fix in heard.all(Fix) for crossing in state.hear(fix, fix.time_s)]
    assert [(one.target, one.event) for one in crossings] == [("person-1", "enter"), ("person-1", "leave")]


@on_virtual_time
async def test_the_tracks_of_an_estimator_that_died_are_ended_by_its_peer(running):
    async with running("people", target=[WALKER], estimator=[{"id": "e1"}, {"id": "e2"}]) as (network, heard):
        await network.advance(3)
        await network.stop(owner_of(PEOPLE, ["e1", "e2"]))
        await network.advance(6)
    assert {fix.target: fix.status for fix in heard.all(Fix)} == {"person-1": "ended", "person-2": "ok"}
    assert [fix.status for fix in heard.all(Fix)].count("ended") == 1


@pytest.mark.usefixtures("host_clock")
@on_virtual_time
async def test_the_tracks_from_before_a_restart_are_ended_from_the_store(running, tmp_path):
    sections = {"target": [WALKER], "estimator": [{"id": "e1"}], "store": {"database": str(tmp_path / "store")}}
    async with running("people", **sections) as (network, heard):
        await network.advance(4)
        await network.restart("e1")
        await network.advance(5)
    assert {fix.target: fix.status for fix in heard.all(Fix)} == {"person-1": "ended", "person-2": "ok"}
    assert [fix.status for fix in heard.all(Fix)].count("ended") == 1


@on_virtual_time
async def test_a_tagged_person_is_one_track_under_the_tags_name(running):
    places = [[0, 0], [25, -3], [50, 0], [53, 15], [50, 30], [25, 33], [0, 30], [-3, 15]]
    radars = [{"id": f"r{n}", "position": [*at, 1], "beam_deg": 180, "range_m": 70} for n, at in enumerate(places)]
    visitor = {"id": "visitor", "route": [[40, 22], [12, 18]], "speed_mps": 1.0, "height_m": 1.0}
    async with running(radar=radars, target=visitor, tracking={"people": True}) as (network, heard):
        await network.advance(20)
    errors_m = Outcome(heard.messages).errors_m()
    (person,) = {fix.target for fix in heard.all(Fix) if fix.time_s > 6} - {"walker"}
    assert [fix.vx_mps for fix in heard.all(Fix) if fix.target == person][-1] == pytest.approx(-1, abs=0.3)
    assert errors_m["walker"][-1] < 1


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"radar": [{"id": f"r{n}", "position": [n, n * n]} for n in range(3)]}, "people need 4 or more"),
        ({"tag": [WALKER | {"id": "badge"}]}, "radars cannot tell who carries one"),
        ({"estimator": [{"id": "person-2"}]}, "is kept for the people"),
        ({"target": [WALKER, WALKER]}, "is a duplicate"),
        ({"target": [WALKER, WALKER | {"id": "other", "sped_mps": 1}]}, "speed_mps"),
    ],
)
def test_a_site_that_cannot_follow_people_says_why(sections, words):
    try:
        said = "; ".join(shortfalls(site_like("people", **sections)))
    except InputError as error:
        said = str(error)
    assert words in said
