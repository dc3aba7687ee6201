"""No fix is confidently wrong, whatever has gone wrong, and the warnings name the cause."""

import itertools
import math

import numpy as np
import pytest

from dopplernet.estimator import Round, Start, Tracker
from dopplernet.experiments.scenes.mishaps import MISHAPS, SETUPS, MishapLog, damaged, mixtures
from tests.estimator.scenes import LAP, RING_M, errors_m, readings_of, through


def wrong_fraction(outcomes):
    return np.concatenate([outcome.confidently_wrong for outcome in outcomes]).mean()


def room(seed=0):
    return MishapLog(SETUPS["4 ranges"], np.random.default_rng(seed))


@pytest.mark.parametrize("setup", SETUPS)
def test_a_clean_log_is_trusted_and_gives_no_warning(setup):
    for outcome in (damaged(setup, [], seed).track() for seed in range(3)):
        assert (outcome.warnings, wrong_fraction([outcome]) < 0.002, outcome.trusted.mean() > 0.9) == ([], True, True)


@pytest.mark.slow
@pytest.mark.parametrize("mishap", MISHAPS)
def test_few_fixes_are_confidently_wrong_after_any_mishap(mishap):
    assert wrong_fraction(damaged(setup, [mishap], seed).track() for seed, setup in enumerate(SETUPS)) <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize("setup", SETUPS)
def test_or_after_any_two(setup):
    assert wrong_fraction(trial.track() for trial in mixtures(setup, count=12)) <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize("mishap", ["all stick", "two tags, one id", "heights' frame", "garbage later"])
def test_or_when_it_is_smoothed(mishap):
    assert wrong_fraction([damaged("4 ranges", [mishap], 1).track(smooths=True)]) <= 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setup", "mishap", "words"),
    [
        ("8 beats", "one sticks", "a1 got stuck at 83 s"),
        ("4 radars", "all stick", "a0, a1, a2, a3 got stuck"),
        ("5 ranges in turn", "sentinel", "the value -1 seems to mean no reading"),
        ("8 ranges", "one goes deaf", "a1 has been silent since 88 s"),
        ("4 ranges", "common offset", "read about 4.0 m too short"),
        ("6 arrivals", "two tags, one id", "two tags with one id"),
        ("8 beats", "clock restarts", "a clock that restarted"),
        ("8 ranges", "garbage later", "did not agree with the layout"),
        ("4 ranges", "heights' frame", "1.6 m above or below the nodes, and not 9.6 m"),
        ("4 ranges", "target's height", "1.6 m above or below the nodes, and not 4.6 m"),
        ("8 beats", "degrees", "as if in degrees"),
    ],
)
def test_the_cause_is_named_and_nothing_else(setup, mishap, words):
    assert [words in warning for warning in damaged(setup, [mishap], 0).track().warnings] == [True]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("metres", "symbol"), [(0.3048, "ft"), (0.0254, "in"), (0.01, "cm"), (0.001, "mm")])
def test_the_unit_of_ranges_or_of_nodes_is_named(metres, symbol, seed):
    ranges, nodes = room(seed), room(seed)
    ranges.values /= metres
    nodes.told_nodes_m, nodes.told_height_m = nodes.nodes_m / metres, nodes.told_height_m / metres
    assert f"value_{symbol}," in ranges.track().warnings[0]
    assert f"x_{symbol} " in nodes.track().warnings[0]


def test_swapped_nodes_are_named():
    trial = room()
    trial.told_nodes_m[[0, 1]] = trial.nodes_m[[1, 0]]
    assert trial.track().warnings == ["a0 and a1 seem to be swapped; check their ids"]


@pytest.mark.parametrize("offset_m", [-4, 4, 154])
def test_a_large_offset_of_all_ranges_is_taken_off(offset_m):
    trial = room()
    trial.values += offset_m
    outcome = trial.track()
    assert (outcome.errors_m[100:].mean() < 0.06, outcome.trusted[300:].mean() > 0.98) == (True, True)


def test_a_smaller_offset_is_named_and_covered_by_sigma():
    trial = room()
    trial.values += 1.5
    outcome = trial.track()
    assert (outcome.errors_m[100:].mean() < 0.5, outcome.confidently_wrong.any()) == (True, False)
    assert ["1.5 m too long" in words for words in outcome.warnings] == [True]


@pytest.mark.parametrize("seed", range(4))
def test_a_track_becomes_as_good_after_garbage_as_without(seed):
    clean, spoilt = (damaged("8 beats", mishaps, seed).track() for mishaps in ([], ["garbage first"]))
    assert spoilt.errors_m[200:].mean() < 1.2 * clean.errors_m[200:].mean()


