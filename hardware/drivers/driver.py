"""The base class of all drivers, which holds their settings, reconnects, and reports what is wrong."""

from __future__ import annotations

import asyncio
import contextlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Generic, Literal, TypeVar

from msgspec import Struct

from dopplernet.broker.time.clock import Clock
from dopplernet.estimator.records import DEFAULT_CARRIER_HZ
from dopplernet.hardware.drivers.error import DeviceError as DeviceError

Job = Literal["carrier", "iq", "rssi", "radar", "ranger", "motion", "base"]
RETRY_S = (0.2, 3.0)


class Settings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The keys of a node's `device` in the site file."""

    def latency_s(self) -> float:
        """Return how long after a window's end the device may take to deliver its data."""
        return 0.0


@dataclass(frozen=True)
class Context:
    """What a driver knows of its node. A transmitter may be on for `duty` of the time, and only near `carrier_hz`."""

    node: str
    clock: Clock = field(default_factory=Clock)
    counts: Counter[str] = field(default_factory=Counter)
    carrier_hz: float = DEFAULT_CARRIER_HZ
    power_dbm: float = -2.0
    duty: float = 0.0


S = TypeVar("S", bound=Settings)


class Driver(ABC, Generic[S]):
    """The base class of a driver. A subclass implements the protocol in `hardware/protocols.py` for its `job`."""

    job: ClassVar[Job]
    settings_type: ClassVar[type[Settings]] = Settings

    def __init__(self, settings: S, context: Context) -> None:
        self.settings = settings
        self.context = context
        self.working = asyncio.Event()
        self.found = ""
        self.trouble = ""

    @abstractmethod
    async def serve(self) -> None:
        """Open and set up the device, call `ready`, and keep it going. Leave it safe and closed, however this ends."""

    def ready(self, found: str) -> None:
        """Report that the device works. `found` describes the device, and is printed by `doctor`."""
        self.found = found
        self.trouble = ""
        self.working.set()

    def not_ready(self, trouble: str) -> None:
        """Report that the device cannot work for now, and that reopening it would not help. Call `ready` later."""
        if trouble != self.trouble:
            self.context.counts["device_faults"] += 1
        self.trouble = trouble
        self.working.clear()

    def doubts(self) -> Sequence[str]:
        """Return warnings about a device that works but has a problem, such as clipped samples."""
        return ()

    def warnings(self) -> list[str]:
        return [
            f"{self.context.node}'s {self.job}: {words}"
            for words in ([self.trouble] if self.trouble else self.doubts())
        ]

    async def run(self) -> None:
        """Serve the device until cancelled, and start again whenever it fails."""
        wait_s, longest_wait_s = RETRY_S
        while True:
            try:
                await self.serve()
            except DeviceError as error:
                self.trouble = str(error)
            except OSError as error:
                self.trouble = (
                    f"the connection was lost ({error.strerror or 'no answer'}); check the cable and the power"
                )
            finally:
                wait_s = RETRY_S[0] if self.working.is_set() else min(2 * wait_s, longest_wait_s)
                self.working.clear()
            self.context.counts["device_faults"] += 1
            await asyncio.sleep(wait_s)


async def probe(driver: Driver[S], patience_s: float, watch_s: float = 0.0) -> list[str]:
    """Start a device once, watch it for `watch_s`, and leave it safe. Returns the problems that were found."""
    serving = asyncio.create_task(driver.run())
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(patience_s):
            # No single event covers all three conditions, so this polls.
            while not (driver.found or driver.trouble or serving.done()):  # noqa: ASYNC110
                await asyncio.sleep(0.02)
    if driver.found:
        await asyncio.sleep(watch_s)
    serving.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await serving
    if driver.trouble or not driver.found:
        return [driver.trouble or f"there was no answer in {patience_s:.0f} s; check the wiring and the power"]
    return list(driver.doubts())
