"""What anchors, assistants and tags share: taking up a grant."""

from __future__ import annotations

from typing import NamedTuple

from dopplernet.broker.actor import Runtime
from dopplernet.broker.messages import Grant
from dopplernet.hardware.protocols import Transmitter

# No scheduler plans further ahead, or keeps a carrier on for longer.
MAX_LEAD_S = 1.0
LONGEST_WINDOW_S = 5.0
# The fraction of its window by which a grant may come late. Receivers that sample different stretches would see the
# crystals' drift as Doppler shift.
MAX_LATENESS = 0.05
MAX_EARLY_S = 0.015


class Window(NamedTuple):
    """A grant's start and end, on the node's clock."""

    start_s: float
    end_s: float

    def turns(self, grant: Grant) -> list[Window]:
        """Split a staggered window into equal turns: first the assistant's alone, and then one for each tag."""
        turn_s = (self.end_s - self.start_s) / (len(grant.tags) + 1)
        return [Window(self.start_s + n * turn_s, self.start_s + (n + 1) * turn_s) for n in range(len(grant.tags) + 1)]


class Windows:
    """Decides which grants a node acts on, and counts its radio's time on."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._taken: list[Grant] = []

    def take(self, grant: Grant) -> Window | None:
        """Return the grant's window, or None if it is a repeat, late, implausible or clashes with one taken."""
        if grant in self._taken:
            return None
        now_s = self._runtime.now_s()
        lead_s = grant.start_s - now_s
        if lead_s < -MAX_LATENESS * grant.window_s:
            self._runtime.counts["late_grants"] += 1
            return None
        clashes = any(grant.start_s < other.end_s and other.start_s < grant.end_s for other in self._taken)
        # A grant that seems to arrive before it was sent shows that this node's clock is behind.
        if (
            clashes
            or grant.sent_s > now_s + MAX_EARLY_S
            or lead_s > 2 * MAX_LEAD_S
            or grant.window_s > LONGEST_WINDOW_S
        ):
            self._runtime.counts["implausible"] += 1
            return None
        self._taken = [grant, *(other for other in self._taken if other.end_s > now_s - MAX_LEAD_S)]
        to_local = self._runtime.site_time.to_local
        return Window(to_local(grant.start_s), to_local(grant.end_s))

    def count_on(self, window: Window) -> None:
        """Add a window to the radio's time on. Call this once it is over, so the count never leads the clock."""
        self._runtime.counts["radio_on_ms"] += round(1000 * (window.end_s - window.start_s))


class Keyer:
    """Keys a node's transmitter in each window that names it."""

    def __init__(self, runtime: Runtime, transmitter: Transmitter) -> None:
        self._runtime = runtime
        self._transmitter = transmitter
        self._windows = Windows(runtime)
        runtime.subscribe(Grant, self._hear_grant)

    def _hear_grant(self, grant: Grant) -> None:
        for turn, carrier in enumerate((grant.assistant, *grant.tags)):
            if carrier.node == self._runtime.node and (window := self._windows.take(grant)):
                window = window.turns(grant)[turn] if grant.staggered and turn else window
                self._runtime.spawn(self._key(carrier.frequency_hz, window))

    async def _key(self, frequency_hz: float, window: Window) -> None:
        await self._transmitter.transmit(frequency_hz, *window)
        self._windows.count_on(window)
