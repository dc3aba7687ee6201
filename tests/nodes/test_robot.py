"""A robot and its site, on virtual time."""

import math

import numpy as np
import pytest

from dopplernet.analysis.outcome import Outcome
from dopplernet.analysis.robot_score import score_robot
from dopplernet.broker.messages import Fix, Grant, Order, Progress, TruePose, Truth
from dopplernet.deploy.site.checks import shortfalls
from tests.support import on_virtual_time, site_like

LINE = {"id": "rover", "start": [10, 15], "waypoints": [[40, 15]]}
TURN = {"id": "rover", "start": [15, 7], "waypoints": [[30, 7], [30, 22]]}


def rover_of(network):
    return network.actors["world"]._scene.rovers["rover"]


def place_m(heard):
    (pose,) = heard.all(Truth)[-1].poses
    return pose.x_m, pose.y_m


async def drive(running, robot, span_s, seed=0, **sections):
    async with running("robot", seed, robot=[robot], **sections) as (network, heard):
        await network.advance(span_s)
    return score_robot(site_like("robot", robot=[robot], **sections).robot[0], Outcome(heard.messages)), heard


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "emulation", "max_m"), [(0, {}, 0.6), (1, {"loss": 0.2, "delay_s": 0.2}, 1.0)])
@on_virtual_time
async def test_it_keeps_to_its_course_and_stops_at_the_end_with_no_estimator(running, seed, emulation, max_m):
    scores, heard = await drive(running, TURN, 60, seed, estimator=[], emulation=emulation)
    assert scores["state"] == "arrived"
    assert max(scores["path_error_m"], scores["waypoint_miss_m"], scores["final_miss_m"]) < max_m
    assert heard.all(Grant)[-1].start_s < 58
    path = Outcome(heard.messages).paths()["rover"]
    speeds_mps = np.hypot(path[:, 3], path[:, 4])
    assert 0.95 < speeds_mps.max() < 1.08
    assert np.diff(speeds_mps).max() / 0.08 < 1.0


@pytest.mark.slow
@pytest.mark.parametrize("pilot", ["dnav", "dnav-2008"])
@on_virtual_time
async def test_the_papers_pilots_reach_the_waypoints_region(running, pilot):
    scores, _ = await drive(running, TURN | {"pilot": pilot}, 40)
    assert scores["state"] == "arrived"
    assert scores["path_error_m"] < 1.9
    assert scores["final_miss_m"] < 2.5


@pytest.mark.slow
@on_virtual_time
async def test_open_loop_is_about_five_metres_off_and_the_default_learns_why(running):
    wide = {"name": "robot", "area": [[0, -20], [50, 50]]}
    assert 3.5 < (await drive(running, LINE | {"pilot": "open-loop"}, 35, site=wide))[0]["path_error_m"] < 6.5
    async with running("robot", robot=[LINE]) as (network, _):
        await network.advance(35)
        left_m, right_m = rover_of(network)._radii_m
        curvature, _ = network.actors["rover"]._navigator.pilot._locator.mismatch
    assert curvature == pytest.approx((right_m - left_m) / 0.0955 / (2 * 0.1778), abs=0.015)


async def lose_anchors(network, heard):
    for number in range(1, 9):
        await network.stop(f"a{number}")


async def lose_bus(network, heard):
    network.hub.leave(network.actors["rover"].runtime.bus)


async def shut_down(network, heard):
    await network.stop("rover")


async def order_stop(network, heard):
    heard.publish(Order("rover", "one", -1e6, ()))


async def grow_uncertain(network, heard):
    network.actors["rover"]._navigator.pilot._locator._covariances[:, :2, :2] += 25 * np.eye(2)


async def meet_obstacle(network, heard):
    x_m, y_m = place_m(heard)
    rover_of(network)._obstacles_m = [(x_m + 0.7, y_m, 0.4)]


async def meet_edge(network, heard):
    navigator = network.actors["rover"]._navigator
    navigator.limits = navigator.limits._replace(high_m=complex(place_m(heard)[0] + 1, 30))


