"""Three dimensions, and the kinds that UWB and acoustic systems give."""

import math

import numpy as np
import pytest

from dopplernet.estimator import Difference, Estimate, Estimate3d, Reading, Round, Start, Tracker
from tests.estimator.scenes import CEILING_M, LAP, RING_M, ROOM_M, SOUND_MPS, drone, flown, misses_m, readings_of


def rms(values):
    return math.sqrt(np.mean(np.square(values)))


def track(readings, nodes_m=ROOM_M, **settings):
    tracker = Tracker(nodes_m, **{"dimensions": 3, "wave_speed_mps": SOUND_MPS} | settings)
    return tracker.track(readings)[30:], tracker.warnings()


@pytest.mark.parametrize("kind", ["range_m", "range_difference_m", "arrival_s"])
def test_each_kind_finds_the_height_with_an_honest_sigma(kind):
    fixes, warnings = track(flown(kind))
    flat_m, high_m = misses_m(fixes)
    assert (flat_m.mean() < 0.04, high_m.mean() < 0.05, warnings) == (True, True, [])
    assert 0.6 < rms(high_m) / rms([fix.sigma_z_m for fix in fixes]) < 1.4
    assert rms([fix.vz_mps - 0.16 * math.cos(0.2 * fix.time_s) for fix in fixes]) < 0.08


def test_differences_may_come_one_at_a_time():
    readings = [one._replace(time_s=one.time_s + at % 7 * 1e-3) for at, one in enumerate(flown("range_difference_m"))]
    assert [errors_m[200:].mean() < 0.1 for errors_m in misses_m(track(readings)[0])] == [True, True]


@pytest.mark.parametrize(("guess_m", "side"), [(0.0, -1), (2.7, -1), (5.0, 1)])
def test_level_nodes_keep_it_on_the_side_of_the_guess(guess_m, side):
    fixes, warnings = track(flown(nodes_m=CEILING_M), CEILING_M, height_m=guess_m)
    errors_m = [fix.z_m - 3 - side * (3 - drone(fix.time_s)[2]) for fix in fixes]
    assert (rms(errors_m) < 0.12, warnings) == (True, [])


def test_an_offset_that_is_really_there_is_told_from_height():
    assert misses_m(track(flown(nodes_m=CEILING_M, span_s=80, offset_m=0.3), CEILING_M)[0])[1][-300:].mean() < 0.1


def test_a_layout_that_cannot_tell_height_says_so_and_stays_unsure():
    fixes, warnings = track(readings_of(LAP, np.arange(0.3, 120, 0.6), "range_m", 0.1), RING_M)
    assert [words.partition(",")[0] for words in warnings] == ["the layout cannot tell height"]
    assert 1 <= fixes[-1].sigma_z_m < 5
    assert math.dist((fixes[-1].x_m, fixes[-1].y_m), LAP(fixes[-1].time_s)) < 0.3


def test_a_start_may_have_a_height():
    tracker = Tracker(ROOM_M, dimensions=3, height_m=1.0)
    tracker.place("drone", Start(4, 5, z_m=2.5, sigma_z_m=0.1))
    fix = tracker.update(Round(0.0, "drone", []))
    assert (type(fix), fix.z_m, fix.sigma_z_m) == (Estimate3d, pytest.approx(2.5), pytest.approx(0.1, rel=0.01))


def test_planar_records_keep_their_form():
    fix = Tracker(ROOM_M).track(flown(span_s=1))[-1]
    assert (type(fix), len(fix), len(Reading._fields)) == (Estimate, 9, 5)


def test_a_difference_without_a_usable_reference_is_left_out():
    readings = flown("range_difference_m", span_s=5)
    junk = [Difference(1.0, "drone", "c1", "range_difference_m", 3.0, other) for other in ("c1", "stranger", "")]
    assert track([*readings, *junk, Reading(2.0, "drone", "c2", "range_difference_m", 1.0)]) == track(readings)


def test_arrivals_by_radio_work_unless_their_clock_has_swallowed_the_digits():
    readings = flown("arrival_s", speed_mps=3e8, span_s=10)
    fixes, warnings = track(readings, wave_speed_mps=3e8)
    assert (misses_m(fixes)[0].mean() < 0.05, warnings) == (True, [])
    _, warnings = track([one._replace(value=one.value + 1.8e9) for one in readings], wave_speed_mps=3e8)
    assert any("too large to keep their digits" in words for words in warnings)


def test_the_papers_filters_say_what_they_cannot_do():
    with pytest.raises(ValueError, match="only the filter auto"):
        Tracker(ROOM_M, filter_name="ekf", dimensions=3)
    assert "ignores readings of arrival_s" in track(flown("arrival_s", span_s=1), filter_name="ekf", dimensions=2)[1][0]
