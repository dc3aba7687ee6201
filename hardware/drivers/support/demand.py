"""Tracks whether a node needs its device. A sleeping node asks for nothing, so its driver can power down."""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterator

from dopplernet.hardware.drivers.driver import DeviceError


class Demand:
    """A context manager that a driver enters for each reading.

    It becomes idle `linger_s` after the last reading ends, or after its creation if there has been no reading.
    """

    def __init__(self, linger_s: float = 0.0) -> None:
        self._linger_s = linger_s
        self._holders = 0
        self._released_s = time.monotonic()
        self._switch: Callable[[bool], None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._is_on = True

    @property
    def is_idle(self) -> bool:
        return not self._holders and time.monotonic() - self._released_s >= self._linger_s

    def __enter__(self) -> None:
        self._holders += 1
        self._follow()

    def __exit__(self, *_: object) -> None:
        self._holders -= 1
        self._released_s = time.monotonic()
        self._follow()

    @contextlib.contextmanager
    def switching(self, switch: Callable[[bool], None]) -> Iterator[None]:
        """Within the block, call `switch` to turn the device off when idle and on when needed.

        The device must be on at the start, and is left off at the end. `switch` must not block.
        """
        self._switch = switch
        self._is_on = True
        try:
            self._follow()
            yield
        finally:
            self._turn(on=False)
            self._switch = None

    def _follow(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._turn(on=not self.is_idle)
        if self._switch and self._is_on and not self._holders:
            left_s = self._released_s + self._linger_s - time.monotonic()
            self._timer = asyncio.get_running_loop().call_later(left_s, self._follow)

    def _turn(self, *, on: bool) -> None:
        if self._switch and on != self._is_on:
            self._is_on = on
            with contextlib.suppress(OSError, DeviceError):  # `serve` will hit the same fault, and report it
                self._switch(on)
