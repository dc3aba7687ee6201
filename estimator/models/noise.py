"""How readings err: mostly a little, often too long by an echo, and now and then by any amount."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Noise:
    """What is assumed of a kind until its readings show better, in the unit of its model's prediction."""

    sigma: float
    # True if echoes make some readings too large.
    has_echoes: bool = False
    # The fraction of nodes that have a lasting bias, and the size of such a bias in sigmas.
    biased_fraction: float = 0.05
    bias_sigmas: float = 3.0
    # It is accepted for the sake of older models, and has no effect.
    max_bias: float = math.inf
    # At every node, a reading is (1 + gain) times its prediction, plus an offset. These are the usual sizes of the two.
    # Far larger ones are learnt too, if the readings call for them.
    gain_sigma: float = 0.0
    offset_sigma: float = 0.0


def densities(
    residual: Any, variance: Any, outlier_fraction: Any, outlier_width: Any, echo_fraction: Any, echo_density: Any
) -> tuple[Any, Any, Any]:
    """Of a good reading, an echo and an outlier, each times its fraction. It takes numbers or arrays.

    A good reading is Gaussian, and an outlier Cauchy. `echo_density` is that of an echo's excess, which the noise blurs
    round zero.
    """
    sigmas = residual / np.sqrt(variance)
    good = (1 - outlier_fraction - echo_fraction) * np.exp(-0.5 * sigmas**2) / np.sqrt(math.tau * variance)
    echo = echo_fraction * (1 + np.tanh(sigmas)) / 2 * echo_density
    return good, echo, outlier_fraction * cauchy(residual, outlier_width)


def cauchy(residual: Any, width: Any) -> Any:
    return width / (math.pi * (width**2 + residual**2))
