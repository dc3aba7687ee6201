"""Several people from speeds that name nobody."""

import itertools
import math
from collections import defaultdict
from dataclasses import replace
from statistics import mean, median

import numpy as np
import pytest

from dopplernet.analysis.people_score import score_people
from dopplernet.estimator import Estimate, PeopleTracker, Reading, Tracker
from dopplernet.estimator.models.state import Gaussian
from dopplernet.estimator.tracking.people.crowd import unhidden
from dopplernet.estimator.tracking.people.radars import Radars, View
from dopplernet.estimator.tracking.people.scans import Scans
from dopplernet.experiments.scenes.people import Lists, yard

# What is asserted of a random walk must hold over several, and not for a lucky one.
SEEDS = range(200, 204)


def follow(scene, readings=None, tags=lambda _: ()):
    tracker, scans = PeopleTracker(scene.nodes_m), defaultdict(list)
    for reading in scene.readings if readings is None else readings:
        scans[reading.time_s].append(reading)
    times_s = [round(time_s, 6) for time_s in scene.times_s.tolist()]
    fixes = [fix for at, time_s in enumerate(times_s) for fix in tracker.update(time_s, scans[time_s], tags=tags(at))]
    return fixes, tracker


def scored(scene, fixes):
    return score_people(fixes, dict(zip(scene.times_s, scene.true_m, strict=True)))


def phases(fixes, statuses=("ok", "resting", "ended")):
    return [status for status, _ in itertools.groupby(fix.status for fix in fixes if fix.status in statuses)]


def fraction_of_nobody(scores):
    return sum(score.of_nobody for score in scores) / sum(score.ok_fixes for score in scores)


@pytest.mark.slow
def test_three_people_are_found_and_followed_and_one_who_leaves_is_dropped():
    scores = []
    for seed in SEEDS[:3]:
        fixes, tracker = follow(scene := yard(seed, 3, duration_s=44))
        scores.append(scored(scene, fixes))
        last_statuses = list({fix.target: fix.status for fix in fixes}.values())
        assert (last_statuses.count("ok"), last_statuses.count("resting")) == (2, 0)  # the third has left
        assert len(last_statuses) <= 4
        assert tracker.warnings() == []
    # Two whose paths cross may swap their names, which counts as two changes.
    assert mean(score.switches for score in scores) <= 3
    assert fraction_of_nobody(scores) < 0.01
    assert median(score.ospa_m for score in scores) < 0.25
    assert all(0.3 < score.sigmas < 1.3 for score in scores)


@pytest.mark.slow
def test_few_ok_fixes_are_of_nobody_among_four_radars():
    scores = [scored(scene, follow(scene)[0]) for scene in (yard(seed, 3, 4, duration_s=24) for seed in SEEDS)]
    assert fraction_of_nobody(scores) < 0.05
    assert median(score.ok_fixes for score in scores) > 50


def test_two_whose_speeds_merge_for_a_while_stay_trusted():
    scene = yard(200, 1, duration_s=14)
    draws, nodes_m = np.random.default_rng(0), np.array([place_m[:2] for place_m in scene.nodes_m.values()])
    # They come from two sides, and then walk abreast, 2 m apart.
    x_m = np.interp(scene.times_s, [1, 5, 14], [1, 2.5, 9])
    aside_m = np.interp(scene.times_s, [1, 5, 14], [4, 1, 1])
    true_m = np.stack([np.column_stack([x_m, 5 + side * aside_m]) for side in (-1, 1)], axis=1)
    rates_mps = np.gradient(np.linalg.norm(true_m[:, :, None] - nodes_m, axis=3), scene.times_s, axis=0)
    readings = [
        Reading(round(time_s, 6), "", node, "radial_mps", draws.normal(speed_mps, 0.04))
        for time_s, own_mps in zip(scene.times_s.tolist(), rates_mps, strict=True)
        for node, pair_mps in zip(scene.nodes_m, own_mps.T, strict=True)
        for speed_mps in (pair_mps if np.ptp(pair_mps) > 0.1 else [pair_mps.mean()])
    ]
    fixes, _ = follow(scene := replace(scene, true_m=true_m, readings=readings))
    assert {(fix.target, fix.status) for fix in fixes if fix.time_s > 4} == {("person-1", "ok"), ("person-2", "ok")}
    assert scored(scene, fixes).of_nobody == 0


