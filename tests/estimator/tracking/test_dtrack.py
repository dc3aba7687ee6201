import math
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dopplernet.estimator import FILTERS, Reading, Round, Start, Tracker
from tests.estimator.scenes import LAP, RING_M, errors_m, readings_of, through

DTRACK = ["ekf", "cnls-ekf", "ekf-2007", "cnls-ekf-2007"]
TIMES_S = np.arange(0.3, 120, 0.8)


def track(name, readings, path=LAP):
    tracker = Tracker(RING_M, filter_name=name)
    tracker.place("cart", Start(*path(min(readings).time_s)))
    return tracker.track(readings)


@pytest.mark.parametrize("name", DTRACK)
def test_a_lap_is_followed(name):
    assert errors_m(track(name, readings_of(LAP, TIMES_S)), LAP).mean() < 1.2


@pytest.mark.parametrize("name", DTRACK)
def test_a_retune_is_not_taken_for_motion(name):
    readings = [r._replace(value=r.value + 61 * (r.time_s // 10 % 2)) for r in readings_of(LAP, TIMES_S)]
    assert errors_m(track(name, readings), LAP).mean() < 1.2


@pytest.mark.slow
@pytest.mark.parametrize("name", DTRACK)
def test_a_target_at_rest_neither_drifts_nor_grows_more_certain(name):
    path = through((0, 10, 10), (10, 22, 10), (600, 22, 10), (610, 22, 22))
    fixes = track(name, readings_of(path, np.arange(0.2, 610, 0.5)), path)
    still = [fix for fix in fixes if 20 < fix.time_s < 600]
    assert math.dist((still[0].x_m, still[0].y_m), (still[-1].x_m, still[-1].y_m)) < 0.2
    assert still[-1].sigma_m >= still[0].sigma_m
    assert still[-1].status == "resting"
    assert errors_m(fixes, path)[-1] < 1.5


@pytest.mark.parametrize("form", ["", "-2007"])
def test_cnls_acts_only_after_a_manoeuvre(form):
    path = through((0, 10, 10), (20, 18, 10), (30, 18, 28))
    readings = readings_of(path, np.arange(0.25, 30, 0.5), noise=0.05)
    plain, corrected = (track(name + form, readings, path) for name in ("ekf", "cnls-ekf"))
    assert [a.time_s for a, b in zip(plain, corrected, strict=True) if a != b][:1] == [20.25]


def test_cnls_claims_no_more_certainty_than_the_readings_give():
    readings = readings_of(LAP, np.arange(0.3, 120, 4.0))
    plain, corrected = ([fix.sigma_m for fix in track(name, readings)] for name in ("ekf", "cnls-ekf"))
    assert np.mean(corrected) == pytest.approx(np.mean(plain), rel=0.2)


@pytest.mark.parametrize("name", FILTERS)
def test_order_and_repeats_change_nothing(name):
    readings = readings_of(LAP, TIMES_S[:30])
    jumbled = readings + readings[:50]
    random.Random(0).shuffle(jumbled)
    assert track(name, jumbled) == track(name, readings)


@pytest.mark.parametrize("name", ["auto", *DTRACK, "ekf-vc"])
def test_a_round_with_no_readings_coasts(name):
    tracker = Tracker(RING_M, filter_name=name)
    tracker.place("cart", Start(*LAP(0.3)))
    last = tracker.track(readings_of(LAP, TIMES_S[:10]))[-1]
    coasted = tracker.update(Round(last.time_s + 1, "cart", []))
    assert (coasted.status, coasted.readings_used) == ("coasting", 0)
    assert coasted.sigma_m > last.sigma_m


ANY_READING = st.builds(
    Reading,
    time_s=st.sampled_from([0.0, 1e-9, 1.0, 2.0, 1e9]),
    target=st.just("cart"),
    node=st.sampled_from(sorted(RING_M)),
    kind=st.sampled_from(["beat_hz", "radial_mps", "range_m"]),
    value=st.floats(-1e12, 1e12),
)


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS)
@given(readings=st.lists(ANY_READING, min_size=10, max_size=40))
def test_absurd_readings_still_give_finite_fixes(name, readings):
    for fix in track(name, readings):
        assert all(abs(value) < 1e12 for value in (fix.x_m, fix.y_m, fix.vx_mps, fix.vy_mps, *fix.covariance_m2))
        assert fix.sigma_m >= 0
