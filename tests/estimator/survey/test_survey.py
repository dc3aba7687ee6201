"""Central SLAT."""

import math
import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.signal import lfilter

from dopplernet.estimator.records import Difference
from dopplernet.estimator.survey.frame import Tape
from dopplernet.estimator.survey.solver.normal import Normal
from dopplernet.estimator.survey.solver.state import Prior
from dopplernet.estimator.survey.solver.submap import Submap
from dopplernet.estimator.survey.surveyor import Surveyor
from dopplernet.experiments.scenes.survey import FLOORS, Field, block, hear, scatter, short_walk
from dopplernet.experiments.scenes.tracking import curve
from dopplernet.experiments.sweep.paper_trials import Slat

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


def in_sigmas(field, found):
    return np.linalg.norm(field.errors_m(found.placed)) / np.linalg.norm([one.sigma_m for one in found.placed.values()])


def given(*nodes, true_m=HALL_M):
    return {node: (*place, 0.0) if node in nodes else NOWHERE for node, place in true_m.items()}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [6, 15, 36, 158, 215, 359, 398])
def test_a_short_walk_of_straight_legs_puts_no_node_on_the_wrong_side_of_one(seed):
    field = short_walk(np.random.default_rng(seed))
    found = survey(field.readings, field.unsurveyed())
    assert len(found.placed) >= len(field.true_m) - 1
    assert field.errors_m(found.placed).max() < 0.5  # a node on the wrong side is metres off, whatever its sigma
    assert in_sigmas(field, found) < 3


@pytest.mark.slow
def test_short_walks_as_they_come_place_most_nodes_with_sigmas_neither_too_narrow_nor_too_wide():
    fields = [short_walk(np.random.default_rng(seed)) for seed in range(12)]
    surveys = [survey(field.readings, field.unsurveyed()) for field in fields]
    assert sum(len(found.placed) for found in surveys) > 0.6 * sum(len(field.true_m) for field in fields)
    scaled = [in_sigmas(field, found) for field, found in zip(fields, surveys, strict=True) if found.placed]
    assert max(scaled) < 3
    assert np.median(scaled) > 0.2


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


@pytest.mark.slow
def test_batches_improve_the_map_while_the_state_stays_the_same_size():
    surveyor, sigmas_m, sizes = Surveyor(given(), batch_events=40), [], []
    for batch in range(6):
        field = walk(from_s=200 * batch, until_s=200 * (batch + 1), seed=batch)
        surveyor.add(field.readings)
        sigmas_m.append(surveyor.result().placed["a"].sigma_m)
        sizes.append(len(pickle.dumps((surveyor._atlas.submaps, surveyor._atlas.held))))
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
    found = survey(turns, given())
    assert not found.unplaced
    assert field.errors_m(found.placed).max() < 0.06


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


@pytest.mark.parametrize(("batches", "batch_events"), [(1, None), (2, None), (1, 50)])
def test_a_node_that_was_moved_and_one_that_was_added_are_placed_where_they_now_are(batches, batch_events):
    later_m = HALL_M | {"d": (47, 27), "new": (25, 15)}
    before, after = walk().readings, walk(later_m, 200, 400, seed=1).readings
    surveyor = Surveyor(given("a", "c", "e", true_m=later_m), batch_events=batch_events)
    for batch in [before + after] if batches == 1 else [before, after]:
        surveyor.add(batch)
    found = surveyor.result()
    assert not found.unplaced
    assert max(misses_m(found, later_m).values()) < 0.06
    # In batches, the distance is as it seemed when the move was first seen.
    expected = "d was moved 2." if batch_events else "d was moved 2.8"
    assert [words[: len(expected)] for words in found.warnings] == [expected]


def test_a_straight_walk_places_nothing_and_says_where_to_walk():
    field = walk(path=lambda times_s: np.column_stack([times_s / 4, np.full_like(times_s, 12)]))
    found = survey(field.readings, given())
    assert (found.placed, set(found.unplaced)) == ({}, set(HALL_M))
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


@pytest.mark.slow
def test_a_tag_that_stands_still_places_nothing():
    assert not survey(walk(path=lambda times_s: np.tile([20.0, 10.0], (len(times_s), 1))).readings, given()).placed


@pytest.mark.slow
@pytest.mark.parametrize("batch_events", [50, 5])
def test_small_batches_place_the_papers_field_with_honest_sigmas(batch_events):
    field = scatter(block(10, 6), np.random.default_rng(0))
    found = survey(field.readings, field.unsurveyed(), batch_events=batch_events)
    errors_m = field.errors_m(found.placed)
    assert (len(errors_m), errors_m.mean() < 0.025) == (60, True)
    assert 0.6 < in_sigmas(field, found) < 1.5


@pytest.mark.slow
def test_batches_recover_from_an_early_wrong_fold():
    field, surveyor = walk(until_s=600), Surveyor(given(), batch_events=20)
    surveyor.add(field.readings[:3600])
    (submap,) = surveyor._atlas.submaps
    assert submap.prior is not None
    folded = submap.fit.with_nodes(np.arange(2), submap.fit.nodes_m[[1, 0]])
    surveyor._atlas.submaps = [Submap(folded, Prior(sparse.csr_array(1e6 * np.eye(24)), 1e6 * folded.nodes.ravel()))]
    surveyor.add(field.readings[3600:])
    assert field.errors_m(surveyor.result().placed).max() < 0.1


