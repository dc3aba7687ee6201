import numpy as np
import pytest

from dopplernet.estimator.driving.echoes import EchoBiases

NODES_M = np.arange(600.0).reshape(200, 3)


@pytest.mark.parametrize("variance", [0.0, 0.01, 0.1])
def test_errors_that_come_again_each_lap_are_told_from_white_noise(variance):
    draws, echoes = np.random.default_rng(0), EchoBiases(2)
    vectors = draws.normal(0, variance**0.5, (len(NODES_M), 2))
    for angle_rad in np.arange(100) * 0.6:
        velocity_hz = 0.4 * np.array([np.cos(angle_rad), np.sin(angle_rad)])
        residuals_hz = vectors @ velocity_hz + draws.normal(0, 0.2, len(NODES_M))
        echoes.learn(NODES_M, velocity_hz, residuals_hz, len(NODES_M), 0.2**2)
    assert echoes.variance == pytest.approx(variance, rel=0.25, abs=0.001)


@pytest.mark.parametrize(("new_ground_m", "expected"), [(0.0, 4.0), (1000.0, 4 / 50)])
def test_a_mean_of_fifty_readings_is_better_than_one_only_over_new_ground(new_ground_m, expected):
    echoes = EchoBiases(1)
    for count in range(1, 51):
        echoes.move(np.eye(1), 1.0, new_ground_m)
        echoes.correct(NODES_M[:1], np.array([2.0, 0.0]), np.array([[1 / count]]), np.eye(1))
    assert echoes.unit_covariance.item() == pytest.approx(expected)
