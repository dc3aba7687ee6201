import math

import numpy as np
import pytest
from scipy.signal import lfilter

from dopplernet.estimator import Start, Tracker
from dopplernet.experiments.bench.bench_accuracy import tuned_ekf_error_m
from dopplernet.experiments.scenes import tracking
from tests.estimator.scenes import LAP, RING_M, errors_m, readings_of, through

TIMES_S = np.arange(0.3, 120, 0.6)


def track(readings, start=None, nodes_m=RING_M, **settings):
    tracker = Tracker(nodes_m, **settings)
    if start:
        tracker.place("cart", Start(*start))
    return tracker.track(readings), tracker.warnings()


def spoil(readings, change):
    return [reading._replace(value=change(reading)) for reading in readings]


def assert_honest(fixes, path):
    trusted = [fix for fix in fixes if fix.status != "searching"]
    assert np.mean(errors_m(trusted, path) > [3 * fix.sigma_m for fix in trusted]) < 0.03


@pytest.mark.parametrize(
    ("kind", "noise", "max_m"),
    [
        ("beat_hz", 0.02, 0.2),
        ("beat_hz", 0.21, 0.7),
        ("beat_hz", 1.0, 2.5),
        ("radial_mps", 0.06, 0.4),
        ("range_m", 0.5, 0.4),
    ],
)
def test_it_finds_and_follows_a_target_whatever_the_kind_and_the_noise(kind, noise, max_m):
    fixes, warnings = track(readings_of(LAP, TIMES_S, kind, noise))
    assert errors_m(fixes, LAP)[40:].mean() < max_m
    assert np.mean([fix.status == "ok" for fix in fixes]) > 0.7
    assert warnings == []
    assert_honest(fixes, LAP)


def test_it_beats_the_papers_on_sudden_turns():
    draws = np.random.default_rng(0)
    scene = tracking.observe([tracking.zigzag(draws, 4) for _ in range(8)], 1 + 1.7 * np.arange(100), draws)
    assert scene.mean_error_m(scene.track("auto")) < 0.8 * scene.mean_error_m(scene.track("cnls-ekf"))


def test_on_curves_it_matches_an_ekf_that_was_tuned_for_them():
    draws = np.random.default_rng(0)
    scene = tracking.observe([tracking.curve(draws, lap_s=60) for _ in range(8)], 1 + 0.8 * np.arange(100), draws)
    assert scene.mean_error_m(scene.track("auto")) < 1.15 * tuned_ekf_error_m(scene, 0.21)


def test_a_long_stop_neither_drifts_nor_grows_more_certain():
    path = through((0, 10, 10), (10, 22, 10), (400, 22, 10), (410, 22, 22))
    fixes, _ = track(readings_of(path, np.arange(0.2, 410, 0.5)), (10, 10))
    still = [fix for fix in fixes if 15 < fix.time_s < 400]
    assert math.dist((still[0].x_m, still[0].y_m), (still[-1].x_m, still[-1].y_m)) < 0.25
    assert still[-1].sigma_m >= still[0].sigma_m
    assert np.mean([fix.status == "resting" for fix in still]) > 0.95
    assert errors_m(fixes, path)[-1] < 1


def test_a_slow_target_is_not_taken_for_one_at_rest():
    path = through((0, 10, 10), (150, 25, 10))
    assert errors_m(track(readings_of(path, np.arange(0.2, 150, 0.42)), (10, 10))[0], path).max() < 2


def test_a_target_that_never_moves_is_never_said_to_be_found():
    fixes, _ = track(readings_of(through((0, 10, 10), (1, 10, 10)), TIMES_S[:100]))
    assert {fix.status for fix in fixes} == {"searching"}
    assert min(fix.sigma_m for fix in fixes) > 10


def test_a_tag_that_slept_carries_on_from_where_it_stopped():
    path = through((0, 10, 10), (10, 22, 10), (600, 22, 10), (610, 22, 22))
    fixes, _ = track(readings_of(path, np.r_[np.arange(0.2, 14, 0.5), np.arange(600.3, 610, 0.5)]), (10, 10))
    woken = [fix for fix in fixes if fix.time_s > 600]
    assert errors_m(woken, path).max() < 2
    assert_honest(woken, path)


