"""Each reason to halt, at its threshold, with a pilot that is sure of a pose that the test sets."""

import math

import numpy as np
import pytest

from dopplernet.estimator.driving.navigator import Limits, Navigator
from dopplernet.estimator.driving.pilot import HALT, Area, Pose, Twist, distance_to_path_m
from dopplernet.estimator.models import Wave
from dopplernet.estimator.models.beat import BEAT
from dopplernet.estimator.models.observation import Observation
from dopplernet.estimator.records import Start

AHEAD = Twist(0.5, 0.0)


class Rig:
    """It is the pilot too. It begins at 100 s, facing its waypoint in the east."""

    def __init__(self, place_m=25 + 15j, goal_m=40 + 15j, speed_mps=1.0):
        self.place_m, self.heading_rad, self.sigma_m, self.now_s = place_m, 0.0, 0.1, 100.0
        limits = Limits(0j, 50 + 30j, speed_mps, stale_s=1.0, max_sigma_m=1.0)
        self.navigator = Navigator(self, self, limits, Start(place_m.real, place_m.imag, 0.1))
        self.navigator.go(self.now_s, [goal_m])

    def note(self, now_s, twist):
        pass

    def fuse(self, observation, window_s):
        return len(observation.values)

    def pose(self, time_s):
        return Pose(self.place_m, 0j, self.heading_rad, (self.sigma_m**2 / 2, 0.0, self.sigma_m**2 / 2))

    def steer(self, now_s, course):
        if abs(course.goal_m - self.place_m) < 0.1:
            course.pass_waypoint()
        return AHEAD

    def hear(self, time_s, count):
        observation = Observation.of(BEAT, time_s, np.zeros((count, 3)), np.zeros(count), Wave(3e8, 0.7))
        return self.navigator.hear(self.now_s, observation, 0.4)

    def run(self, span_s=0.1, readings=4, is_bumped=False, base_trouble=""):
        for _ in range(round(span_s / 0.1)):
            self.now_s += 0.1
            self.hear(self.now_s, readings)
            twist = self.navigator.step(self.now_s, is_bumped=is_bumped, base_trouble=base_trouble)
            self.navigator.told(self.now_s, twist)
        return twist

    def has_given_up(self, words):
        navigator = self.navigator
        return (navigator.state, words in navigator.reason, navigator.course.ahead_m) == ("halted", True, [])


def test_it_waits_for_a_first_round_and_halts_while_its_fixes_are_stale():
    rig = Rig()
    assert [rig.run(readings=3), rig.run(), rig.run(0.9, readings=3)] == [HALT, AHEAD, AHEAD]
    assert (rig.run(0.2, readings=3), "stale" in rig.navigator.reason) == (HALT, True)
    assert (rig.run(), rig.navigator.state, rig.navigator.reason) == (AHEAD, "driving", "")


def test_a_round_counts_once_and_only_in_order():
    rig = Rig()
    assert [rig.hear(time_s, 5) for time_s in (99.0, 99.0, 98.0, 99.5)] == [5, None, None, 5]


def test_trouble_at_the_base_halts_it_for_a_time_and_a_bump_for_good():
    rig = Rig()
    assert [rig.run(base_trouble="lifted"), rig.run(), rig.run(is_bumped=True), rig.run()] == [HALT, AHEAD, HALT, HALT]
    assert rig.has_given_up("bumped")


def test_after_a_bump_it_may_still_turn_on_the_spot():
    rig = Rig(25 + 0.5j)
    rig.heading_rad = -1.0
    rig.run()
    assert (rig.run(is_bumped=True).turn_radps > 0, rig.navigator.state) == (True, "driving")


def test_it_creeps_for_eight_seconds_without_a_heading_and_no_longer():
    rig = Rig()
    rig.run()
    for _ in range(2):  # each heading that it finds starts the count again
        rig.heading_rad = 0.0
        rig.run()
        rig.heading_rad = None
        assert rig.run(7.9) == AHEAD
    assert (rig.run(0.2), rig.has_given_up("no motion")) == (HALT, True)


def test_near_an_edge_it_circles_for_its_heading_and_has_twice_as_long():
    rig = Rig(1.5 + 15j)
    rig.run()
    rig.heading_rad = None
    assert rig.run(15.8) == Twist(0.29, 1.45)
    assert (rig.run(0.4), rig.has_given_up("no motion")) == (HALT, True)


