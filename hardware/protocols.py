"""What a node needs of its devices. Times are on the node's own clock.

A device that is out of order measures nothing. It raises no error: its driver reports the trouble, and tries again.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Protocol, runtime_checkable

from dopplernet.estimator.signal.bursts import Burst
from dopplernet.estimator.signal.tones import Tone


class Transmitter(Protocol):
    async def transmit(self, frequency_hz: float, start_s: float, end_s: float) -> None:
        """Key a plain carrier for the window. It is off when this ends, by cancellation or an error too."""
        ...


@runtime_checkable
class IqReceiver(Protocol):
    async def tones(self, frequency_hz: float, start_s: float, end_s: float) -> Sequence[Tone]:
        """The carriers in the channel, as offsets from `frequency_hz`, the strongest first."""
        ...


@runtime_checkable
class SearchingReceiver(Protocol):
    """An I/Q receiver may have this too. Without it, crystals must keep within the channel, and timing be good."""

    async def bursts(self, frequency_hz: float, start_s: float, end_s: float) -> Sequence[Burst]:
        """Each carrier in and well beyond the channel, as an offset, with when it was on from `start_s`."""
        ...


class RssiReceiver(Protocol):
    async def beat(self, frequency_hz: float, start_s: float, end_s: float, *, in_band: bool) -> float | None:
        """The beat between two carriers, without sign, if there is one. It is `in_band` once the tag is calibrated."""
        ...


class SpeedSensor(Protocol):
    async def measure(self, start_s: float, end_s: float) -> float | None:
        """The range rate of what moves in view, in m/s and positive away, if anything does."""
        ...


@runtime_checkable
class SpeedLister(Protocol):
    async def speeds(self, start_s: float, end_s: float) -> Sequence[float]:
        """Each range rate that the radar can tell from the others, the strongest first."""
        ...


class Ranger(Protocol):
    async def measure(self) -> Mapping[str, float]:
        """The range in metres to each anchor that answers, as of when this returns."""
        ...


class MotionSensor(Protocol):
    async def wait_for_motion(self) -> None:
        """Return when motion is next felt."""
        ...


class Base(Protocol):
    """Two driven wheels."""

    half_track_m: float
    top_speed_mps: float
    trouble: str  # why it cannot drive, if so

    def drive(self, left_mps: float, right_mps: float) -> None:
        """It stops by itself unless this is repeated several times a second."""
        ...

    def is_bumped(self) -> bool: ...
