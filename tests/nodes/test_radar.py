"""Radar sites, on virtual time."""

import itertools

import numpy as np

from dopplernet.analysis.outcome import Outcome
from dopplernet.broker.messages import Fix, ReadingMessage
from tests.support import on_virtual_time

YARD = [{"id": f"r{n}", "position": place} for n, place in enumerate([[0, 0], [10, 0], [10, 10], [0, 10]])]


@on_virtual_time
async def test_a_track_starts_by_itself_ends_when_the_target_stops_and_starts_again(running):
    person = {"id": "person", "route": [[2, 7.5], [3, 2], [8, 3.5]], "speed_mps": 0.5, "pause_s": [0, 20, 0]}
    async with running("radar", target=person) as (network, heard):
        await network.advance(60)
    fixes = heard.all(Fix)
    phases = [status for status, _ in itertools.groupby(fix.status for fix in fixes if fix.status in ("ok", "ended"))]
    assert phases == ["ok", "ended", "ok"]
    assert not [fix for fix in fixes if 26 < fix.time_s < 41]
    errors_m = Outcome(heard.messages).errors_m()["person"]
    assert all(error_m < 3 * fix.sigma_m for error_m, fix in zip(errors_m, fixes, strict=True))
    assert errors_m[-1] < 0.6


@on_virtual_time
async def test_noise_alone_starts_no_track(running):
    async with running("radar", target=None, emulation={"radar_false_alarms": 0.2}) as (network, heard):
        await network.advance(200)
    assert sum(reading.value is not None for reading in heard.all(ReadingMessage)) > 200
    assert heard.all(Fix) == []


@on_virtual_time
async def test_a_radar_that_faces_away_is_named(running):
    async with running("radar", radar=[*YARD, {"id": "odd", "position": [5, -1], "heading_deg": -90}]) as (
        network,
        heard,
    ):
        await network.advance(70)
    assert [words[:30] for words in Outcome(heard.messages).warnings()] == ["odd is alive but hears nothing"]


@on_virtual_time
async def test_radars_add_to_the_beats_of_a_sites_only_tag(running):
    radars = [
        {"id": f"r{n}", "position": [x, 0], "heading_deg": 90, "beam_deg": 170, "range_m": 40}
        for n, x in enumerate([10, 40])
    ]
    async with running(radar=radars) as (network, heard):
        await network.advance(25)
    assert {fix.readings_used for fix in heard.all(Fix)} >= {2, 8}
    assert all(a.time_s < b.time_s for a, b in itertools.pairwise(heard.all(Fix)))
    assert np.mean(Outcome(heard.messages).errors_m()["walker"]) < 0.5
