import cmath
import math

import pytest

from dopplernet.estimator.driving.fence import Fence
from dopplernet.estimator.driving.pilot import Area, Pose, Twist


def fence_at(position_m, heading_rad=None, axis_sigma_m=0.2, heading_sigma_rad=0.0):
    covariance_m2 = (axis_sigma_m**2, 0.0, axis_sigma_m**2)
    return Fence(Area(0j, 50 + 30j), Pose(position_m, 0j, heading_rad, covariance_m2, heading_sigma_rad))


def test_it_allows_for_stopping_and_for_the_doubt_in_place_and_heading():
    assert [fence_at(x_m + 15j, math.pi).allows(Twist(1.0)) for x_m in (1.35, 1.45)] == [False, True]
    assert [fence_at(0.5 + 15j, 1.3, 0.2, sigma).allows(Twist(1.0)) for sigma in (0.05, 0.1)] == [True, False]
    assert [fence_at(0.5 + 15j).allows(twist) for twist in (Twist(0.1), Twist(0.0, 1.0))] == [False, True]
    assert not fence_at(0.5 + 15j, 0.0).allows(Twist(-0.1))


def test_a_new_fix_near_a_corner_is_proved_towards_the_middle():
    assert fence_at(4 + 25j, axis_sigma_m=0.7).to_open_ground == pytest.approx(11 - 10j)
    assert fence_at(7 + 23j, axis_sigma_m=0.7).to_open_ground == 0


@pytest.mark.parametrize(
    ("edge_m", "inwards", "margin_m"),
    [(10 + 35j, 1, 0.5), (60 + 35j, -1, 0.5), (35 + 20j, 1j, 1.4), (35 + 50j, -1j, 1.4)],
)
def test_each_edge_has_a_margin_of_three_sigmas_and_a_standoff(edge_m, inwards, margin_m):
    def fence(distance_m, heading_rad):
        return Fence(Area(10 + 20j, 60 + 50j), Pose(edge_m + distance_m * inwards, 0j, heading_rad, (0.01, 0.0, 0.16)))

    outwards_rad, stopping_m = cmath.phase(-inwards), 0.6 * 2.0
    for heading_rad, twist in ((outwards_rad, Twist(2.0)), (outwards_rad + math.pi, Twist(-2.0)), (None, Twist(2.0))):
        allowed = [fence(margin_m + stopping_m + spare_m, heading_rad).allows(twist) for spare_m in (-0.01, 0.01)]
        assert allowed == [False, True]
    assert [fence(margin_m + slack_m, 0.0).inwards for slack_m in (0.29, 0.31)] == [inwards, 0]
    assert fence(5, 0.0).inner == pytest.approx(Area(10.8 + 21.7j, 59.2 + 48.3j))


def test_a_turn_towards_the_edge_counts_against_it():
    """It is in the margin, and heads 0.2 rad away from the edge. A turn counts for half its stopping time."""
    fence = fence_at(0.5 + 15j, math.pi / 2 - 0.2)
    assert [fence.allows(Twist(1.0, turn_radps)) for turn_radps in (-3, 0.6, 0.7)] == [True, True, False]


def test_margins_that_leave_no_lane_are_too_tight():
    assert [fence_at(25 + 15j, axis_sigma_m=sigma_m).is_too_tight for sigma_m in (4.87, 4.89)] == [False, True]


def test_open_ground_is_six_sigmas_from_the_edge_or_else_the_middle_line():
    def way(y_m, axis_sigma_m):
        covariance_m2 = (axis_sigma_m**2, 0.0, axis_sigma_m**2)
        return Fence(Area(10 + 20j, 60 + 50j), Pose(complex(35, 20 + y_m), 0j, 0.0, covariance_m2)).to_open_ground

    assert [way(y_m, 0.5**0.5) for y_m in (5.9, 6.1)] == pytest.approx([9.1j, 0])
    assert [way(y_m, 3.0) for y_m in (14.6, 14.8)] == pytest.approx([0.4j, 0])
