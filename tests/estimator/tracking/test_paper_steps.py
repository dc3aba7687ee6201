"""Single steps of the papers' filters, against the same posterior found another way."""

import math

import numpy as np
import pytest
from scipy.linalg import block_diag, expm
from scipy.optimize import approx_fprime, least_squares, minimize

from dopplernet.estimator.models import Wave
from dopplernet.estimator.models.kinds import MODELS
from dopplernet.estimator.models.observation import Observation
from dopplernet.estimator.models.state import Gaussian
from dopplernet.estimator.tracking.kalman import correct
from dopplernet.estimator.tracking.papers.cnls import barrier, solve_in_disk
from dopplernet.estimator.tracking.papers.dtrack import DtrackFilter, Variant
from dopplernet.estimator.tracking.papers.radar import NewtonRaphson, RadarFilter, RadarVariant

NODES_M = np.array([[0.0, 0, 1], [10, 0, 1], [10, 10, 1], [0, 10, 1], [5, -1, 1], [4, 11, 1]])
START = Gaussian(np.array([3.0, 4.0]), np.array([[0.5, 0.1], [0.1, 0.3]]))
WAVELENGTH_M = 0.7


def rates_mps(state):
    ways_m = np.r_[state[:2], 0] - NODES_M
    return ways_m[:, :2] @ state[2:4] / np.linalg.norm(ways_m, axis=1)


def beats_hz(state):
    return state[4] - rates_mps(state) / WAVELENGTH_M


def seen(time_s, values, *, is_beat=False):
    model, wave = MODELS["beat_hz" if is_beat else "radial_mps"], Wave(3e8, WAVELENGTH_M)
    return Observation.of(model, time_s, NODES_M[: len(values)], np.array(values), wave)


def moved(belief, elapsed_s, Q):
    F = np.eye(len(Q)) + elapsed_s * np.eye(len(Q), k=2) * (np.arange(len(Q)) < 2)[:, None]
    return Gaussian(F @ belief.mean, F @ belief.covariance @ F.T + Q)


def fused(prior, model, values, variance):
    """The extended Kalman update, in information form."""
    H = approx_fprime(prior.mean, model)
    P = np.linalg.inv(np.linalg.inv(prior.covariance) + H.T @ H / variance)
    return Gaussian(prior.mean + P @ H.T @ (values - model(prior.mean)) / variance, P)


def assert_same(found, expected, tolerance=1e-5):
    assert found.mean == pytest.approx(expected.mean, abs=tolerance)
    assert found.covariance == pytest.approx(expected.covariance, abs=tolerance)


def test_a_kalman_update_by_hand():
    found = correct(Gaussian(np.array([1.0]), np.array([[3.0]])), np.array([4.0]), np.eye(1), np.eye(1))
    assert_same(found, Gaussian(np.array([4.0]), np.array([[0.75]])))


def moving_radar_filter(**variant):
    radar = RadarFilter(RadarVariant(**variant), START, 1.0)
    radar.step(seen(1.5, rates_mps(np.array([3.0, 4, 1, 0]))))
    assert radar.belief.mean == pytest.approx([3, 4, 1, 0])
    return radar


def test_the_radar_ekf_has_the_papers_noise():
    radar, values = moving_radar_filter(velocity_correction=False), rates_mps(np.array([5, 5, 0.2, 1.2]))
    expected = fused(moved(radar.belief, 1.5, 0.5 * 1.5 * np.eye(4)), rates_mps, values, 0.4)
    assert radar.step(seen(3.0, values)) == "ok"
    assert_same(radar.belief, expected)


def test_the_laplace_filter_finds_the_mode_of_the_posterior():
    radar = moving_radar_filter(velocity_correction=False, iterations=30)
    prior, values = moved(radar.belief, 1.5, 0.5 * 1.5 * np.eye(4)), rates_mps(np.array([6, 6, 1.5, 1.2]))
    whiten = np.linalg.inv(np.linalg.cholesky(prior.covariance))
    mode = least_squares(lambda x: np.r_[whiten @ (x - prior.mean), (values - rates_mps(x)) / 0.4**0.5], prior.mean).x
    radar.step(seen(3.0, values))
    assert radar.belief.mean == pytest.approx(mode, abs=1e-3)
    assert mode != pytest.approx(fused(prior, rates_mps, values, 0.4).mean, abs=0.02)


@pytest.mark.parametrize("turn_deg", [-170, -21, -19, 19, 21])
def test_velocity_correction_acts_on_a_turn_of_over_20_degrees(turn_deg):
    radar, heading_rad = moving_radar_filter(velocity_correction=True), 0.7 + math.radians(turn_deg)
    radar.belief.mean[2:] = math.cos(0.7), math.sin(0.7)
    is_turn = abs(turn_deg) > 20
    prior = moved(radar.belief, 1.5, 1.5 * np.diag([0.5, 0.5, *[0.2 if is_turn else 0.5] * 2]))
    state = np.r_[prior.mean[:2], 2 * math.cos(heading_rad), 2 * math.sin(heading_rad)]
    radar.step(seen(3.0, rates_mps(state)))
    assert_same(radar.belief, fused(prior._replace(mean=state) if is_turn else prior, rates_mps, rates_mps(state), 0.4))