def test_a_person_hides_one_who_is_behind_and_no_other():
    means = np.array([[3.0, 0, 1, 0], [6, 0.1, 1, 0], [6, 2, 1, 0]])
    people = Gaussian(means, np.tile(0.03**2 * np.eye(4), (3, 1, 1)))
    clear = unhidden(people, np.array([0.9, 1, 1]), np.array([[0.0, 0, 0], [9, 0.2, 0]]))
    assert clear == pytest.approx(np.array([[1, 0], [0.1, 1], [1, 1]]), abs=0.01)


@pytest.mark.parametrize("sigmas_mps", [(0.03, 0.15), (0.05, 0.05)])
def test_the_noise_along_the_line_of_sight_and_across_it_is_learnt(sigmas_mps):
    radars, draws, rows = Radars(np.zeros((4, 3)), [View()] * 4), np.random.default_rng(0), np.arange(4)
    for crossing in np.sin(draws.uniform(0, math.pi, (1000, 2, 4))) ** 2:
        squares = np.interp(crossing, [0, 1], np.square(sigmas_mps)) * draws.chisquare(1, (2, 4))
        radars.learn_people(rows, np.ones((2, 4)), np.ones((2, 4)), squares, crossing)
        radars.learn_lists(rows, np.ones((4, 2)), np.zeros(4))
    assert np.sqrt(radars.noise(0, np.array([0.0, 1.0]))) == pytest.approx(sigmas_mps, rel=0.25)


def test_false_speeds_alone_give_no_track():
    assert follow(yard(200, 0, lists=Lists(false_speeds=0.8), duration_s=20))[0] == []


def stopping(seed, pause_s, watched_s):
    """One person's walk until `watched_s` after the first stop, and the time of that stop."""
    scene = yard(seed, 1, lists=Lists(min_speed_mps=0.1), pause_s=pause_s, duration_s=50)
    steps_m = np.linalg.norm(np.diff(scene.true_m[:, 0], axis=0), axis=1)
    stop_s = scene.times_s[np.argmax(steps_m < 1e-6)]
    is_watched = scene.times_s < stop_s + watched_s
    return replace(scene, times_s=scene.times_s[is_watched], true_m=scene.true_m[is_watched]), stop_s


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_one_who_stops_is_held_and_keeps_the_name(seed):
    scene, stop_s = stopping(seed, pause_s=5, watched_s=6.5)
    fixes, _ = follow(scene)
    assert phases(fixes)[-3:] == ["ok", "resting", "ok"]
    assert {fix.status for fix in fixes if stop_s + 2 < fix.time_s < stop_s + 3.5} == {"resting"}
    assert {fix.target for fix in fixes} == {"person-1"}
    assert math.dist(fixes[-1][2:4], scene.true_m[-1, 0]) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_one_who_stays_still_is_ended_after_ten_seconds(seed):
    scene, stop_s = stopping(seed, pause_s=60, watched_s=13)
    fixes, _ = follow(scene)
    assert phases(fixes)[-3:] == ["ok", "resting", "ended"]
    assert fixes[-1].time_s - stop_s == pytest.approx(10, abs=1)


@pytest.mark.slow
def test_speeds_that_nobody_explains_are_warned_of():
    wrong = {"r1": "r5", "r5": "r2", "r2": "r7", "r7": "r1"}
    statuses = []
    for seed in SEEDS:
        scene = yard(seed, 3, duration_s=16)
        fixes, tracker = follow(scene, [one._replace(node=wrong.get(one.node, one.node)) for one in scene.readings])
        assert "there may be several targets" in tracker.warnings()[0]
        statuses += [fix.status for fix in fixes]
    assert statuses.count("searching") > len(statuses) / 2


