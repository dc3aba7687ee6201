"""Each rule of `auto` on a scene that is made for it. That of rest is in test_auto.py."""

import math

import numpy as np
import pytest

from dopplernet.estimator import Start, Tracker
from dopplernet.experiments.bench.bench_ablation import FULL, WITHOUT
from dopplernet.experiments.scenes.mishaps import damaged
from tests.estimator.scenes import LAP, RING_M, errors_m, readings_of, through

TIMES_S = np.arange(0.3, 120, 0.6)


def track(readings, without=FULL, start=None, nodes_m=RING_M):
    tracker = Tracker(nodes_m, filter_name=WITHOUT[without])
    if start:
        tracker.place("cart", Start(*start))
    return tracker.track(readings)


def rms(values):
    return math.sqrt(np.mean(np.square(values)))


def sigmas_m(fixes):
    return np.array([fix.sigma_m for fix in fixes])


def gaps_m(fixes, others):
    return np.array([math.dist((a.x_m, a.y_m), (b.x_m, b.y_m)) for a, b in zip(fixes, others, strict=True)])


def test_turn_modes_follow_sudden_reversals():
    path = through((0, 20, 15), *((3.03 + 3 * leg, 20 + 12 * (leg % 2), 15) for leg in range(11)))
    readings = readings_of(path, np.arange(0.3, 30, 0.1), "radial_mps", 0.06)
    on, off = (rms(errors_m(track(readings, without, path(0)), path)) for without in (FULL, "turn modes"))
    assert on < 0.08
    assert off > 1.5 * on


def test_curve_modes_follow_a_circle():
    def path(time_s):
        return 25 + 10 * math.cos(time_s / 8), 15 + 10 * math.sin(time_s / 8)

    readings = readings_of(path, np.arange(0.3, 120, 0.2), "radial_mps", 0.06)
    on, off = (rms(errors_m(track(readings, without, path(0.3)), path)) for without in (FULL, "curve modes"))
    assert on < 0.15
    assert off > 2 * on


def test_outliers_are_rejected():
    draws = np.random.default_rng(1)
    clean = readings_of(LAP, TIMES_S, "range_m", 0.3)
    spoilt = [r._replace(value=r.value + draws.choice([0, -2.5, 2.5], p=[0.9, 0.05, 0.05])) for r in clean]
    best, on, off = (
        rms(errors_m(track(*case), LAP)[20:]) for case in ([clean], [spoilt], [spoilt, "rejection within 11 sigmas"])
    )
    assert on < 1.3 * best
    assert off > 2 * best


@pytest.mark.parametrize("noise_m", [0.03, 1.5])
def test_sigma_follows_the_true_noise(noise_m):
    readings = readings_of(LAP, TIMES_S, "range_m", noise_m)
    on, off = (track(readings, without)[50:] for without in (FULL, "learning of noise, and alarms"))
    on, off = (rms(errors_m(fixes, LAP)) / rms(sigmas_m(fixes)) for fixes in (on, off))
    assert 1 / 1.5 < on < 1.5
    assert not 1 / 2 < off < 2


def test_a_learnt_bias_no_longer_drags_the_track():
    readings = [r._replace(value=r.value + 0.6 * (r.node == "a1")) for r in readings_of(LAP, TIMES_S)]
    on, off = (rms(errors_m(track(readings, without, LAP(0.3)), LAP)[100:]) for without in (FULL, "learning of bias"))
    assert on < 0.6
    assert off > 1.5 * on


def test_a_stuck_reading_is_as_good_as_none():
    """The target creeps, so the stale range is no outlier. Jitter hides that it is stuck."""
    path, draws = through((0, 25, 10), (120, 25, 11)), np.random.default_rng(1)
    readings = readings_of(path, TIMES_S, "range_m", 0.3)
    kept = [r for r in readings if r.node != "a1" or r.time_s < 30]
    stale_m = [r.value for r in kept if r.node == "a1"][-1]
    stuck = [r._replace(value=stale_m) for r in readings if r.node == "a1" and r.time_s >= 30]
    jittering = [r._replace(value=r.value + draws.normal(0, 1e-6)) for r in stuck]
    silent, on, off = (track(kept + more)[70:] for more in ([], stuck, jittering))
    assert max(fix.readings_used for fix in on) == 7
    assert max(fix.readings_used for fix in off) == 8
    assert rms(gaps_m(on, silent)) < 0.01 < rms(gaps_m(off, silent))


def test_once_a_target_has_met_the_line_of_two_anchors_the_covariance_covers_its_mirror_image():
    nodes_m = {"a": (0, 0, 0), "b": (20, 0, 0), "c": (10, 15, 0)}
    path = through((0, 5, 6), (15, 10, 0), (30, 15, 6))
    readings = readings_of(path, TIMES_S[:50], "range_m", 0.1, nodes_m)
    fixes = track([r for r in readings if r.node != "c"], start=path(0.3), nodes_m=nodes_m)
    assert sigmas_m(fixes[:12]).max() < 1
    for fix in fixes[25:]:
        xx, xy, yy = fix.covariance_m2
        for side in (1, -1):
            miss_m = np.multiply(path(fix.time_s), (1, side)) - (fix.x_m, fix.y_m)
            assert miss_m @ np.linalg.solve([[xx, xy], [xy, yy]], miss_m) < 3**2
    assert sigmas_m(track(readings, start=path(0.3), nodes_m=nodes_m)[25:]).max() < 0.5


def test_a_wrong_track_is_replaced_by_a_rival():
    """The target is moved between two rounds, which rates cannot see."""
    path = through((0, 6, 5), (30, 44, 5), (30.01, 10, 25), (55, 40, 25), (70, 40, 8))
    readings = readings_of(path, TIMES_S[TIMES_S < 70])
    on, off = (errors_m(track(readings, without), path) for without in (FULL, "rivals"))
    assert max(on[40:50].max(), off[40:50].max()) < 2
    assert on[70:].mean() < 1
    assert off[70:].mean() > 5


@pytest.mark.parametrize(("kind", "noise"), [("range_m", 0.1), ("radial_mps", 0.06)])
def test_readings_in_one_round_or_in_several_give_nearly_the_same_fix(kind, noise):
    readings = readings_of(LAP, TIMES_S, kind, noise)
    spread = [r._replace(time_s=r.time_s + 1e-4 * int(r.node[1])) for r in readings]
    joint, single = track(readings, start=LAP(0.3))[20:], track(spread, start=LAP(0.3))[7::8][20:]
    assert rms(gaps_m(joint, single)) < rms(sigmas_m(joint)) / 2
    assert rms(sigmas_m(single)) == pytest.approx(rms(sigmas_m(joint)), rel=0.25)


def test_smoothing_keeps_the_status_of_an_alarm():
    trial = damaged("4 ranges", ["garbage later"], 1)
    forward, smoothed = trial.track(), trial.track(smooths=True)
    # A fix within 2 m is always narrow enough, so only an alarm can have it searching.
    is_alarmed = np.array([fix.status == "searching" and fix.sigma_m < 2 for fix in forward.fixes])
    assert is_alarmed.sum() > 5
    assert not smoothed.trusted[is_alarmed].any()
    assert smoothed.trusted[~is_alarmed].mean() > 0.8
