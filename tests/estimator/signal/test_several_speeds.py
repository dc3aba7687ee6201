import math

import numpy as np
import pytest

from dopplernet.estimator.signal.bodies import Reflection, bodies_among
from dopplernet.estimator.signal.speed import range_rate, range_rates

RATE_HZ, WAVELENGTH_M = 8000, 0.0125
TIMES_S = np.arange(3200) / RATE_HZ


def echo(rate_mps, level_db=0.0):
    return 10 ** (level_db / 20) * np.exp(-2j * math.tau * rate_mps * TIMES_S / WAVELENGTH_M)


def listed(samples, noise=1e-3):
    samples = (
        samples + noise * np.random.default_rng(0).normal(size=2 * len(samples)).view(samples.dtype)[: len(samples)]
    )
    found = range_rates(samples, RATE_HZ, WAVELENGTH_M)
    assert next(iter(found), None) == range_rate(samples, RATE_HZ, WAVELENGTH_M)
    return [round(rate_mps, 2) for rate_mps, _ in found]


def test_bodies_are_listed_strongest_first():
    assert listed(echo(0.7, -5) + echo(-1.3, -15) + echo(1.1)) == [1.1, 0.7, -1.3]
    assert listed((echo(0.7, -5) + echo(1.1)).real) == [1.1, 0.7]


def clipped(samples):
    return np.clip(samples.view(float), -0.2, 0.2).view(complex)


@pytest.mark.parametrize(
    "samples",
    [
        pytest.param(echo(1.0), id="sidelobes"),
        pytest.param(echo(1.0) + echo(-1.0, -10), id="mirror"),
        pytest.param(echo(1.0) + echo(-0.31, -6).real, id="hum"),
        pytest.param(echo(1.0) + echo(1.9, -10) + echo(0.3, -10), id="limbs"),
        pytest.param(echo(1.0) + echo(-0.6, -22), id="wall"),
        pytest.param(echo(1.0) + echo(1.08, -3), id="trunk"),
        pytest.param(echo(1.0) + sum(echo(1 + n / 32, -6) * 1j ** (n * n) for n in range(3, 12)), id="smeared"),
        pytest.param(clipped(echo(1.0)), id="clipping"),
    ],
)
def test_what_comes_of_one_body_is_not_another(samples):
    assert listed(samples) == [pytest.approx(1.0, abs=0.03)]


@pytest.mark.parametrize("count", [0, 15, 16, 17, 800])
def test_noise_and_silence_list_nothing(count):
    assert listed(np.zeros(count, complex)) == listed(np.zeros(count, complex), noise=0) == []


def test_a_faint_speed_among_the_limbs_is_a_body_if_it_is_elsewhere():
    trunk, limb, other = Reflection(1.0, 70, 3.0), Reflection(1.8, 60, 3.3), Reflection(1.5, 58, 8.0)
    assert bodies_among([trunk, limb, other]) == [trunk, other]
