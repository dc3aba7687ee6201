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


@pytest.mark.parametrize("name", ["auto", "cnls-ekf"])
@pytest.mark.parametrize("calls", [1, 2])
def test_a_late_round_is_fitted_in_after_a_whole_log(name, calls):
    rounds, tracker = rounds_of(readings := readings_of(LAP, np.arange(0.3, 20, 0.4))), placed(name)
    late = rounds.pop(-20)
    for part in [rounds] if calls == 1 else [rounds[:-5], rounds[-5:]]:
        before = tracker.track(reading for round_ in part for reading in round_.readings)[-1]
    assert before != tracker.update(late) == placed(name).track(readings)[-1]


def test_after_a_whole_log_it_goes_back_as_far_as_ever_and_no_further():
    rounds, tracker = rounds_of(readings_of(LAP, np.arange(0.3, 20, 0.4))), placed()
    tracker.track(reading for round_ in rounds[:-4] for reading in round_.readings)
    tracker.update_all(rounds[-4:])
    assert [tracker.is_too_late(rounds[back]) for back in (-33, -32)] == [True, False]


def test_a_late_round_does_not_undo_a_new_start():
    rounds, tracker = rounds_of(READINGS), placed()
    tracker.update_all(rounds[:3] + rounds[4:6])
    tracker.place("cart", Start(40, 25))
    assert math.dist(tracker.update(rounds[3])[2:4], LAP(rounds[5].time_s)) < 1
    assert tracker.update(Round(rounds[6].time_s, "cart", []))[2:4] == pytest.approx((40, 25))


def test_a_list_of_late_and_new_rounds_of_several_targets_ends_as_the_log_does():
    readings = READINGS + readings_of(LAP, np.arange(0.1, 9, 0.3), "range_m", 0.1, target="other")
    rounds, tracker = rounds_of(readings), placed()
    random.Random(0).shuffle(rounds)
    tracker.update_all(rounds[::2])
    tracker.update_all(rounds[1::2])
    wanted = {fix.target: fix for fix in placed().track(readings)}
    found = tracker.update_all([Round(fix.time_s, fix.target, []) for fix in wanted.values()])
    assert states(found) == pytest.approx(states(wanted.values()), abs=1e-6)


def test_a_target_that_is_forgotten_leaves_nothing_to_the_next():
    tracker = Tracker(RING_M)
    tracker.track(readings_of(LAP, np.arange(0.1, 9, 0.3), "beat_hz", 2.0, target="other"))
    tracker.forget("other")
    assert tracker.track(READINGS) == Tracker(RING_M).track(READINGS)
