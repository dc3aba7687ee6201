"""Drives a tag's Qorvo DWM1001 with the PANS firmware. The module ranges to at most four anchors of its choice."""

from __future__ import annotations

import asyncio
import contextlib
import re
from collections.abc import Mapping, Sequence
from typing import Annotated

from msgspec import Meta

from dopplernet.hardware.drivers.driver import Context, DeviceError, Driver, Settings
from dopplernet.hardware.drivers.support.demand import Demand
from dopplernet.hardware.drivers.support.serial_port import LONGEST_LINE, Lines, SerialPort, open_serial

BAUD = 115_200
LISTEN_S = 0.4
PROMPT_S = 1.5
SILENCE_S = 3.0
SHELL_TRIES = 3
SLOT_S = 0.1
KEY_S = 0.02
RATE_TRIES = 2
FACTORY_SLOTS_AT_REST = 100
# The module's shell takes a second or two to reopen, so the driver leaves it only after a rest this long.
LINGER_S = 60.0
# Real ranges are noisy, so this many equal lines mean that the module has frozen.
FROZEN_LINES = 30
NO_RANGES = "the DWM1001 gives no ranges; make it a tag (nmt) of the anchors' network, and bring it near"
_PROMPT = re.compile(rb"dwm>")
_STATUS = re.compile(rb"err code: (-?\d{1,9})\D")
_CONFIGURATION = re.compile(rb"(?: lp=(\d) [^\r\n]*)?upd_rate_norm=(\d{1,4}) upd_rate_stat=(\d{1,4})\s")
_NUMBER = r"(?:-?\d{1,5}\.\d\d|nan)"
_GROUP = re.compile(rf",AN\d,([0-9A-F]{{4}})(?:,{_NUMBER}){{3}},({_NUMBER})")
_CSV_LINE = re.compile(rf"DIST,(\d)((?:{_GROUP.pattern})*)(?:,POS(?:,{_NUMBER}){{3}},\d+)?\s*$")
_ITEM = re.compile(rf"([0-9A-F]{{4}})\[{_NUMBER},{_NUMBER},{_NUMBER}\]=({_NUMBER})(?= |$)")


def ranges_in(line: str) -> dict[str, float] | None:
    """Return the ranges in a `lec` or `les` line by anchor address, or None if the line is garbled or has none.

    Any text before the ranges is ignored.
    """
    if whole := _CSV_LINE.search(line):
        pairs = _GROUP.findall(whole[2])
        if not len(pairs) == len(dict(pairs)) == int(whole[1]):
            return None
    elif not (pairs := _ITEM.findall(line)):
        return None
    return {address: float(metres) for address, metres in pairs if float(metres) > 0}


class Dwm1001Settings(Settings, frozen=True, kw_only=True):
    port: str = "/dev/ttyACM0"
    # Maps each anchor's id to its module's address. An anchor whose id is its address need not be listed.
    addresses: dict[str, Annotated[str, Meta(pattern="^[0-9A-Fa-f]{4}$")]] = {}  # noqa: RUF012 (msgspec copies it)


