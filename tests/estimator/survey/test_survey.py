"""Central SLAT."""

import math
import pickle

import numpy as np
import pytest
from scipy.signal import lfilter

from dopplernet.estimator.survey.frame import Tape
from dopplernet.estimator.survey.surveyor import Surveyor
from dopplernet.experiments.scenes.survey import FLOORS, Field, block, hear, office, scatter
from dopplernet.experiments.scenes.tracking import curve

HALL_M = {"a": (0, 0), "b": (24, 1), "c": (50, 0), "d": (49, 29), "e": (26, 31), "f": (1, 30)}
NOWHERE = (math.nan, math.nan, 0.0)


def survey(readings, nodes_m, **settings):
    surveyor = Surveyor(nodes_m, **settings)
    surveyor.add(readings)
    return surveyor.result()


def walk(true_m=HALL_M, from_s=0, until_s=200, period_s=0.5, seed=0, path=None):
    times_s = np.arange(from_s, until_s, period_s, dtype=float)
    events_m = (path or curve(np.random.default_rng(1), 60))(times_s)
    readings = hear(true_m, times_s, events_m, np.random.default_rng(seed), reach_m=100)
    return Field({node: np.array(place) for node, place in true_m.items()}, events_m, readings)


def misses_m(found, true_m=HALL_M):
    return {node: math.dist(place[:2], true_m[node]) for node, place in found.placed.items()}


def given(*nodes, true_m=HALL_M):
    return {node: (*place, 0.0) if node in nodes else NOWHERE for node, place in true_m.items()}


@pytest.mark.parametrize("echo_fraction", [0, 0.1])
def test_the_papers_field_is_placed_with_honest_sigmas(echo_fraction):
    field = scatter(block(10, 6), np.random.default_rng(0), echo_fraction=echo_fraction)
    found = survey(field.readings, field.unsurveyed())
    errors_m, sigmas_m = field.errors_m(found.placed), np.array([place.sigma_m for place in found.placed.values()])
    assert (len(errors_m), found.unplaced) == (60, {})
    assert errors_m.mean() < 0.025
    assert 0.6 < math.sqrt(np.mean((errors_m / sigmas_m) ** 2)) < 1.5
    assert found.range_noise_m == pytest.approx(0.08, rel=0.1)
    assert [words for words in found.warnings if "arbitrary, and may be mirrored" in words]


@pytest.mark.parametrize("floor", FLOORS)
def test_a_floor_that_is_not_convex_comes_out_unfolded(floor):
    field = scatter(FLOORS[floor], np.random.default_rng(1))
    found = survey(field.readings, field.unsurveyed())
    assert not found.unplaced
    assert field.errors_m(found.placed).mean() < 0.1


def test_batches_improve_the_map_while_the_state_stays_the_same_size():
    surveyor, sigmas_m, sizes = Surveyor(given()), [], []
    for batch in range(6):
        field = walk(from_s=60 * batch, until_s=60 * (batch + 1), seed=batch)
        surveyor.add(field.readings)
        sigmas_m.append(surveyor.result().placed["a"].sigma_m)
        sizes.append(len(pickle.dumps(surveyor._submaps)))
    assert sigmas_m == sorted(sigmas_m, reverse=True)
    assert sigmas_m[-1] < sigmas_m[0] / 2
    assert max(sizes) < 1.1 * sizes[0]
    assert field.errors_m(surveyor.result().placed).mean() < 0.03


def test_sigmas_allow_for_errors_that_last():
    """Each node's error keeps 0.9 of its last, so 400 ranges are worth about 20."""
    scaled = []
    for seed in range(4):
        field = walk()
        shocks_m = np.random.default_rng(seed).normal(0, 0.3 * math.sqrt(1 - 0.9**2), (400, len(HALL_M)))
        errors_m = lfilter([1], [1, -0.9], shocks_m, axis=0).ravel()
        readings = [r._replace(value=r.value + error_m) for r, error_m in zip(field.readings, errors_m, strict=True)]
        placed = survey(readings, given()).placed
        scaled += list(field.errors_m(placed) / [place.sigma_m for place in placed.values()])
    assert 0.3 < math.sqrt(np.mean(np.square(scaled))) < 1.6


