import random

import numpy as np
import pytest

from dopplernet.estimator import Reading, Round, Start, Tracker
from dopplernet.estimator.models.bounds import Sensors, velocity_bound_mps
from dopplernet.estimator.models.range_rate import RANGE_RATE
from dopplernet.estimator.tracking.presence import Presence
from dopplernet.experiments.scenes import tracking
from tests.estimator.scenes import errors_m, readings_of, through

YARD_M = {"r1": (0, 0, 0), "r2": (10, 0, 0), "r3": (10, 10, 0), "r4": (0, 10, 0)}
ZIGZAG = through(*((10 * turn, 3 + 4 * (turn % 2), 2 + 0.7 * turn) for turn in range(9)))


def mean_error_m(name, noise_mps):
    tracker = Tracker(YARD_M, filter_name=name)
    tracker.place("cart", Start(*ZIGZAG(0.5)))
    return errors_m(
        tracker.track(readings_of(ZIGZAG, np.arange(0.5, 80), "radial_mps", noise_mps, YARD_M)), ZIGZAG
    ).mean()


def test_newton_raphson_is_exact_without_noise_and_poor_with_it():
    assert mean_error_m("newton-raphson", 0) < 0.05
    assert mean_error_m("newton-raphson", 0.03) > 2 * mean_error_m("ekf-radar", 0.03)


@pytest.mark.parametrize(("plain", "corrected"), [("ekf-radar", "ekf-vc"), ("laplace", "laplace-vc")])
def test_velocity_correction_helps_in_sharp_turns(plain, corrected):
    draws = np.random.default_rng(0)
    paths = [tracking.through(draws.uniform(1.5, 8.5, (80, 2)), 0.5) for _ in range(10)]
    scene = tracking.observe(
        paths,
        np.arange(1.0, 81),
        draws,
        nodes_m={node: place[:2] for node, place in YARD_M.items()},
        kind="radial_mps",
        noise=0.0113,
        window_s=0.9,
    )
    assert scene.mean_error_m(scene.track(corrected)) < min(scene.mean_error_m(scene.track(plain)), 0.35)


def test_the_velocity_bound_by_hand():
    """N radars at equal angles each add half a reading's information on each axis: the variance is 4 sigma^2 / N."""
    radars = Sensors(np.array(list(YARD_M.values()), float), np.full((1, 4), 1 / 0.06**2), 1.0, RANGE_RATE)
    assert velocity_bound_mps(np.array([[5.0, 5.0]]), radars) == pytest.approx([0.06])


def round_of(time_s, speeds_mps):
    return Round(time_s, "t", [Reading(time_s, "t", node, "radial_mps", speed) for node, speed in speeds_mps.items()])


def test_a_day_of_false_alarms_starts_no_track():
    presence, draws = Presence(), random.Random(0)
    for second in range(86_400):
        alarms = {node: draws.uniform(-3.5, 3.5) for node in YARD_M if draws.random() < 0.1}
        assert presence.observe(round_of(second, alarms)) == []


def test_a_track_starts_with_the_rounds_that_confirmed_it_and_ends_in_silence():
    presence, seen = Presence(), {"r1": 0.4, "r2": -0.3}
    handed = [len(presence.observe(round_of(time_s, seen if time_s < 5 else {}))) for time_s in range(8)]
    assert (handed, presence.present) == ([0, 0, 3, 1, 1, 0, 0, 0], True)
    presence.observe(round_of(8, {"r1": 2.0}))
    assert not presence.present
