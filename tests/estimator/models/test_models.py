import math

import numpy as np
import pytest
from scipy.integrate import quad

from dopplernet.estimator import Difference
from dopplernet.estimator.models import Model, Noise, Observation, Wave, with_jacobian
from dopplernet.estimator.models.kinds import MODELS, models_with
from dopplernet.estimator.models.noise import cauchy, densities
from dopplernet.estimator.tracking.batch import batch_of

# At (3, 4), moving along x at 2 m/s. One node is at the origin; one is 12 m above it; one lies ahead.
STATE = np.array([3.0, 4.0, 2.0, 0.0])
# The same place, but 12 m up and climbing at 1.3 m/s.
LIFTED = np.array([*STATE, 12.0, 1.3])
NODES_M = np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 12.0], [10.0, 4.0, 0.0]])
WAVE = Wave(speed_mps=100.0, length_m=0.5)
BY_HAND = {
    "range_m": ([5, 13, 7], [13, 5]),
    "radial_mps": ([1.2, 6 / 13, -2], [6 / 13 + 1.2, 1.2]),
    "beat_hz": ([-2.4, -12 / 13, 4], [-12 / 13 - 2.4, -2.4]),
    "arrival_s": ([0.05, 0.13, 0.07], [0.13, 0.05]),
    "range_difference_m": ([5, 13, 7], [13, 5]),
    # The first node is its own reference. The other two are each other's, and the target nears the third at 2 m/s.
    "bistatic_mps": ([2.4, 6 / 13 - 2, 6 / 13 - 2], [12 / 13 + 2.4, 1.2 + (-14 + 15.6) / math.sqrt(193)]),
    "bearing_rad": ([0.9272952, 0.9272952, math.pi], [0.9272952, 0.9272952]),
    "rssi_dbm": ([-73.97940, -82.27887, -76.90196], [-82.27887, -73.97940]),
}
REFERENCES_M = NODES_M[[0, 2, 1]]


def jacobian(function, point, step=1e-6):
    return np.stack([function(point + d) - function(point - d) for d in np.eye(len(point)) * step], -1) / (2 * step)


def observed(model):
    return Observation.of(model, 0.0, NODES_M, np.ones(3), WAVE, REFERENCES_M)


@pytest.mark.parametrize("kind", MODELS)
def test_a_case_worked_by_hand(kind):
    planar, lifted = BY_HAND[kind]
    assert observed(MODELS[kind]).linearize(STATE)[0] == pytest.approx(planar)
    assert observed(MODELS[kind]).linearize(LIFTED)[0][:2] == pytest.approx(lifted)


@pytest.mark.parametrize("size", [4, 6])
@pytest.mark.parametrize("kind", MODELS)
def test_jacobians_match_finite_differences(kind, size):
    linearize = observed(MODELS[kind]).linearize
    for state in np.random.default_rng(0).normal(0, 5, (10, size)):
        assert linearize(state)[1] == pytest.approx(jacobian(lambda x: linearize(x)[0], state), abs=1e-6)


@pytest.mark.parametrize("kind", MODELS)
def test_a_target_on_top_of_a_node_gives_finite_values(kind):
    assert all(np.isfinite(part).all() for part in MODELS[kind].linearize(np.array([0.0, 0.0, 1.0, 1.0]), NODES_M))


@pytest.mark.parametrize(
    "pairs",
    [[(1, 0), (2, 0), (3, 0)], [(1, 0), (2, 1), (3, 2)], [(1, 0), (2, 1), (3, 2), (0, 3)], [(1, 0), (3, 2)]],
    ids=["one reference", "a chain", "a ring", "two pairs"],
)
def test_differences_that_share_a_node_are_weighed_as_correlated(pairs):
    """Their information must be that of generalised least squares with R = D D'."""
    nodes_m, model = np.vstack([NODES_M, [4.0, 9.0, 1.0]]), MODELS["range_difference_m"]
    D, ranges_m = np.array([np.eye(4)[node] - np.eye(4)[other] for node, other in pairs]), [5.3, 12.9, 7.1, 5.0]
    readings = [Difference(0, "t", node, model.kind, value, other) for (node, other), value in zip(pairs, D @ ranges_m)]  # noqa: B905
    _, batch = batch_of(readings, {node: node for node in range(4)}, [model])
    observation = Observation(0, nodes_m[batch.nodes], batch.values, [model] * 4, batch.groups, WAVE)
    residuals, H = observation.without_offset(STATE)

    expected, J = model.linearize(STATE, nodes_m)
    weights = D.T @ np.linalg.pinv(D @ D.T) @ D
    assert pytest.approx(J.T @ weights @ J) == H.T @ H
    assert H.T @ residuals == pytest.approx(J.T @ weights @ (ranges_m - expected))


def test_a_jacobian_by_differences_holds_where_an_angle_jumps():
    bearing = Model("bearing", with_jacobian(lambda p, _: np.arctan2(p[1], p[0])), Noise(0.1), period=math.tau)
    observation = Observation.of(bearing, 0, np.zeros((1, 3)), np.array([-3.1]), WAVE)
    expected, H = observation.linearize(np.array([-2.0, 0, 0, 0]))
    assert (expected, H[0], bearing.is_rate) == (pytest.approx([-math.pi]), pytest.approx([0, -0.5, 0, 0]), False)


def test_a_bistatic_reading_is_not_predicted_from_one_leg():
    with pytest.raises(ValueError, match="references_m"):
        Observation.of(MODELS["bistatic_mps"], 0.0, NODES_M, np.zeros(3), WAVE).linearize(STATE)


def test_the_noise_law_adds_up_to_one_and_echoes_are_long():
    def total(part, low, high):
        return quad(
            lambda residual: densities(residual, 0.01, 0.02, 0.8, 0.1, 2 * cauchy(residual, 2))[part], low, high
        )[0]

    assert [total(part, -np.inf, 0) + total(part, 0, np.inf) for part in range(3)] == pytest.approx(
        [0.88, 0.1, 0.02], 0.01
    )
    assert total(1, -np.inf, 0) < 0.002


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"kind": "range_m"}, "already"),
        ({"kind": "Two words"}, "a-z"),
        ({"noise": Noise(0)}, "sigma above 0"),
        ({"predict": lambda offset_m, _: offset_m[0]}, "with_jacobian"),
        ({"is_bistatic": True}, "set has_reference"),
        ({"noise": Noise(1, gain_sigma=-1)}, "gain_sigma"),
    ],
)
def test_a_faulty_model_is_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        models_with([Model(**{"kind": "own", "predict": MODELS["range_m"].predict, "noise": Noise(1)} | changes)])