def test_ranges_may_come_one_at_a_time():
    field = walk(period_s=0.05)
    turns = [r for r in field.readings if r.node == "abcdef"[round(r.time_s / 0.05) % 6]]
    assert field.errors_m(survey(turns, given()).placed).max() < 0.06


def test_a_tape_corrects_the_scale_and_the_offset_is_learnt():
    field = walk()
    readings = [reading._replace(value=1.07 * reading.value + 0.17) for reading in field.readings]
    assert field.errors_m(survey(readings, given()).placed).mean() > 1
    found = survey(readings, given(), tapes=[Tape("a", "d", math.dist(HALL_M["a"], HALL_M["d"]))])
    assert field.errors_m(found.placed).max() < 0.05
    assert found.range_scale == pytest.approx(1.07, abs=0.005)
    assert found.range_offset_m == pytest.approx(0.17, abs=0.1)


def test_three_surveyed_nodes_fix_the_frame_and_heights_are_used():
    heights_m = dict(zip(HALL_M, [3, 8, 2, 6, 9, 4], strict=True))
    readings = [r._replace(value=math.hypot(r.value, heights_m[r.node] - 1)) for r in walk().readings]
    nodes_m = {node: (*place[:2], heights_m[node]) for node, place in given("a", "c", "e").items()}
    found = survey(readings, nodes_m, height_m=1.0)
    assert max(misses_m(found).values()) < 0.05
    assert (found.placed["c"], found.warnings) == ((50, 0, 0), [])


def test_two_surveyed_nodes_leave_the_mirror_open():
    assert survey(walk().readings, given("a", "c")).warnings[0].startswith("the map's frame may be mirrored")


def test_a_mistyped_position_is_outvoted_and_named():
    found = survey(walk().readings, given(*"abcde") | {"b": (42, 1, 0)})
    assert max(misses_m(found).values()) < 0.05
    assert found.warnings[0].startswith("b is 1")


@pytest.mark.parametrize("batches", [1, 2])
def test_a_node_that_was_moved_and_one_that_was_added_are_placed_where_they_now_are(batches):
    later_m = HALL_M | {"d": (47, 27), "new": (25, 15)}
    before, after = walk().readings, walk(later_m, 200, 400, seed=1).readings
    surveyor = Surveyor(given("a", "c", "e", true_m=later_m))
    for batch in [before + after] if batches == 1 else [before, after]:
        surveyor.add(batch)
    found = surveyor.result()
    assert not found.unplaced
    assert max(misses_m(found, later_m).values()) < 0.06
    assert [words[:15] for words in found.warnings] == ["d was moved 2.8"]


def test_a_straight_walk_places_nothing_and_says_where_to_walk():
    field = walk(path=lambda times_s: np.column_stack([times_s / 4, np.full_like(times_s, 12)]))
    found = survey(field.readings, given())
    assert not found.placed
    assert all("mirror image" in reason and "walk a loop" in reason for reason in found.unplaced.values())


def test_each_node_that_cannot_be_placed_has_its_reason():
    far = [f"far-{node}" for node in "abcd"]
    there = [r._replace(node=f"far-{r.node}") for r in walk(from_s=300, until_s=500).readings if r.node < "e"]
    here = [r for r in walk(HALL_M | {"shy": (9, 9)}).readings if r.node != "shy" or r.time_s < 2]
    found = survey(here + there, dict.fromkeys([*HALL_M, *far, "shy", "dead"], NOWHERE))
    assert list(found.placed) == list(HALL_M)
    assert "separate group" in found.unplaced["far-a"]
    assert found.unplaced["shy"].startswith("too few events: it heard 4")
    assert found.unplaced["dead"].startswith("there are no ranges")


def test_a_tag_that_stands_still_places_nothing():
    assert not survey(walk(path=lambda times_s: np.tile([20.0, 10.0], (len(times_s), 1))).readings, given()).placed


def test_a_corridor_round_a_solid_core_keeps_its_bend(monkeypatch):
    monkeypatch.setattr("dopplernet.estimator.survey.solver.walls.FRESH_CHAINS", 1)  # to keep the test short
    field = office(np.random.default_rng(0))
    plain, found = (survey(field.readings, field.unsurveyed(), is_patient=patient) for patient in (False, True))
    assert field.errors_m(plain.placed).mean() > 5
    assert field.errors_m(found.placed).mean() < 1.5
    assert all([words for words in one.warnings if "paths are blocked" in words] for one in (plain, found))
