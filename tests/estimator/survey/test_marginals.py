"""What SLAT keeps of a batch, against dense algebra on a map small enough for it."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import approx_fprime

from dopplernet.estimator import Reading
from dopplernet.estimator.survey.noise import RangeNoise
from dopplernet.estimator.survey.ranges import Ranges
from dopplernet.estimator.survey.solver.solve import Map, Prior, Problem
from dopplernet.estimator.survey.solver.submap import _forget

NODES_M = np.array([[0.0, 0], [9, 1], [8, 7], [1, 8], [4, -2]])
EVENTS_M = np.random.default_rng(0).uniform(1, 7, (6, 2))


def ranges_m(unknowns):
    events_m, nodes_m = unknowns[: EVENTS_M.size].reshape(-1, 1, 2), unknowns[EVENTS_M.size : -1].reshape(-1, 2)
    return np.linalg.norm(events_m - nodes_m, axis=2).ravel() + unknowns[-1]


def test_the_posterior_of_the_nodes_is_the_marginal_and_not_the_conditional():
    """Only in a covariance does leaving out rows marginalise. In the information it would take the events as known."""
    truth, noise = np.r_[EVENTS_M.ravel(), NODES_M.ravel(), 0.0], RangeNoise(0.1)
    readings = [Reading(row // 5, "tag", row % 5, "range_m", value) for row, value in enumerate(ranges_m(truth))]
    ranges = Ranges.of(readings, {node: node for node in range(5)}, np.zeros(5), lambda _: 0.0)
    prior = Prior(truth[EVENTS_M.size :], sparse.eye_array(NODES_M.size + 1, format="csr"))
    posterior = Problem(ranges, Map(NODES_M, EVENTS_M, noise), list(range(5)), prior).posterior()

    J, rest = approx_fprime(truth, ranges_m), slice(EVENTS_M.size, None)
    information = J.T @ J * noise.judge(np.zeros(1)).weights
    information[rest, rest] += prior.information.toarray()
    expected = np.linalg.inv(information)[rest, rest]
    assert np.linalg.inv(posterior.information.toarray()) == pytest.approx(expected, abs=1e-5)


def test_forgetting_a_node_leaves_the_others_covariance_as_it_was():
    root = np.random.default_rng(1).normal(size=(12, 7))
    prior = Prior(np.zeros(7), sparse.csr_array(root.T @ root))
    left, kept = _forget(prior, np.array([False, True, False])).information.toarray(), np.ix_(*[[0, 1, 4, 5, 6]] * 2)
    assert np.linalg.inv(left[kept]) == pytest.approx(np.linalg.inv(root.T @ root)[kept])
    assert left[2:4] == pytest.approx(0, abs=1e-12)
