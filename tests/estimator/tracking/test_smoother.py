import math

import numpy as np
import pytest

from dopplernet.estimator import Start, Tracker
from dopplernet.experiments.scenes import tracking
from tests.estimator.scenes import LAP, RING_M, ROOM_M, errors_m, flown, misses_m, readings_of, through


def test_it_gains_on_beats_with_an_honest_sigma():
    draws = np.random.default_rng(0)
    scene = tracking.observe([tracking.zigzag(draws) for _ in range(12)], 1 + 0.8 * np.arange(150), draws)
    tracker = Tracker(scene.nodes_m)
    for target, start in scene.starts().items():
        tracker.place(target, start)
    plain, smoothed = scene.track("auto"), tracker.smooth(scene.readings)
    assert [fix[:2] for fix in smoothed] == [fix[:2] for fix in plain]
    assert scene.mean_error_m(smoothed) < 0.8 * scene.mean_error_m(plain)
    squares_m2 = [math.dist(fix[2:4], scene.paths[fix.target](np.array([fix.time_s]))[0]) ** 2 for fix in smoothed]
    assert 0.75 < math.sqrt(np.mean(squares_m2) / np.mean([fix.sigma_m**2 for fix in smoothed])) < 1.3


def test_it_gains_on_ranges_in_every_axis():
    plain, smoothed = (getattr(Tracker(ROOM_M, dimensions=3), how)(flown()) for how in ("track", "smooth"))
    assert (np.mean(misses_m(smoothed), axis=1) < 0.7 * np.mean(misses_m(plain), axis=1)).all()


def test_it_places_the_rounds_in_which_the_target_was_still_sought():
    readings = readings_of(LAP, np.arange(0.3, 120, 0.6))
    plain, smoothed = Tracker(RING_M).track(readings)[:2], Tracker(RING_M).smooth(readings)[:2]
    assert min(fix.sigma_m for fix in plain) > 3 * max(fix.sigma_m for fix in smoothed)
    assert {fix.status for fix in smoothed} == {"ok"}
    assert errors_m(smoothed, LAP).max() < 1.5


def test_a_wrong_start_does_not_give_a_narrow_sigma():
    tracker = Tracker(RING_M)
    tracker.place("cart", Start(12, 9))
    fixes = tracker.smooth(readings_of(LAP, np.arange(0.3, 120, 0.6)))
    assert np.mean(errors_m(fixes, LAP) > [3 * fix.sigma_m for fix in fixes]) < 0.03


def test_a_target_that_never_moves_is_still_not_found():
    fixes = Tracker(RING_M).smooth(readings_of(through((0, 10, 10), (1, 10, 10)), np.arange(0.3, 30, 0.6)))
    assert {fix.status for fix in fixes} == {"searching"}


def test_tracking_carries_on_as_if_there_had_been_no_smoothing():
    readings, tracker = readings_of(LAP, np.arange(0.3, 60, 0.6)), Tracker(RING_M)
    tracker.smooth(readings[:400])
    assert tracker.track(readings[400:]) == Tracker(RING_M).track(readings)[50:]
    assert tracker.smooth([]) == []


def test_only_auto_smooths():
    with pytest.raises(ValueError, match="only the filter auto"):
        Tracker(RING_M, filter_name="ekf").smooth([])