@pytest.mark.slow
@pytest.mark.parametrize("phase_s", [0.0, 0.15, 0.3])
@pytest.mark.parametrize(
    ("mishap", "words"),
    [
        (lose_anchors, "stale"),
        (lose_bus, "stale"),
        (grow_uncertain, "too uncertain"),
        (meet_edge, "edge"),
        (meet_obstacle, "bumped"),
        (order_stop, ""),
        (shut_down, ""),
    ],
)
@on_virtual_time
async def test_the_wheels_stop_within_two_seconds(running, mishap, words, phase_s):
    async with running("robot", robot=[LINE | {"heading_deg": 0}]) as (network, heard):
        await network.advance(6 + phase_s)
        assert min(rover_of(network).wheels_mps) > 0.9
        await mishap(network, heard)
        await network.advance(2)
        assert rover_of(network).wheels_mps == [0, 0]
        assert words in heard.all(Progress)[-1].reason


@on_virtual_time
async def test_it_gives_up_when_its_wheels_turn_and_it_does_not_move(running):
    async with running("robot", robot=[LINE]) as (network, heard):
        rover_of(network)._radii_m = [0.0, 0.0]
        await network.advance(4)
        assert min(rover_of(network).wheels_mps) > 0
        await network.advance(8)
        assert rover_of(network).wheels_mps == [0, 0]
        assert "no motion" in heard.all(Progress)[-1].reason


@pytest.mark.slow
@pytest.mark.parametrize("how", ["restarted", "turned round"])
@on_virtual_time
async def test_it_finds_its_position_again_in_a_slow_small_circle(running, how):
    async with running("robot", robot=[LINE]) as (network, heard):
        await network.advance(12)
        if how == "restarted":
            await network.restart("rover")
            await network.advance(3)
            assert (heard.all(Progress)[-1].state, rover_of(network).wheels_mps) == ("idle", [0, 0])
            heard.publish(Order("rover", "one", 15, ((40, 15),)))
        else:
            rover_of(network).heading_rad += math.pi
        await network.advance(6)
        while heard.all(Progress)[-1].state != "searching":
            await network.advance(0.5)
        begun_m = place_m(heard)
        while heard.all(Progress)[-1].state == "searching":
            assert math.dist(place_m(heard), begun_m) < 2.2
            assert max(rover_of(network).wheels_mps) < 0.55
            await network.advance(1)
        await network.advance(35)
    assert heard.all(Progress)[-1].state == "arrived"
    assert math.dist(place_m(heard), (40, 15)) < 0.8
    assert any(fix.status == "searching" for fix in heard.all(Fix))


@on_virtual_time
async def test_orders_are_obeyed_once_and_neither_late_nor_outside_the_site(running):
    async with running("robot", robot=[LINE | {"waypoints": []}]) as (network, heard):
        await network.advance(5)
        heard.publish(Order("rover", "late", 0, ((20, 15),)))
        heard.publish(Order("rover", "far", 5, ((90, 15),)))
        await network.advance(1)
        assert (heard.all(Progress)[-1].state, "outside the site" in heard.all(Progress)[-1].refusal) == ("idle", True)
        for order in (
            Order("rover", "go", 6, ((20, 15),)),
            Order("rover", "stop", 7, ()),
            Order("rover", "go", 6, ((20, 15),)),
        ):
            heard.publish(order)
            await network.advance(1)
    assert [one.state for one in heard.all(Progress) if one.order == "stop"][-1] == "idle"
    assert "driving" in {one.state for one in heard.all(Progress) if one.order == "go"}


@on_virtual_time
async def test_it_keeps_its_rounds_in_a_crowd(running):
    async with running("robot", robot=[LINE], crowd=[{"count": 40}]) as (network, heard):
        await network.advance(14)
    assert np.diff([fix.time_s for fix in heard.all(Fix) if fix.target == "rover"]).max() < 1.2


def test_a_course_that_leaves_the_site_is_refused():
    assert "outside the site" in shortfalls(site_like("robot", robot=[LINE | {"waypoints": [[60, 15]]}]))[0]


@pytest.mark.parametrize("height_m", [0.0, 0.4])
def test_path_error_counts_only_the_time_in_motion_at_any_height(height_m):
    robot = site_like("robot", robot=[LINE]).robot[0]
    parked = Truth(0.0, (TruePose("rover", 10.0, 18.0, height_m, 0.0, 0.0),))
    driving = Truth(1.0, (TruePose("rover", 20.0, 16.0, height_m, 1.0, 0.0),))
    assert score_robot(robot, Outcome([parked, driving]))["path_error_m"] == 1.0
    assert score_robot(robot, Outcome([parked])) == {"state": None}