def test_in_doubt_it_pauses_then_circles_and_at_last_gives_up():
    rig = Rig(speed_mps=0.145)
    rig.sigma_m = 0.99
    assert rig.run() == AHEAD
    rig.sigma_m = 1.01
    assert (rig.run(3.0), "too uncertain" in rig.navigator.reason) == (HALT, True)
    assert rig.run(0.3) == pytest.approx((0.2 * 0.29, 0.2 * 1.45))
    rig.sigma_m = 0.71
    assert rig.run(3) == pytest.approx((0.145, 0.725))
    assert (rig.run(293.5), rig.navigator.state) == (pytest.approx((0.145, 0.725)), "searching")
    assert (rig.run(0.5), rig.has_given_up("could not find")) == (HALT, True)


def test_a_search_ends_with_a_heading_and_a_sigma_well_within_the_limit():
    rig = Rig()
    rig.sigma_m = 1.01
    rig.run(5)
    rig.sigma_m, rig.heading_rad = 0.69, None
    assert rig.run() == Twist(0.29, 1.45)
    rig.heading_rad = 0.0
    assert rig.run() == AHEAD


@pytest.mark.parametrize(("x_m", "may_circle"), [(0.53, False), (0.55, True)])
def test_it_circles_only_with_room_for_the_circle(x_m, may_circle):
    rig = Rig(x_m + 15j)
    rig.sigma_m = 1.01
    assert (rig.run(5) != HALT, rig.has_given_up("too near")) == (may_circle, not may_circle)


def test_at_the_fence_it_turns_on_the_spot_drives_inwards_and_tries_again_only_if_that_helps():
    rig = Rig(25 + 0.5j)
    rig.heading_rad = -1.0
    assert rig.run() == HALT
    turning = rig.run()
    assert (turning.speed_mps, turning.turn_radps > 0) == (0, True)
    rig.heading_rad = math.pi / 2 + 0.5
    leaving = rig.run()
    assert (0 < leaving.speed_mps < 0.5, leaving.turn_radps < 0) == (True, True)
    rig.place_m, rig.heading_rad = 25 + 2j, 0.0
    assert rig.run() == AHEAD
    rig.place_m, rig.heading_rad = 25.2 + 0.5j, -1.0
    assert (rig.run(), rig.has_given_up("edge")) == (HALT, True)


@pytest.mark.parametrize(("sigma_m", "state"), [(0.2, "arrived"), (0.3, "halted")])
def test_it_has_not_arrived_if_the_edge_keeps_it_over_a_metre_from_its_goal(sigma_m, state):
    rig = Rig(50 - 0.5 - 3 * sigma_m / math.sqrt(2) + 15j, goal_m=50 + 15j)
    rig.sigma_m = sigma_m
    assert (rig.run(), rig.navigator.state) == (HALT, state)


def test_a_waypoint_outside_the_site_changes_nothing():
    rig = Rig()
    with pytest.raises(ValueError, match=r"50\.1,3 is outside the site"):
        rig.navigator.go(rig.now_s, [10 + 3j, 50.1 + 3j])
    assert rig.navigator.course.ahead_m == [40 + 15j]


def test_wheels_that_would_be_too_fast_keep_the_curve():
    assert Twist(1.0, 2.0).wheels_mps(0.2, 1.5) == pytest.approx((0.6, 1.4))
    assert Twist(-1.0, 2.0).wheels_mps(0.2, 0.7) == pytest.approx((-0.7, -0.3))


def test_distances_to_an_area_and_a_path_by_hand():
    area, path_m = Area(1 + 2j, 11 + 8j), [1 + 1j, 5 + 1j, 5 + 4j]
    assert [area.clearance_m(point_m) for point_m in (2 + 5j, 9 + 5j, 6 + 1j, 6 + 7.5j)] == [1, 2, -1, 0.5]
    assert area.shrunk(1 + 9j) == Area(2 + 5j, 10 + 5j)
    assert [distance_to_path_m(point_m, path_m) for point_m in (3, -2 + 5j, 7 + 2j, 5 + 6j)] == [1, 5, 2, 2]
