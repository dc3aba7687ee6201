"""What the surveys keep of a long log, most of which says nothing new."""

import math

import numpy as np
import pytest

from dopplernet.deploy.local.distributed_survey import survey_distributed
from dopplernet.estimator.records import Reading
from dopplernet.estimator.survey.distributed.patch import PatchMaker
from dopplernet.estimator.survey.surveyor import Surveyor
from dopplernet.experiments.scenes.survey import Field, hear
from dopplernet.experiments.scenes.tracking import curve

HALL_M = {"a": (0, 0), "b": (24, 1), "c": (50, 0), "d": (49, 29), "e": (26, 31), "f": (1, 30)}
UNSURVEYED = dict.fromkeys(HALL_M, (math.nan, math.nan, 0.0))
WALK = curve(np.random.default_rng(1), 100)


def rest(times_s):
    return np.tile([20.0, 10.0], (len(times_s), 1))


def pace(times_s):
    return rest(times_s) + np.outer(np.sin(times_s / 2), [2, 0])


def circle(times_s):
    return rest(times_s) + np.column_stack([np.cos(times_s), np.sin(times_s)])


def log(*legs, true_m=HALL_M, from_s=0, period_s=0.2, **errors):
    """Each leg is a path and its seconds."""
    readings, draws = [], np.random.default_rng(from_s)
    for path, span_s in legs:
        times_s = from_s + np.arange(0, span_s, period_s)
        readings += hear(true_m, times_s, path(times_s), draws, reach_m=100, **errors)
        from_s += span_s
    return readings


def one_at_a_time(*legs, **errors):
    return [r for r in log(*legs, period_s=1 / 30, **errors) if r.node == "abcdef"[round(30 * r.time_s) % 6]]


def worst_m(placed, true_m=HALL_M):
    assert placed.keys() == true_m.keys()
    return Field(true_m, np.empty((0, 2)), []).errors_m(placed).max()


def patch_maker(readings):
    maker = PatchMaker("a", {}, {})
    for start in range(0, len(readings), 6):
        maker.add(readings[start : start + 6])
        assert len(maker.readings) <= 12_000
    return maker


@pytest.mark.slow
def test_the_distributed_survey_keeps_a_walk_through_a_rest():
    found, _ = survey_distributed(log((WALK, 120), (rest, 540)), UNSURVEYED, {})
    assert worst_m(found.placed) < 0.05


LOGS = {
    "rest first": lambda: log((rest, 900), (WALK, 60)),
    "rests between": lambda: log((WALK, 40), (rest, 500), (WALK, 40), (rest, 500)),
    "pacing": lambda: log((WALK, 120), (pace, 600)),
    "circling": lambda: log((WALK, 120), (circle, 600)),
    "one of two tags rests": lambda: sorted(log((WALK, 120)) + [r._replace(target="idle") for r in log((rest, 600))]),
    "one at a time": lambda: one_at_a_time((WALK, 120), (rest, 540)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOGS)
def test_a_patch_is_as_good_as_its_walk(name):
    maker = patch_maker(LOGS[name]())
    assert worst_m(maker.make(maker.take_if_due())) < 0.08
    assert maker.warnings == []


def test_an_hour_of_noise_and_echoes_at_rest_does_not_pass_for_a_walk():
    maker = patch_maker(log((WALK, 120), (rest, 3600), noise_m=0.3, echo_fraction=0.2))
    assert sum(reading.time_s < 120 for reading in maker.readings) > 0.95 * 3600
    assert worst_m(maker.make(maker.take_if_due())) < 0.2


def test_a_walk_too_long_to_hold_is_thinned_all_along():
    def spiral(times_s):
        return [25, 15] + (2 + times_s / 60)[:, None] * np.column_stack([np.cos(times_s / 20), np.sin(times_s / 20)])

    kept_s = [reading.time_s for reading in patch_maker(log((spiral, 1500))).readings]
    assert np.histogram(kept_s, 5, (0, 1500))[0].min() > 300


def test_an_anchor_that_is_moved_twice_is_found_each_time():
    maker = patch_maker(log((WALK, 200), (rest, 400)))
    for from_s, place_m in ((600, (47, 27)), (1200, (50, 25))):
        moved_m = HALL_M | {"d": place_m}
        maker.add(log((WALK, 120), (rest, 480), true_m=moved_m, from_s=from_s))
        assert worst_m(maker.make(maker.take_if_due()), moved_m) < 0.08


def test_ranges_from_before_most_anchors_were_moved_are_forgotten():
    moved_m = HALL_M | {"b": (20, 4), "c": (45, -3), "d": (53, 24), "f": (-4, 26)}
    maker = patch_maker(log((WALK, 300)) + log((WALK, 200), (rest, 400), true_m=moved_m, from_s=300))
    assert worst_m(maker.make(maker.take_if_due()), moved_m) < 0.08
    maker.add(log((rest, 200), true_m=moved_m, from_s=900))
    assert maker.take_if_due()[0].time_s > 300


@pytest.mark.parametrize("path", [rest, pace])
def test_a_moved_anchor_keeps_its_place_until_a_walk_can_tell_the_new_one(path):
    maker = patch_maker(log((WALK, 120)) + log((path, 600), true_m=HALL_M | {"d": (47, 27)}, from_s=120))
    assert worst_m(maker.make(maker.take_if_due())) < 0.08


def test_ranges_that_share_no_place_or_are_no_numbers_stay_bounded():
    maker = PatchMaker("a", {}, {})
    maker.add([Reading(n, "tag", f"n{n // 400}", "range_m", (0, math.nan, math.inf, -1)[n % 4]) for n in range(30_000)])
    assert 0 < len(maker.readings) <= 12_000


def test_the_central_survey_is_not_swamped_by_a_rest():
    surveyor = Surveyor(UNSURVEYED)
    surveyor.add(log((rest, 1800), (WALK, 60), (rest, 1800)))
    assert worst_m(surveyor.result().placed) < 0.08