def test_a_tags_bearer_gets_no_second_track_and_a_tag_that_lies_still_hides_nobody():
    scene = yard(200, 2, duration_s=20)
    velocities_mps = np.gradient(scene.true_m[:, 0], scene.times_s, axis=0)

    def tags(at):
        time_s, sure_m2 = scene.times_s[at], (0.1, 0.0, 0.1)
        carried = Estimate(time_s, "badge", *scene.true_m[at, 0] + 0.3, *velocities_mps[at], sure_m2, 8, "ok")
        return [carried, Estimate(0.0, "keys", *scene.true_m[45, 1], 0.0, 0.0, sure_m2, 8, "resting")]

    fixes, _ = follow(scene, tags=tags)
    score = score_people(fixes, dict(zip(scene.times_s[:70], scene.true_m[:70, 1:], strict=True)))
    assert {fix.target for fix in fixes} == {"person-1"}
    assert (score.of_nobody, score.ospa_m < 0.25) == (0, True)


def test_radars_that_are_not_in_step_make_scans():
    scene = yard(200, 2, duration_s=12)
    staggered = [one._replace(time_s=one.time_s + 0.01 * int(one.node[1:])) for one in scene.readings]
    scans, tracker = Scans(), PeopleTracker(scene.nodes_m)
    fixes = [fix for scan in scans.add(staggered) for fix in tracker.update(scan.time_s, scan.readings)]
    first = [fix for fix in fixes if fix.target == "person-1"]
    assert len(first) > 0.9 * len(scene.times_s)
    assert math.dist(first[-1][2:4], scene.true_m[-1, 0]) < 0.5


def test_map_coordinates_give_the_same_tracks():
    scene = yard(200, 1, duration_s=4)
    far = replace(scene, nodes_m={node: (x + 5e5, y + 6e6, z) for node, (x, y, z) in scene.nodes_m.items()})
    here, there = (follow(one)[0][-1] for one in (scene, far))
    assert (there.x_m - 5e5, there.y_m - 6e6, there.sigma_m) == pytest.approx((*here[2:4], here.sigma_m), abs=1e-4)


def test_odd_scans_do_no_harm():
    scene = yard(200, 1, duration_s=4)
    fixes, tracker = follow(scene)
    odd = [
        Reading(9.0, "", "r0", "radial_mps", value) for value in (math.nan, math.inf, 1e300, *np.linspace(-2, 2, 99))
    ]
    assert tracker.update(fixes[-1].time_s, scene.readings[-8:]) == []
    assert len(tracker.update(4.2, [*odd, Reading(4.2, "", "stranger", "radial_mps", 1.0)])) == 1
    assert [fix.status for fix in tracker.update(1e9, [])] == ["ended"]
    with pytest.raises(ValueError, match="finite"):
        tracker.update(math.nan, [])


def nearest_speeds(scene, draws):
    """What radars read that give only the speed of the nearest person."""
    readings = []
    for node, place_m in scene.nodes_m.items():
        ranges_m = np.linalg.norm(scene.true_m - place_m[:2], axis=2)
        nearest = np.nanargmin(ranges_m, axis=1)
        rates_mps = draws.normal(np.gradient(ranges_m, scene.times_s, axis=0)[range(len(nearest)), nearest], 0.04)
        readings += [Reading(t, "one", node, "radial_mps", v) for t, v in zip(scene.times_s, rates_mps, strict=True)]
    return readings


@pytest.mark.slow
@pytest.mark.parametrize(("people", "radars"), [(1, 4), (1, 8), (2, 4), (2, 8)])
def test_radars_that_give_one_speed_each_say_when_there_may_be_several(people, radars):
    scores = []
    for seed in range(200, 208):
        tracker = Tracker((scene := yard(seed, people, radars)).nodes_m)
        scores.append(scored(scene, tracker.track(nearest_speeds(scene, np.random.default_rng(seed)))))
        assert any("there may be several targets" in words for words in tracker.warnings()) == (people > 1)
    # With two people, about one walk in five has far more fixes of nobody than the median.
    assert median(score.of_nobody / score.ok_fixes for score in scores) <= (0 if people == 1 else 0.05)
    assert median(score.ok_fixes for score in scores) > (280 if people == 1 else 50)
