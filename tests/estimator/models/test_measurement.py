from functools import partial

import numpy as np
import pytest

from dopplernet.estimator.models.measurement import doppler_shifts, range_rates, ranges
from dopplernet.estimator.tracking.papers.cnls import barrier, solve_in_disk

# At (3, 4), moving along x at 2 m/s. One node is at the origin; one is 12 m above it; one lies ahead.
STATE = np.array([3.0, 4.0, 2.0, 0.0])
NODES_M = np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 12.0], [10.0, 4.0, 0.0]])
MODELS = [ranges, range_rates, partial(doppler_shifts, wavelength_m=0.5)]


def slopes(function, point, step=1e-6):
    return np.stack([function(point + d) - function(point - d) for d in np.eye(len(point)) * step], -1) / (2 * step)


@pytest.mark.parametrize(
    ("model", "expected"), list(zip(MODELS, [[5, 13, 7], [1.2, 6 / 13, -2], [-2.4, -12 / 13, 4]], strict=True))
)
def test_a_case_worked_by_hand(model, expected):
    assert model(STATE, NODES_M)[0] == pytest.approx(expected)


@pytest.mark.parametrize("model", MODELS)
def test_jacobians_match_finite_differences(model):
    for state in np.random.default_rng(0).normal(0, 5, (10, 4)):
        assert model(state, NODES_M)[1] == pytest.approx(slopes(lambda x: model(x, NODES_M)[0], state), abs=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_a_target_on_top_of_a_node_gives_finite_values(model):
    assert all(np.isfinite(part).all() for part in model(np.array([0.0, 0.0, 1.0, 1.0]), NODES_M))


def test_the_barriers_gradient_and_hessian_match_finite_differences():
    offset_m = np.array([1.0, -1.5])
    _, gradient, hessian = barrier(offset_m, 3.0)
    assert gradient == pytest.approx(slopes(lambda x: barrier(x, 3.0)[0], offset_m), abs=1e-6)
    assert hessian == pytest.approx(slopes(lambda x: barrier(x, 3.0)[1], offset_m), abs=1e-6)


@pytest.mark.parametrize(("goal_x_m", "reached_x_m"), [(1.0, 1.0), (50.0, 3.0)])
def test_least_squares_goes_to_the_best_fit_but_not_out_of_the_disk(goal_x_m, reached_x_m):
    goal = np.array([goal_x_m, 0.0, 1.0, 2.0])
    found = solve_in_disk(lambda state: (10 * (goal - state), 10 * np.eye(4)), np.zeros(4), 3.0)
    assert found[0] == pytest.approx(reached_x_m, abs=0.02)
    assert found[0] < 3.0
