"""What SLAT keeps of its events, against dense algebra on a map small enough for it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import approx_fprime

from dopplernet.estimator import Reading
from dopplernet.estimator.survey.noise import RangeNoise
from dopplernet.estimator.survey.ranges import Ranges
from dopplernet.estimator.survey.solver.band import Band
from dopplernet.estimator.survey.solver.solve import Problem
from dopplernet.estimator.survey.solver.state import Map, Prior

NODES = np.array([[0.0, 0, 0], [9, 1, 0], [8, 7, 0], [1, 8, 0], [4, -2, 0]])  # x, y and offset
EVENTS_M = np.random.default_rng(0).uniform(1, 7, (6, 2))


def ranges_m(unknowns):
    events_m, nodes = unknowns[: EVENTS_M.size].reshape(-1, 1, 2), unknowns[EVENTS_M.size :].reshape(-1, 3)
    return (np.linalg.norm(events_m - nodes[:, :2], axis=2) + nodes[:, 2]).ravel()


def test_what_is_kept_of_events_is_the_marginal_and_not_the_conditional():
    """Only in a covariance does leaving out rows marginalise. In the information it would take the events as known."""
    truth, noise = np.r_[EVENTS_M.ravel(), NODES.ravel()], RangeNoise(0.1)
    readings = [Reading(row // 5, "tag", row % 5, "range_m", value) for row, value in enumerate(ranges_m(truth))]
    ranges = Ranges.of(readings, {node: node for node in range(5)}, np.zeros(5), lambda _: 0.0)
    fit = replace(Map.of(NODES[:, :2], noise), events=np.pad(EVENTS_M, ((0, 0), (0, 2))))
    planar = np.flatnonzero(np.arange(20) % 4 < 3)
    kept = Problem(ranges, fit).marginal().information.toarray()[np.ix_(planar, planar)]

    J, rest = approx_fprime(truth, ranges_m), slice(EVENTS_M.size, None)
    information = J.T @ J * noise.judge(np.zeros(1)).weights
    information[rest, rest] += np.eye(NODES.size)
    assert np.linalg.inv(kept + np.eye(NODES.size)) == pytest.approx(np.linalg.inv(information)[rest, rest], abs=1e-5)


def test_forgetting_a_node_leaves_the_others_mean_and_covariance_as_they_were():
    root, mean = np.random.default_rng(1).normal(size=(20, 12)), np.arange(12.0)
    left, kept = Prior(sparse.csr_array(root.T @ root), root.T @ root @ mean).without([1]), np.r_[0:4, 8:12]
    covariance = np.linalg.inv(left.information.toarray()[np.ix_(kept, kept)])
    assert covariance == pytest.approx(np.linalg.inv(root.T @ root)[np.ix_(kept, kept)])
    assert covariance @ left.pull[kept] == pytest.approx(mean[kept], abs=1e-9)
    assert left.information.toarray()[4:8] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("size", "width"), [(5, 9), (200, 3), (200, 70), (256, 64), (450, 150)])
def test_a_band_gives_the_diagonal_of_its_inverse(size, width):
    root = np.triu(np.tril(np.random.default_rng(0).normal(size=(size, size))), -width)
    matrix, band = root @ root.T + np.eye(size), Band(size, width)
    band.add(*np.indices(matrix.shape), np.tril(matrix))
    band.factorise()
    assert band.inverse_diagonal() == pytest.approx(np.linalg.inv(matrix).diagonal())
