"""The parts of `auto` against dense algebra. They run as plain Python here, and compiled in the other tests."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from dopplernet.estimator.models import Gaussian
from dopplernet.estimator.models.kinds import MODELS
from dopplernet.estimator.tracking.auto import modes, motion
from dopplernet.estimator.tracking.auto.algebra import collapse, select
from dopplernet.estimator.tracking.auto.fit import judge
from dopplernet.estimator.tracking.auto.storage import READING, TRACK
from dopplernet.estimator.tracking.auto.update import DISTANCE, DISTANCE_RATE, linearize, update
from tests.estimator.models.test_models import jacobian

DRAWS = np.random.default_rng(0)
NODES_M = DRAWS.uniform(-10, 10, (7, 3))
ROOT = DRAWS.normal(size=(8, 8)) * [[1], [1], [1], [1], [1], [1], [0.01], [0.1]]
PRIOR = Gaussian(np.array([1, 2, 0.5, -1, 0.7, 0.2, 0.1, 0.5]), ROOT @ ROOT.T / 8)


def mixed_round():
    """Four beats that share an offset, and three ranges."""
    readings = np.zeros(7, READING).view(np.recarray)
    readings.node_m, readings.predictor = NODES_M, [DISTANCE_RATE] * 4 + [DISTANCE] * 3
    readings.group_end[:4], readings.weight, readings.variance = 4, np.arange(1, 8), 1 / np.arange(1, 8)
    readings.value = expected(PRIOR.mean) + np.r_[7.3, 6.5, 7.1, 6.8, 0.4, -0.2, 0.3]
    readings.echo_scale = 1
    return readings


def expected(state):
    rates_mps, ranges_m = (MODELS[kind].linearize(state[:6], NODES_M)[0] for kind in ("radial_mps", "range_m"))
    return np.r_[rates_mps[:4], (1 + state[6]) * ranges_m[4:] + state[7]]


def dense(readings):
    """The innovations, H and R, with the shared offset as a very wide noise."""
    is_beat = readings.group_end > 0
    R = np.diag(1 / readings.weight) + 1e7 * np.outer(is_beat, is_beat)
    return readings.value - expected(PRIOR.mean), jacobian(expected, PRIOR.mean), R


def test_lengths_have_their_scale_and_offset():
    linearize(readings := mixed_round(), PRIOR.mean)
    innovations, H, _ = dense(readings)
    assert (readings.residual, readings.slopes) == (pytest.approx(innovations), pytest.approx(H, abs=1e-6))


def test_an_update_is_kalmans_with_the_offset_unknown():
    innovations, H, R = dense(readings := mixed_round())
    K = PRIOR.covariance @ H.T @ np.linalg.inv(H @ PRIOR.covariance @ H.T + R)
    found, _ = update(PRIOR, PRIOR.mean, readings)
    assert found.mean == pytest.approx(PRIOR.mean + K @ innovations, abs=1e-5)
    assert found.covariance == pytest.approx(PRIOR.covariance - K @ H @ PRIOR.covariance, abs=1e-5)


def test_likelihoods_compare_as_the_gaussians_do():
    innovations, H, R = dense(mixed_round())
    priors = [PRIOR._replace(covariance=PRIOR.covariance * factor) for factor in (1, 5)]
    found = [update(prior, PRIOR.mean, mixed_round())[1] for prior in priors]
    true = [multivariate_normal(cov=H @ prior.covariance @ H.T + R).logpdf(innovations) for prior in priors]
    assert np.diff(found) == pytest.approx(np.diff(true), abs=1e-4)


def test_a_reading_is_judged_as_if_it_had_been_left_out():
    innovations, H, R = dense(readings := mixed_round())
    information = np.linalg.inv(H @ PRIOR.covariance @ H.T + R)
    judge(PRIOR, PRIOR.mean, readings)
    assert readings.surprise == pytest.approx(information @ innovations / information.diagonal(), abs=1e-4)
    assert readings.predicted_variance == pytest.approx(1 / information.diagonal() - readings.variance, abs=1e-4)


@pytest.mark.parametrize("elapsed_s", [2.0, -2.0])
def test_white_acceleration_by_hand_forwards_and_backwards(elapsed_s):
    track, mean, P = np.zeros(1, TRACK).view(np.recarray)[0], np.array([1.0, 2, 3, 4]), np.zeros((4, 4))
    track.is_located = True
    motion.move(track, mean, P, elapsed_s, 0.3, (0.0, 0.0))
    assert mean == pytest.approx([1 + 3 * elapsed_s, 2 + 4 * elapsed_s, 3, 4])
    assert pytest.approx(np.kron([[0.8, 0.3 * elapsed_s], [0.3 * elapsed_s, 0.6]], np.eye(2))) == P


def test_an_early_turn_moves_a_track_of_rates_less_since_the_windows_saw_most_of_it():
    track, P = np.zeros(1, TRACK).view(np.recarray)[0], np.zeros((4, 4))
    motion.move(track, np.zeros(4), P, 0.8, 0.0, (1.0, 1.0))
    assert P[0, 0] == pytest.approx(0.6**2)  # half a window after the last round's middle


def test_the_modes_chances_add_up():
    for chances in (modes.FIRST_PROBABILITIES, *modes.CHANGES, *modes.CARRYING_ON):
        assert (chances.sum(), chances.min() >= 0) == (pytest.approx(1), True)


def test_a_mixtures_moments_by_hand():
    found = collapse(np.array([1.0, 3.0]), np.array([[0.0], [4.0]]), np.array([[[2.0]], [[6.0]]]), 1)
    assert (found.mean[0], found.covariance[0, 0]) == (3, 8)


@given(st.lists(st.integers(-5, 5), min_size=1, max_size=30), st.data())
def test_select_finds_what_sorting_does(values, data):
    rank = data.draw(st.integers(0, len(values) - 1))
    assert select(np.array(values, dtype=float), rank) == sorted(values)[rank]
