"""Other people's transmitters: a stray carrier, a key fob, and a weather station."""

from __future__ import annotations

import math
import random
from typing import Literal

import numpy as np

from dopplernet.broker.messages import Keyed
from dopplernet.estimator.records import Array

InterfererKind = Literal["carrier", "fob", "weather"]

FOB_UNIT_S = 350e-6
WEATHER_UNIT_S = 500e-6
FRAMES = 12
PERIODS_S = {"fob": 20.0, "weather": 57.0}


def _frame(kind: InterfererKind, draws: random.Random) -> tuple[list[int], float]:
    """Return one frame of on-off keying as a 0 or 1 for each unit of time, and that unit in seconds."""
    if kind == "fob":  # 24 bits in the widths of pulses, after a long gap
        pulses = [(1, 31), *(draws.choice([(1, 3), (3, 1)]) for _ in range(24))]
    else:  # 36 bits in the gaps between pulses, as rtl_433 describes the Nexus sensors
        pulses = [(1, 8), *(draws.choice([(1, 2), (1, 4)]) for _ in range(36))]
    units = [level for on, off in pulses for level in [1] * on + [0] * off]
    return units, FOB_UNIT_S if kind == "fob" else WEATHER_UNIT_S


class Interferer:
    """A foreign transmitter.

    The kind `carrier` is always on. A fob or a weather station sends one on-off keyed message in each period.
    """

    def __init__(
        self, node: str, kind: InterfererKind, frequency_hz: float, power_dbm: float, period_s: float | None, seed: int
    ) -> None:
        self.node = node
        self._frequency_hz = frequency_hz
        self._power_dbm = power_dbm
        self._is_steady = kind == "carrier"
        draws = random.Random(f"{seed}/{node}")
        units, self._unit_s = ([1], 1.0) if self._is_steady else _frame(kind, draws)
        self._units = np.array(units, np.float32)
        self._message_s = FRAMES * len(units) * self._unit_s
        self._period_s = max(period_s or PERIODS_S.get(kind, 0.0), self._message_s)
        self._first_s = draws.uniform(0, self._period_s)

    def messages(self, start_s: float, end_s: float) -> list[Keyed]:
        """Return the messages that overlap a window, each as a steady carrier at its central spectral line."""
        if self._is_steady:
            return [Keyed(self.node, self._frequency_hz, -self._period_s, math.inf, self._power_dbm)]
        line_dbm = self._power_dbm + 20 * math.log10(self._units.mean())
        first = math.floor((start_s - self._first_s - self._message_s) / self._period_s) + 1
        last = math.ceil((end_s - self._first_s) / self._period_s)
        starts_s = (self._first_s + number * self._period_s for number in range(first, last))
        return [Keyed(self.node, self._frequency_hz, one_s, one_s + self._message_s, line_dbm) for one_s in starts_s]

    def keying(self, message: Keyed, times_s: Array) -> Array:
        """Return the message's on-off amplitude at these times, relative to that of its central spectral line."""
        units = np.floor((times_s - message.start_s) / self._unit_s).astype(int) % len(self._units)
        return np.asarray(self._units[units] / self._units.mean())
