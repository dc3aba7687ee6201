"""Roughly known nodes, improved by one walk."""

import math

import numpy as np
import pytest
from scipy.linalg import block_diag

from dopplernet.cli.support.survey_refine import refined
from dopplernet.estimator.records import Difference, Reading
from dopplernet.estimator.survey.frame import align
from dopplernet.estimator.survey.refine.chain import Chain
from dopplernet.estimator.survey.refine.refine import refine
from dopplernet.experiments.scenes.tracking import RING_M, WAVE, observe, through, zigzag
from dopplernet.formats.text import InputError

TRUE_M = np.array(list(RING_M.values()))
WITHIN_M = 2.0


def scene(draws, paths=None, length_s=200, **options):
    return observe(paths or [zigzag(draws)], np.arange(1, length_s, 0.42), draws, **options)


def rough(draws):
    places_m = TRUE_M + draws.uniform(-WITHIN_M, WITHIN_M, TRUE_M.shape)
    return {node: (*place_m, 0.0) for node, place_m in zip(RING_M, places_m.tolist(), strict=True)}


def run(readings, nodes_m):
    return refine(readings, nodes_m, WITHIN_M, wave=WAVE, target_heights_m={})


def shape_error_m(survey):
    found_m = np.array([survey.placed[node][:2] for node in RING_M])
    rotation, shift_m = align(found_m, TRUE_M)
    return np.linalg.norm(found_m @ rotation + shift_m - TRUE_M, axis=1).mean()


def test_the_chain_agrees_with_the_dense_inverse():
    draws = np.random.default_rng(0)
    to_next = draws.normal(size=(7, 4, 4)) * (np.arange(7) < 6)[:, None, None]
    own = np.eye(4) * draws.uniform(8, 9, (7, 1, 1)) + 0.5
    below = np.roll(block_diag(*to_next), 4, axis=0)
    dense = np.linalg.inv(block_diag(*own) + below + below.T).reshape(7, 4, 7, 4)
    P, between = Chain(own, to_next).covariances()
    assert pytest.approx(dense[range(7), :, range(7)]) == P
    assert between == pytest.approx(dense[range(6), :, range(1, 7)])


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "noise"), [("beat_hz", 0.05), ("radial_mps", 0.03), ("range_m", 0.1)])
def test_two_tags_give_the_shape_and_their_paths_despite_outliers(kind, noise):
    draws = np.random.default_rng(1)
    made = scene(draws, [zigzag(draws), zigzag(draws)], 150, kind=kind, noise=noise)
    wild = draws.uniform(-20, 20, len(made.readings)) * (draws.random(len(made.readings)) < 0.04)
    readings = [one._replace(value=one.value + by) for one, by in zip(made.readings, wild, strict=True)]
    survey, path = run(readings, rough(draws))
    assert shape_error_m(survey) < 0.3
    assert survey.warnings == []
    assert len(path) == 2 * len(made.times_s)
    assert made.mean_error_m(path) < 1.2  # most of which is the frame's


def test_differences_serve_too():
    draws = np.random.default_rng(2)
    ranges = scene(draws, kind="range_m", noise=0.05, length_s=120).readings
    first_m = {one.time_s: one.value for one in ranges if one.node == "a1"}
    readings = [Difference(*one[:3], "range_difference_m", one.value - first_m[one.time_s], "a1") for one in ranges]
    assert shape_error_m(run(readings, rough(draws))[0]) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("way", ["zigzag", "straight", "at rest"])
def test_sigma_is_honest(way):
    ends_m = {"straight": [[5, 12], [45, 14]], "at rest": [[20, 11], [20, 11.001]]}.get(way)
    ratios = []
    for seed in range(6):
        draws = np.random.default_rng(seed)
        made = scene(draws, ends_m and [through(np.array(ends_m), 1.0)], 40 if ends_m else 150)
        placed = run(made.readings, rough(draws))[0].placed
        ratios += [math.dist(place[:2], RING_M[node]) / place.sigma_m for node, place in placed.items()]
        # No walk tells the frame.
        assert np.mean([place.sigma_m**2 for place in placed.values()]) > 0.99 * WITHIN_M**2 / len(RING_M)
    assert 0.7 < np.sqrt(np.mean(np.square(ratios))) < 1.4


def test_an_unheard_node_stays_and_a_mistyped_one_is_named():
    draws = np.random.default_rng(3)
    nodes_m = rough(draws) | {"a2": (25.0, -7.0, 0.0), "deaf": (9.0, 9.0, 0.0)}
    survey, _ = run(scene(draws, noise=0.05).readings, nodes_m)
    assert survey.placed["deaf"] == pytest.approx((9, 9, WITHIN_M * math.sqrt(2 / 3)), abs=0.01)
    assert math.dist(survey.placed["a2"][:2], RING_M["a2"]) < 1.5
    assert [words.split(":")[0] for words in survey.warnings] == ["a2", "deaf"]


@pytest.mark.parametrize(("rounds", "value"), [(1, 350.0), (30, 0.0), (30, 1e11)])
def test_readings_that_tell_nothing_move_nothing(rounds, value):
    nodes_m = rough(np.random.default_rng(0))
    survey, _ = run([Reading(t, "t", node, "beat_hz", value) for t in range(rounds) for node in RING_M], nodes_m)
    assert max(math.dist(place[:2], nodes_m[node][:2]) for node, place in survey.placed.items()) < 0.05


def test_the_command_says_what_it_lacks(tmp_path):
    draws = np.random.default_rng(0)
    rows = "".join(",".join(map(str, one)) + "\n" for one in scene(draws, length_s=10).readings)
    (log := tmp_path / "log.csv").write_text("time,target,node,kind,value\n" + rows)
    nodes, nodes_m, nowhere = tmp_path / "nodes.csv", rough(draws), (math.nan, math.nan, 0.0)
    for file, given_m, within_m, complaint in [
        (None, {}, 2, "add --nodes"),
        (nodes, nodes_m, 0, "metres by which"),
        (nodes, dict.fromkeys(nodes_m, nowhere), 2, "fill in x and y"),
        (nodes, {f"other-{node}": at for node, at in nodes_m.items()}, 2, "none of the log's nodes"),
    ]:
        with pytest.raises(InputError, match=complaint):
            refined(log, file, given_m, within_m, None, None, None)
    survey, *_ = refined(log, nodes, nodes_m | {"a8": nowhere}, 2, None, None, None)
    assert (len(survey.placed), list(survey.unplaced)) == (7, ["a8"])
