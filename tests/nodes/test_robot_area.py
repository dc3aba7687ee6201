"""No manoeuvre takes a robot's true position out of the site's area."""

import math

import pytest

from dopplernet.broker.messages import Order, Progress, Truth
from tests.support import now_s, on_virtual_time

LOW_M, HIGH_M = (15, 8), (35, 22)


async def drive(running, seed, waypoints_m, *, is_lost=False, max_s=200, **robot):
    """The least true distance to an edge, the last report, and the distance left to the last waypoint."""
    site = {"name": "robot", "area": [list(LOW_M), list(HIGH_M)]}
    robot = {"id": "rover", "waypoints": waypoints_m} | robot
    async with running("robot", seed, site=site, robot=[robot], estimator=[]) as (network, heard):
        if is_lost:
            await network.restart("rover")
            await network.advance(1)
            heard.publish(Order("rover", "go", now_s(), tuple(map(tuple, waypoints_m))))
        await network.advance(2)
        while heard.all(Progress)[-1].route_m and now_s() < max_s:
            await network.advance(3)
        await network.advance(1)
    path_m = [(pose.x_m, pose.y_m) for truth in heard.all(Truth) for pose in truth.poses]
    clearance_m = min(min(x - LOW_M[0], HIGH_M[0] - x, y - LOW_M[1], HIGH_M[1] - y) for x, y in path_m)
    return clearance_m, heard.all(Progress)[-1], math.dist(path_m[-1], waypoints_m[-1])


@pytest.mark.slow
@pytest.mark.parametrize("heading_deg", range(0, 360, 90))
@on_virtual_time
async def test_the_search_fits_half_a_metre_from_a_corner(running, heading_deg):
    robot = {"start": [34.5, 21.5], "heading_deg": heading_deg}
    clearance_m, report, _ = await drive(running, heading_deg, [[25, 15]], is_lost=True, max_s=10, **robot)
    assert (clearance_m > 0.05, report.state) == (True, "searching")


@pytest.mark.slow
@on_virtual_time
async def test_a_lost_robot_by_the_edge_finds_itself_and_arrives(running):
    clearance_m, report, miss_m = await drive(running, 0, [[21, 15]], is_lost=True, start=[15.5, 15], heading_deg=90)
    assert (clearance_m > 0, report.state, miss_m < 1.5) == (True, "arrived", True)


@pytest.mark.parametrize("heading_deg", range(45, 360, 90))
@on_virtual_time
async def test_it_finds_its_heading_in_a_corner(running, heading_deg):
    clearance_m, report, miss_m = await drive(running, heading_deg, [[19, 12]], start=[16, 9], heading_deg=heading_deg)
    assert (clearance_m > 0.4, report.state, miss_m < 0.6) == (True, "arrived", True)


@pytest.mark.parametrize("max_sigma_m", [1.5, 0.3])
@on_virtual_time
async def test_with_no_room_to_find_its_heading_it_stays_and_says_what_to_do(running, max_sigma_m):
    robot = {"start": [15.2, 15], "heading_deg": 180, "max_sigma_m": max_sigma_m}
    clearance_m, report, _ = await drive(running, 0, [[25, 15]], **robot)
    assert (clearance_m, report.state) == (pytest.approx(0.2), "halted")
    assert "put it 1 m inside" in report.reason


@on_virtual_time
async def test_a_course_along_the_edge_is_driven_just_inside_it(running):
    course_m = [[21, 8], [15, 8], [15, 12], [18, 13]]
    clearance_m, report, miss_m = await drive(running, 0, course_m, start=[24, 11], speed_mps=1.4)
    assert (0.3 < clearance_m < 1.5, report.state, miss_m < 0.6) == (True, "arrived", True)


@on_virtual_time
async def test_it_does_not_claim_to_have_arrived_where_the_edge_keeps_it_from(running):
    clearance_m, report, miss_m = await drive(running, 0, [[15, 8]], start=[19, 12])
    assert (clearance_m > 0.3, report.state, "edge" in report.reason, miss_m < 2.5) == (True, "halted", True, True)


@pytest.mark.parametrize("pilot", ["dnav", "dnav-2008", "open-loop"])
@on_virtual_time
async def test_a_pilot_that_is_wrong_about_its_heading_stays_inside(running, pilot):
    clearance_m, _, _ = await drive(running, 0, [[25, 15]], start=[16.5, 15], heading_deg=180, pilot=pilot)
    assert clearance_m > 0.2