class Dwm1001(Driver[Dwm1001Settings]):
    job = "ranger"
    settings_type = Dwm1001Settings

    def __init__(self, settings: Dwm1001Settings, context: Context) -> None:
        super().__init__(settings, context)
        self._anchors = {address.upper(): anchor for anchor, address in settings.addresses.items()}
        self._ranges_m: dict[str, float] = {}
        self._fresh = asyncio.Event()
        self._demand = Demand(LINGER_S)
        self._rate_warning = ""

    async def serve(self) -> None:
        async with open_serial(self.settings.port, BAUD) as port:
            while True:
                await self._start_stream(port)
                while not (self._is_low_power and self._demand.is_idle):
                    if not await self._listen(port, SILENCE_S + self._period_s):
                        raise DeviceError(NO_RANGES)
                await self._type(port, "quit")  # an open shell keeps the module awake
                while self._demand.is_idle:
                    await port.read(SLOT_S)

    async def measure(self) -> Mapping[str, float]:
        self._fresh.clear()
        with self._demand, contextlib.suppress(TimeoutError):
            async with asyncio.timeout(LISTEN_S):
                await self._fresh.wait()
                return {self._anchors.get(address, address): metres for address, metres in self._ranges_m.items()}
        return {}

    def doubts(self) -> Sequence[str]:
        return [self._rate_warning] if self._rate_warning else []

    async def _start_stream(self, port: SerialPort) -> None:
        """Open the shell and start the stream of ranges, unless it is already running.

        The stream's command toggles it, and a bare return repeats the last command, so the driver listens before each.
        """
        self._lines = Lines()
        self._repeats = 0
        if not await self._is_streaming(port, LISTEN_S):
            await self._open_shell(port)
        await self._set_rates(port)
        if not await self._is_streaming(port, LISTEN_S + self._period_s):
            await self._type(port, "lec")

    async def _is_streaming(self, port: SerialPort, within_s: float) -> bool:
        return await anext(port.frames(self._parse, within_s), None) is not None

    async def _open_shell(self, port: SerialPort) -> None:
        for _ in range(SHELL_TRIES):
            port.write(b"\r")  # the first return may only wake the module
            await asyncio.sleep(0.1)
            port.write(b"\r\r")
            if await self._reply(port, _PROMPT):
                return
        raise DeviceError("the DWM1001 opens no shell; check the port, and that it has the PANS firmware")

    async def _set_rates(self, port: SerialPort) -> None:
        """Set the fastest update rate, even for a module at rest, because steady motion feels like rest to it.

        The rates are stored in flash, so they are written only if they differ.
        """
        why = "it does not confirm 10 Hz"
        for tries_left in reversed(range(RATE_TRIES + 1)):
            await self._type(port, "si")
            told = await self._reply(port, _CONFIGURATION)
            self._is_low_power = told is not None and told[1] == b"1"
            slots = max(int(told[2]), int(told[3])) if told else FACTORY_SLOTS_AT_REST
            if slots == 1 or not tries_left:
                break
            await self._type(port, "aurs 1 1")
            if (status := await self._reply(port, _STATUS)) and int(status[1]):
                why = f"it answers `aurs 1 1` with error {int(status[1])}"
        self._period_s = slots * SLOT_S
        warning = f"the DWM1001 may range only every {self._period_s:g} s, as {why}; cycle its power"
        self._rate_warning = warning if slots > 1 else ""

    async def _type(self, port: SerialPort, command: str) -> None:
        """Send a command one letter at a time, because the module drops letters while it is printing."""
        for letter in f"{command}\r":
            await asyncio.sleep(KEY_S)
            port.write(letter.encode())

    async def _reply(self, port: SerialPort, pattern: re.Pattern[bytes]) -> re.Match[bytes] | None:
        said = b""
        async for data in port.frames(lambda data: [data], PROMPT_S):
            said = said[-LONGEST_LINE:] + data
            if found := pattern.search(said):
                return found
        return None

    async def _listen(self, port: SerialPort, within_s: float) -> bool:
        """Wait for the next line of ranges, and return whether one came in time."""
        async for ranges_m in port.frames(self._parse, within_s):
            self._repeats = self._repeats + 1 if ranges_m == self._ranges_m else 0
            if self._repeats >= FROZEN_LINES:
                raise DeviceError("the DWM1001's ranges have frozen; cycle its power")
            if self._ranges_m and not self._repeats:
                self.ready(f"DWM1001 on {self.settings.port}, with ranges to {', '.join(ranges_m)}")
                self._fresh.set()
            self._ranges_m = ranges_m
            return True
        return False

    def _parse(self, data: bytes) -> list[dict[str, float]]:
        """Return only the newest set of ranges in the data. Earlier sets are stale, having waited in a buffer."""
        return [ranges_m for line in self._lines.feed(data) if (ranges_m := ranges_in(line))][-1:]