def test_newton_raphson_solves_four_readings_and_no_fewer():
    solver, state = NewtonRaphson(START, 0.0), np.array([3.5, 4.5, 1, 0.3])
    assert solver.step(seen(1, rates_mps(state)[:3])) == "coasting"
    assert solver.step(seen(2, rates_mps(state)[:4])) == "ok"
    H = approx_fprime(state, rates_mps)[:4]
    assert_same(solver.belief, Gaussian(state, 0.06**2 * np.linalg.inv(H.T @ H)), 1e-4)


def dtrack_noise(elapsed_s, offset_variance_hz2):
    """White acceleration of 0.5 m^2/s^3, by Van Loan's method."""
    A = np.eye(4, k=2)
    joined = expm(elapsed_s * np.block([[-A, np.diag([0, 0, 0.5, 0.5])], [np.zeros((4, 4)), A.T]]))
    return block_diag(joined[4:, 4:].T @ joined[:4, 4:], offset_variance_hz2)


@pytest.mark.parametrize("offset_as_state", [True, False])
def test_the_dtrack_ekf_has_the_papers_noise(offset_as_state):
    """Differences of the beats say what the beats would with an offset of which nothing is known."""
    ekf, size = DtrackFilter(Variant(offset_as_state, cnls=False), START, 1.0), 4 + offset_as_state
    expected = Gaussian(np.r_[START.mean, 0, 0, 0], block_diag(START.covariance, 4, 4, 1))
    for time_s, state in ((2.5, [4, 4, 1, 0.5, 2]), (4.0, [6, 5, 1.2, 0.2, 3])):
        values = beats_hz(np.array(state))
        prior = moved(expected, 1.5, dtrack_noise(1.5, 1 if offset_as_state else 1e7))
        expected = fused(prior, beats_hz, values, 0.2)
        assert ekf.step(seen(time_s, values, is_beat=True)) == "ok"
        assert_same(ekf.belief, Gaussian(expected.mean[:size], expected.covariance[:size, :size]), 1e-4)


def test_cnls_is_fused_with_a_trust_that_fades_and_ends_after_a_manoeuvre():
    cnls = DtrackFilter(Variant(offset_as_state=True, cnls=True), START, 0.0)
    cnls._belief = expected = Gaussian(np.array([2.0, 4, 0.3, 0.3, 0]), np.eye(5))
    for time_s in (1.0, 2.5, 4.0, 5.5, 6.5):
        values = beats_hz(np.array([2 + 0.3 * time_s, 4 + 1.0 * time_s, 0.3, 1.0, 1]))
        expected = fused(
            moved(expected, time_s - cnls.time_s, dtrack_noise(time_s - cnls.time_s, 1)), beats_hz, values, 0.2
        )
        if time_s < 6:

            def residual(state, values=values):
                return (values - beats_hz(state)) / 0.21, approx_fprime(state, beats_hz) / 0.21

            R = 0.1 * np.diag(np.array([5.0, 5, 2, 2, 2]) ** (time_s - 1))
            expected = correct(expected, solve_in_disk(residual, expected.mean, 3) - expected.mean, np.eye(5), R)
        cnls.step(seen(time_s, values, is_beat=True))
        assert_same(cnls._belief, expected, 1e-4)


def test_the_dtrack_ekf_coasts_on_two_beats_and_says_so_when_no_state_fits():
    ekf, moving_hz = DtrackFilter(Variant(False, False), START, 0.0), beats_hz(np.array([3, 4, 1, 0, 350]))
    assert [ekf.step(seen(0.1 * count, moving_hz[:count], is_beat=True)) for count in (2, 3)] == ["coasting", "ok"]
    statuses = [ekf.step(seen(time_s, [9, -9, 9, -9, 0, 0], is_beat=True)) for time_s in (0.4, 0.5, 0.6)]
    assert statuses[-1] == "searching"
    statuses = [ekf.step(seen(0.6 + step / 100, moving_hz, is_beat=True)) for step in range(1, 30)]
    assert statuses[-1] == "ok"


def test_the_barriers_derivatives_are_those_of_its_value():
    offset_m = np.array([1.2, -0.7])
    value, gradient, hessian = barrier(offset_m, 3.0)
    assert value == pytest.approx(-math.log(3 - math.hypot(1.2, 0.7)), abs=1e-4)
    assert gradient == pytest.approx(approx_fprime(offset_m, lambda x: barrier(x, 3.0)[0]), abs=1e-6)
    assert hessian == pytest.approx(approx_fprime(offset_m, lambda x: barrier(x, 3.0)[1]), abs=1e-6)
    assert barrier(np.array([3.0, 0.1]), 3.0)[0] == math.inf


@pytest.mark.parametrize("wanted", [[1.5, 1.0, 2.0], [9.0, -7.0, 2.0]], ids=["inside", "outside"])
def test_the_search_in_a_disk_finds_the_minimum_with_its_barrier(wanted):
    start = np.array([1.0, 2.0, 0.0])

    def cost(state):
        return np.sum((wanted - state) ** 2) * 2 + barrier(state[:2] - start[:2], 3.0)[0]

    best = minimize(cost, start, method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-9}).x
    assert solve_in_disk(lambda state: (2 * (wanted - state), 2 * np.eye(3)), start, 3.0) == pytest.approx(
        best, abs=0.01
    )
