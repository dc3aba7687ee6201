import random

import pytest

from dopplernet.estimator.zones import ZoneWatch
from dopplernet.formats.exports.geography import longitude_latitude
from tests.stores import fix_of

ELL = [(0, 0), (10, 0), (10, 4), (4, 4), (4, 10), (0, 10)]


def events(points_m, corners_m=ELL, sigma_m=0.3):
    watch = ZoneWatch({"zone": corners_m})
    fixes = [fix_of("cart", time_s, x_m, y_m, sigma_m=sigma_m) for time_s, (x_m, y_m) in enumerate(points_m)]
    return [change.has_entered for fix in fixes for change in watch.follow(fix)]


def test_a_walk_through_a_zone_that_is_not_convex_enters_and_leaves_twice():
    assert events((t / 4, 11 - t / 4) for t in range(-4, 56)) == [True, False, True, False]


@pytest.mark.parametrize("first_x_m", [8, 12])
def test_a_tag_that_rests_on_the_border_does_not_flap(first_x_m):
    draws = random.Random(0)
    jitter = [(draws.gauss(10, 0.15), 2) for _ in range(2000)]
    assert events([(first_x_m, 2)] * 3 + jitter + [(30, 2), *jitter]) == [True] * (first_x_m == 8)


def test_a_zone_narrower_than_the_fixes_sigma_can_be_entered():
    assert events([(0.5, 5)] * 2, [(0, 0), (1, 0), (1, 20), (0, 20)], sigma_m=1.5) == [True]


def test_a_site_whose_x_axis_points_north_has_its_y_axis_west():
    # On WGS 84's equator, a degree of latitude is 110,574 m, and one of longitude 111,319 m.
    assert longitude_latitude(110.574, 111.319, (0, 10), 0) == pytest.approx((9.999, 0.001), abs=1e-8)
