"""Among echoes a robot knows how poor its fixes are, and stays inside its area."""

import numpy as np
import pytest

from dopplernet.analysis.outcome import Outcome
from dopplernet.broker.messages import Progress
from dopplernet.experiments.bench import bench_indoors
from tests.support import on_virtual_time

LOW_M, HIGH_M = (15, 8), (35, 22)


async def drive(running, seed, room, span_s, **robot):
    """The least true distance to an edge, the worst error in sigmas, and the reports."""
    site = {"name": "robot", "carrier_hz": 434.4e6, "area": [list(LOW_M), list(HIGH_M)]}
    robot = {"id": "rover", "waypoints": [[24, 8], [15, 8], [15, 20]]} | robot
    async with running("robot", seed, site=site, robot=[robot], estimator=[], emulation={"room": room}) as (net, heard):
        await net.advance(span_s)
    outcome = Outcome(heard.messages)
    path_m = outcome.paths()["rover"][:, 1:3]
    sigmas = np.divide(outcome.errors_m()["rover"], [receipt.fix.sigma_m for receipt in outcome.receipts])
    return min((path_m - LOW_M).min(), (HIGH_M - path_m).min()), sigmas.max(), heard.all(Progress)


@on_virtual_time
async def test_in_steel_its_sigma_grows_with_its_error_and_it_stays_inside(running):
    clearance_m, sigmas, _ = await drive(running, 5, "steel", 30, start=[18.9, 17.4], heading_deg=180, height_m=1)
    assert (clearance_m > 0.2, sigmas < 3) == (True, True)


@on_virtual_time
async def test_in_steel_it_stops_when_its_fixes_are_poor(running):
    _, _, reports = await drive(running, 3, "steel", 20, start=[17.7, 15.4], heading_deg=0, height_m=1)
    assert any("too uncertain" in report.reason for report in reports)


@on_virtual_time
async def test_it_does_not_creep_to_the_edge_while_echoes_hide_its_motion(running):
    clearance_m, _, reports = await drive(running, 13, "steel", 17, start=[17.8, 16.9], heading_deg=180, height_m=1)
    assert clearance_m > 1
    assert (reports[-1].state, "echoes" in reports[-1].reason) == ("halted", True)


@pytest.mark.slow
def test_in_steel_a_search_gives_no_fix_of_its_image_in_a_wall(monkeypatch):
    monkeypatch.setattr(bench_indoors, "ROBOT_SEEDS", 2)
    monkeypatch.setattr(bench_indoors, "ROBOT_S", 40)
    assert bench_indoors.robot_row(bench_indoors.LOST, "steel")["RMS error, sigma m"] == "No fix"


@pytest.mark.parametrize("height_m", [0, 1])
@on_virtual_time
async def test_in_concrete_it_arrives(running, height_m):
    robot = {"start": [18, 11], "waypoints": [[27, 15]], "height_m": height_m}
    clearance_m, sigmas, reports = await drive(running, 0, "concrete", 18, **robot)
    assert (clearance_m > 1, sigmas < 3, reports[-1].state) == (True, True, "arrived")
