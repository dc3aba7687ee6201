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
