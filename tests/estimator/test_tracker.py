import itertools
import math
import random

import numpy as np
import pytest

from dopplernet.estimator import Reading, Round, Start, Tracker
from tests.estimator.scenes import LAP, RING_M, readings_of

READINGS = readings_of(LAP, np.arange(0.3, 20, 0.8))


def rounds_of(readings):
    return [Round(*key, list(group)) for key, group in itertools.groupby(readings, key=lambda reading: reading[:2])]


def placed(name="auto"):
    tracker = Tracker(RING_M, filter_name=name)
    tracker.place("cart", Start(*LAP(0.3)))
    return tracker


def states(fixes):
    return np.array([fix[2:6] for fix in fixes])


def test_round_by_round_gives_what_a_whole_log_gives():
    tracker = placed()
    assert [tracker.update(round_) for round_ in rounds_of(READINGS)] == placed().track(READINGS)


@pytest.mark.parametrize("name", ["auto", "cnls-ekf", "ekf-vc"])
def test_readings_that_come_singly_late_and_twice_end_in_the_same_estimate(name):
    draws, tracker = random.Random(0), placed(name)
    readings = READINGS[:80]
    for reading in sorted(readings + readings[::5], key=lambda reading: reading.time_s + draws.uniform(0, 2)):
        newest = tracker.update(Round(reading.time_s, reading.target, [reading]))
    assert newest == placed(name).track(readings)[-1]


def test_a_round_from_long_ago_is_not_fused():
    tracker = placed()
    for round_ in rounds_of(readings_of(LAP, np.arange(0.3, 20, 0.4))):
        newest = tracker.update(round_)
    assert tracker.update(rounds_of(READINGS)[0]) == newest


def test_a_fix_depends_neither_on_later_readings_nor_on_other_targets():
    others = readings_of(LAP, np.arange(0.1, 9, 0.3), "range_m", 0.1, target="other")
    together = [fix for fix in Tracker(RING_M).track(READINGS + others) if fix.target == "cart"]
    assert states(together[:10]) == pytest.approx(states(Tracker(RING_M).track(READINGS[:80])), abs=1e-6)


def test_strangers_and_values_that_are_no_numbers_are_left_out():
    junk = [Reading(0.3, "cart", "stranger", "beat_hz", 1.0), Reading(1.1, "cart", "a1", "beat_hz", math.nan)]
    assert states(placed().track(READINGS + junk)) == pytest.approx(states(placed().track(READINGS)))
    assert placed().track([]) == []


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: Tracker({}), "needs nodes"),
        (lambda: Tracker({"a": (0, math.nan)}), "node 'a'"),
        (lambda: Tracker(RING_M, filter_name="kalman"), "no filter 'kalman'"),
        (lambda: Tracker(RING_M, carrier_hz=0), "carrier"),
        (lambda: placed().place("cart", Start(math.inf, 0)), "finite"),
        (lambda: placed().track([Reading(0, "cart", "a1", "rssi", 1)]), "no kind of reading 'rssi'"),
        (lambda: placed().update(Round(math.nan, "cart", [])), "finite"),
        (lambda: [tracker.track(READINGS) for tracker in [placed()] * 2], "tracked up to"),
    ],
)
def test_a_callers_mistake_is_named(mistake, words):
    with pytest.raises(ValueError, match=words):
        mistake()
