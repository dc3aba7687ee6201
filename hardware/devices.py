"""What a node needs of its devices. Times are on the node's own clock."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Protocol


class Transmitter(Protocol):
    async def transmit(self, frequency_hz: float, start_s: float, end_s: float) -> None:
        """Key a plain carrier for the window. It is off when this ends, by cancellation or an error too."""
        ...


class BeatReceiver(Protocol):
    async def measure(self, frequency_hz: float, start_s: float, end_s: float) -> float | None:
        """The beat between two carriers near `frequency_hz` over the window, without sign, if there is one."""
        ...


class SpeedSensor(Protocol):
    async def measure(self, start_s: float, end_s: float) -> float | None:
        """The range rate of what moves in view, in m/s and positive away, if anything does."""
        ...


class Ranger(Protocol):
    async def measure(self) -> Mapping[str, float]:
        """The range in metres to each anchor that answers now."""
        ...


class MotionSensor(Protocol):
    async def wait_for_motion(self) -> None:
        """Return when motion is next felt."""
        ...