@pytest.mark.slow
def test_in_batches_a_rest_does_not_outweigh_the_walk():
    rest = walk(from_s=200, until_s=2000, path=lambda times_s: np.tile([20.0, 10.0], (len(times_s), 1)))
    echoed = [r._replace(value=r.value + 0.15 * (r.node == "b")) for r in rest.readings]
    found = survey((field := walk()).readings + echoed, given(), batch_events=100)
    # It is about 0.09 m, and 0.17 m if every range of the rest counts.
    assert not found.unplaced
    assert field.errors_m(found.placed).max() < 0.12


def test_a_wide_site_is_factorised_less_often_and_gives_the_same_map(monkeypatch):
    field, calls, factorise = scatter(block(12, 10), np.random.default_rng(0), echo_fraction=0.05), [], Normal.factorise
    monkeypatch.setattr(Normal, "factorise", lambda *given: calls.append(factorise(*given)))
    afresh, count = survey(field.readings, field.unsurveyed()), len(calls)
    monkeypatch.setattr(Normal, "is_dear", lambda normal: normal.nodes.size > 150)
    reused = survey(field.readings, field.unsurveyed())
    assert len(calls) - count < count
    assert field.errors_m(reused.placed) == pytest.approx(field.errors_m(afresh.placed), abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "events", "noise_m"), [(9, 25, 0.14), (2, 50, 0.2), (1, 25, 0.2), (38, 25, 0.2)])
def test_a_short_walk_gives_no_narrow_sigma_that_is_wrong(seed, events, noise_m):
    figures = Slat(events=events, noise_m=noise_m).run(seed)
    assert figures["error_in_sigmas"] < 2.5
    # Placing next to nothing, or giving a wrong map wide sigmas, would meet that too.
    assert figures["placed_fraction"] > 0.2
    assert figures["error_m"] < 2 * noise_m


@pytest.mark.parametrize("batch_events", [None, 20])
def test_each_nodes_own_offset_is_found(batch_events):
    field, offsets_m = walk(), dict(zip(HALL_M, [0.2, 0.8, 0.35, 0.7, 0.25, 0.6], strict=True))
    readings = [reading._replace(value=reading.value + offsets_m[reading.node]) for reading in field.readings]
    found = survey(readings, given(), batch_events=batch_events)
    assert found.offsets_m == pytest.approx(offsets_m, abs=0.15)
    assert (field.errors_m(found.placed).mean() < 0.1, in_sigmas(field, found) < 2) == (True, True)


def test_arrival_times_and_differences_serve_as_ranges_do():
    field = walk()
    arrivals = [r._replace(kind="arrival_s", value=1000 + r.time_s + r.value / 343) for r in field.readings]
    firsts_m = {r.time_s: r.value for r in field.readings if r.node == "a"}
    differences = [Difference(*r[:3], "range_difference_m", r.value - firsts_m[r.time_s], "a") for r in field.readings]
    for readings in (arrivals, differences):
        found = survey(readings, given(), wave_speed_mps=343)
        assert (len(found.placed), field.errors_m(found.placed).mean() < 0.1) == (6, True)


@pytest.mark.parametrize(("climb_m", "guess_m"), [(0, 0), (0, 0.3), (0.9, 0), (0.9, 0.3)])
def test_heights_are_found_or_have_a_wide_sigma(climb_m, guess_m):
    draws, times_s = np.random.default_rng(0), np.arange(0, 150, 0.25)
    corners_m = [
        (0, 0, 0.3),
        (6, 0, 2.8),
        (12, 0, 0.4),
        (12, 4, 2.5),
        (12, 8, 0.3),
        (6, 8, 3),
        (0, 8, 0.5),
        (0, 4, 2.6),
    ]
    true_m = dict(zip("abcdefgh", np.array(corners_m), strict=True))
    tag_m = np.column_stack([curve(draws, 40)(times_s) * [0.24, 0.27], 1.2 + climb_m * np.sin(times_s / 3)])
    readings = hear(true_m, times_s, tag_m, draws, reach_m=100, noise_m=0.05)
    guesses_m = {node: (math.nan, math.nan, guess_m and z_m + guess_m) for node, (*_, z_m) in true_m.items()}
    heights = survey(readings, guesses_m, height_m=1.2, dimensions=3).heights
    misses = {node: abs(height.z_m - true_m[node][2]) for node, height in heights.items()}
    assert set(heights) == set(true_m)
    assert all(misses[node] < 3 * height.sigma_z_m for node, height in heights.items())
    told = "bdfh" if not (climb_m or guess_m) else true_m  # a level walk cannot tell below from above
    assert max(misses[node] for node in told) < (0.5 if climb_m else 0.15)


@pytest.mark.parametrize("one_at_a_time", [False, True])
def test_the_path_is_in_the_frame_and_the_scale_of_the_nodes(one_at_a_time):
    field = walk(period_s=0.05 if one_at_a_time else 0.5, until_s=120)
    readings = [r._replace(value=1.05 * r.value + 0.2) for r in field.readings]
    readings = [r for r in readings if not one_at_a_time or r.node == "abcdef"[round(r.time_s / 0.05) % 6]]
    surveyor = Surveyor(given("a", "c", "e"))
    surveyor.add(readings)
    path_m = np.array([point[2:4] for point in surveyor.path(readings, surveyor.result())])
    assert np.linalg.norm(path_m - field.events_m, axis=1).mean() < 0.1