def test_outlying_readings_and_jumps_of_the_offset_do_little_harm():
    draws = np.random.default_rng(1)
    readings = spoil(
        readings_of(LAP, TIMES_S),
        lambda r: r.value + 65 * (r.time_s // 7 % 2) + (draws.random() < 0.05) * draws.normal(0, 20),
    )
    assert errors_m(track(readings, LAP(0.3))[0], LAP).mean() < 0.7


def test_a_receivers_bias_is_learnt_and_not_just_ignored():
    readings = spoil(readings_of(LAP, TIMES_S), lambda r: r.value + 3 * (r.node == "a1"))
    fixes, warnings = track(readings, LAP(0.3))
    assert errors_m(fixes, LAP).mean() < 0.8
    assert np.mean([fix.readings_used for fix in fixes[-50:]]) > 7.8
    assert [words.split()[0] for words in warnings] == ["a1"]


def test_ranges_one_at_a_time_that_read_long_and_are_often_blocked():
    draws = np.random.default_rng(2)
    readings = readings_of(LAP, np.arange(0.1, 120, 0.1), "range_m", 0.1)[::9]
    readings = spoil(readings, lambda r: 1.07 * r.value + 0.17 + (draws.random() < 0.25) * draws.exponential(4))
    assert errors_m(track(readings)[0], LAP)[200:].mean() < 0.35


def test_kinds_that_are_each_too_few_add_up():
    def some(kind, noise, *nodes):
        return readings_of(LAP, TIMES_S, kind, noise, {node: RING_M[node] for node in nodes})

    fixes, _ = track(
        some("beat_hz", 0.21, "a0", "a3", "a5") + some("radial_mps", 0.06, "a1") + some("range_m", 0.1, "a2", "a7")
    )
    assert errors_m(fixes, LAP)[60:].mean() < 0.7


def test_heights_the_carrier_and_the_wave_speed_are_used():
    high_m = {node: (x, y, 12.0) for node, (x, y, _) in RING_M.items()}
    readings = spoil(readings_of(LAP, TIMES_S, nodes_m=high_m, height_m=2), lambda r: r.value * 100)
    fixes, _ = track(readings, LAP(0.3), high_m, height_m=2, wave_speed_mps=343, carrier_hz=343 / 0.006909)
    assert errors_m(fixes, LAP).mean() < 0.7


def test_it_is_found_again_after_a_blackout_and_says_so_meanwhile():
    fixes, _ = track(readings_of(LAP, TIMES_S[(TIMES_S < 25) | (TIMES_S > 85)]), LAP(0.3))
    after = [fix for fix in fixes if fix.time_s > 85]
    assert (after[0].sigma_m > 5 * after[-1].sigma_m, after[-1].status) == (True, "ok")
    assert errors_m(after, LAP)[0] < 2 * after[0].sigma_m
    assert errors_m(after, LAP)[-20:].mean() < 1


def test_it_is_found_again_after_a_walk_out_of_coverage():
    path = through((0, 25, 15), (100, 155, 15), (200, 25, 15), (215, 25, 28), (240, 5, 5))
    readings = readings_of(path, np.arange(0.2, 240, 0.7))
    fixes, _ = track([r for r in readings if math.dist(path(r.time_s), RING_M[r.node][:2]) < 70], (25, 15))
    assert "searching" in {fix.status for fix in fixes}
    assert errors_m(fixes, path)[-30:].mean() < 1
    assert_honest(fixes, path)


def test_a_wrong_start_is_noticed_and_mended():
    assert errors_m(track(readings_of(LAP, TIMES_S), (30, 20))[0], LAP)[60:].mean() < 0.8


@pytest.mark.parametrize(
    ("readings", "culprits"),
    [
        (
            [r._replace(node={"a1": "a4", "a4": "a1"}.get(r.node, r.node)) for r in readings_of(LAP, TIMES_S)],
            ["a1", "a4"],
        ),
        (readings_of(LAP, TIMES_S, nodes_m=RING_M | {"a1": (10, -3, 0)}), ["a1"]),
        (
            spoil(readings_of(LAP, TIMES_S, "radial_mps", 0.06), lambda r: -r.value if r.node == "a6" else r.value),
            ["a6"],
        ),
        (readings_of(LAP, TIMES_S, "range_m", 0.1, RING_M | {"a3": (47, 19, 0)}), ["a3"]),
    ],
    ids=["swapped", "moved", "wrong sign", "moved, ranges"],
)
def test_a_node_that_disagrees_is_named_and_outvoted(readings, culprits):
    fixes, warnings = track(readings, LAP(0.3))
    assert [words.split()[0] for words in warnings] == culprits
    assert errors_m(fixes, LAP)[-60:].mean() < 2


def test_a_poor_layout_is_named():
    line_m = {f"b{number}": (10.0 * number, 0.0, 0.0) for number in range(6)}
    fixes, warnings = track(readings_of(LAP, TIMES_S[:60], nodes_m=line_m), nodes_m=line_m)
    assert np.mean([fix.status == "searching" for fix in fixes]) > 0.8
    assert (errors_m(fixes, LAP) < [2 * fix.sigma_m for fix in fixes]).all()
    assert "b0, b1, b2, b3, b4, b5 lie on one line" in warnings[0]
    three = [reading for reading in readings_of(LAP, TIMES_S[:60]) if reading.node in ("a0", "a2", "a5")]
    assert "too few receivers: only a0, a2, a5" in track(three, LAP(0.3))[1][0]


def test_a_known_start_outlives_a_late_first_round():
    path = tracking.through(np.array([(41.0, 10.0), (20.0, 20.0)]), 0.25)
    scene = tracking.observe([path], np.arange(6.0, 40, 5), np.random.default_rng(0))
    tracker = Tracker(scene.nodes_m)
    tracker.place("t0", Start(41, 10, time_s=0))
    assert scene.mean_error_m(tracker.track(scene.readings)) < 1.5


def test_sigma_allows_for_errors_that_last():
    """Each node's error keeps 0.9 of its last, so averaging many rounds gains far less than it seems to."""
    path, times_s = through((0, 20, 15), (400, 30, 15)), np.arange(0, 400, 0.2)
    readings = readings_of(path, times_s, "range_m", noise=0)
    shocks_m = np.random.default_rng(0).normal(0, 0.3 * math.sqrt(1 - 0.9**2), (len(times_s), len(RING_M)))
    errors = iter(lfilter([1], [1, -0.9], shocks_m, axis=0).ravel())
    fixes = track(spoil(readings, lambda reading: reading.value + next(errors)))[0][500:]
    assert 0.5 < math.sqrt(np.mean((errors_m(fixes, path) / [fix.sigma_m for fix in fixes]) ** 2)) < 1.5
