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
        """Transmit a plain carrier for the window.

        The carrier is off when this ends, even if it is cancelled or fails.
        """
        ...


@runtime_checkable
class IqReceiver(Protocol):
    async def tones(self, frequency_hz: float, start_s: float, end_s: float) -> Sequence[Tone]:
        """Return the carriers in the channel, as offsets from `frequency_hz`, strongest first."""
        ...


@runtime_checkable
class SearchingReceiver(Protocol):
    """An optional ability of an I/Q receiver: to search beyond its channel.

    Without it, crystals must keep the carriers within the channel, and timing must be accurate.
    """

    async def bursts(self, frequency_hz: float, start_s: float, end_s: float) -> Sequence[Burst]:
        """Return each carrier in or well beyond the channel, with its offset and when it was on.

        Times are counted from `start_s`.
        """
        ...


class RssiReceiver(Protocol):
    async def beat(self, frequency_hz: float, start_s: float, end_s: float, *, in_band: bool) -> float | None:
        """Return the unsigned beat between two carriers, or None if there is none.

        `in_band` is true once the tag is calibrated, so that the beat is known to lie in the usual band.
        """
        ...


class SpeedSensor(Protocol):
    async def measure(self, start_s: float, end_s: float) -> float | None:
        """Return the range rate of what moves in view, in m/s and positive away, or None if nothing moves."""
        ...


@runtime_checkable
class SpeedLister(Protocol):
    """An optional ability of a radar: to report several speeds at once."""

    async def speeds(self, start_s: float, end_s: float) -> Sequence[float]:
        """Return each range rate that the radar can resolve, strongest first."""
        ...


class Ranger(Protocol):
    async def measure(self) -> Mapping[str, float]:
        """Return the range in metres to each anchor that answers, as of the moment when this returns."""
        ...


class MotionSensor(Protocol):
    async def wait_for_motion(self) -> None:
        """Return when motion is next felt."""
        ...


class Base(Protocol):
    """A robot's base, with two driven wheels."""

    half_track_m: float
    top_speed_mps: float
    trouble: str  # why it cannot drive, or empty if it can

    def drive(self, left_mps: float, right_mps: float) -> None:
        """Set the wheels' speeds. The base stops by itself unless this is called several times a second."""
        ...

    def is_bumped(self) -> bool: ...