def test_exact_ranges_follow_a_sudden_reversal():
    path = through((0, 10, 10), (10, 30, 10), (20, 10, 10))
    fixes = Tracker(RING_M).track(readings_of(path, np.arange(0.1, 20, 0.25), "range_m", 0.03))
    assert errors_m(fixes, path).max() < 0.2


@pytest.mark.parametrize(("noise", "step", "hold"), [(0, 1e-9, 1), (0.01, 0.1, 1), (0.02, 0.01, 1), (0.05, 0.001, 6)])
def test_a_target_at_rest_is_not_stuck_though_its_sensors_are_exact_or_coarse_or_slow(noise, step, hold):
    path, times_s = through((0, 10, 10), (20, 14, 13), (21, 14, 13)), np.arange(0, 100, 0.1)
    fresh = readings_of(path, times_s[::hold], "range_m", noise)
    held = [one._replace(time_s=one.time_s + 0.1 * age) for one in fresh for age in range(hold)]
    tracker = Tracker(RING_M)
    fixes = tracker.track(one._replace(value=round(one.value / step) * step) for one in held)
    assert (tracker.warnings(), np.mean([fix.status in ("ok", "resting") for fix in fixes]) > 0.98) == ([], True)


def test_pacing_up_and_down_is_not_two_tags():
    path = through(*((4.0 * leg, 20 + 6 * (leg % 2), 15) for leg in range(40)))
    tracker = Tracker(RING_M)
    tracker.place("cart", Start(20, 15))
    fixes = tracker.track(readings_of(path, np.arange(0.1, 150, 0.9)))
    assert (tracker.warnings(), {fix.status for fix in fixes} - {"resting"}) == ([], {"ok"})


def tracker_of(trial):
    settings = trial.settings()
    return settings.new_tracker(settings.nodes_m)


@pytest.mark.parametrize("mishap", ["all stick", "two tags, one id", "common offset"])
def test_rounds_one_by_one_and_out_of_order_end_as_the_whole_log_does(mishap):
    trial = damaged("4 ranges", [mishap], 0)
    whole, tracker = trial.track(), tracker_of(trial)
    rounds = [Round(t, "cart", list(own)) for t, own in itertools.groupby(trial.readings(), lambda one: one.time_s)]
    rounds[10::20], rounds[11::20] = rounds[11::20], rounds[10::20]
    assert [tracker.update(round_) for round_ in rounds][-1] == whole.fixes[-1]
    assert tracker.warnings() == whole.warnings


def test_a_fault_that_has_passed_is_forgotten_if_so_asked():
    trial = room()
    trial.values[50:100, 2] = trial.values[49, 2]
    (tracker := tracker_of(trial)).track(trial.readings())
    assert ([words[:12] for words in tracker.warnings()], tracker.warnings(within_s=30)) == (["a2 got stuck"], [])


def echoing(fraction, ranges_period_s=math.inf):
    """For some seconds at a time, a node reads an echo that comes from another side."""
    draws, times_s = np.random.default_rng(0), np.arange(0.2, 120, 0.42)
    readings = readings_of(LAP, times_s, "radial_mps", 0.05)
    is_echo, sides = draws.random((60, 8)) < fraction, draws.uniform(0, math.tau, (60, 8))
    for at, one in enumerate(readings):
        if is_echo[spell := (int(one.time_s / 2), at % 8)]:
            readings[at] = one._replace(value=1.3 * math.cos(sides[spell]))
    ranges = readings_of(LAP, np.arange(1, 120, min(ranges_period_s, 1e3)), "range_m", 0.1)
    tracker = Tracker(RING_M)
    tracker.place("cart", Start(*LAP(0.2)))
    fixes = tracker.track(readings + ranges[::9] * math.isfinite(ranges_period_s))
    return errors_m(fixes, LAP), np.array([fix.sigma_m for fix in fixes]), tracker.warnings()


def test_among_echoes_sigma_covers_the_error_and_rare_ranges_help():
    (alone_m, sigmas_m, warnings), (helped_m, _, helped_warnings) = echoing(0.5), echoing(0.5, ranges_period_s=2)
    assert np.mean(alone_m > 3 * sigmas_m) < 0.05
    assert helped_m.mean() < 0.7 * alone_m.mean()
    assert ["too reflective" in words for words in warnings] == [True]
    assert not any("too reflective" in words for words in helped_warnings)
