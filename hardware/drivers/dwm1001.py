"""Qorvo DWM1001 with the PANS firmware, on a tag. It gives ranges to at most four anchors, which it chooses."""

from __future__ import annotations

import asyncio
import contextlib
import re
from collections.abc import Mapping
from typing import Annotated

from msgspec import Meta

from dopplernet.hardware.drivers.driver import Context, DeviceError, Driver, Settings
from dopplernet.hardware.drivers.support.serial_port import Lines, SerialPort, open_serial

BAUD = 115_200
LISTEN_S, PROMPT_S, SILENCE_S, SHELL_TRIES = 0.4, 1.5, 3.0, 3
# Real ranges are noisy, so this many equal lines mean that the module has frozen.
FROZEN_LINES = 30
_NUMBER = r"(?:-?\d{1,5}\.\d\d|nan)"
_GROUP = re.compile(rf",AN\d,([0-9A-F]{{4}})(?:,{_NUMBER}){{3}},({_NUMBER})")
_CSV_LINE = re.compile(rf"DIST,(\d)((?:{_GROUP.pattern})*)(?:,POS(?:,{_NUMBER}){{3}},\d+)?\s*$")
_ITEM = re.compile(rf"([0-9A-F]{{4}})\[{_NUMBER},{_NUMBER},{_NUMBER}\]=({_NUMBER})(?= |$)")


def ranges_in(line: str) -> dict[str, float] | None:
    """By address, from a `lec` or a `les` line, whatever came before it. A line that was spliced gives None."""
    if whole := _CSV_LINE.search(line):
        pairs = _GROUP.findall(whole[2])
        if not len(pairs) == len(dict(pairs)) == int(whole[1]):
            return None
    elif not (pairs := _ITEM.findall(line)):
        return None
    return {address: float(metres) for address, metres in pairs if float(metres) > 0}


class Dwm1001Settings(Settings, frozen=True, kw_only=True):
    port: str = "/dev/ttyACM0"
    # From each anchor's id to its module's address. An anchor whose id is its address need not be listed.
    addresses: dict[str, Annotated[str, Meta(pattern="^[0-9A-Fa-f]{4}$")]] = {}  # noqa: RUF012 (msgspec copies it)


class Dwm1001(Driver[Dwm1001Settings]):
    job = "ranger"
    settings_type = Dwm1001Settings

    def __init__(self, settings: Dwm1001Settings, context: Context) -> None:
        super().__init__(settings, context)
        self._anchors = {address.upper(): anchor for anchor, address in settings.addresses.items()}
        self._ranges_m: dict[str, float] = {}
        self._fresh = asyncio.Event()

    async def serve(self) -> None:
        async with open_serial(self.settings.port, BAUD) as port:
            self._lines, self._repeats = Lines(), 0
            # The command for the stream toggles it, and a bare return repeats the last command. So listen first.
            if not await self._listen(port, LISTEN_S):
                await self._open_shell(port)
                await self._command(port, b"aurs 1 1\r")
                if not await self._listen(port, LISTEN_S):
                    port.write(b"lec\r")
            while await self._listen(port, SILENCE_S):
                pass
        raise DeviceError("the DWM1001 gives no ranges; make it a tag (nmt) of the anchors' network, and bring it near")

    async def measure(self) -> Mapping[str, float]:
        self._fresh.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(LISTEN_S):
                await self._fresh.wait()
                return {self._anchors.get(address, address): metres for address, metres in self._ranges_m.items()}
        return {}

    async def _open_shell(self, port: SerialPort) -> None:
        for _ in range(SHELL_TRIES):
            port.write(b"\r")  # which may only wake it
            await asyncio.sleep(0.1)
            if await self._command(port, b"\r\r"):
                return
        raise DeviceError("the DWM1001 opens no shell; check the port, and that it has the PANS firmware")

    async def _command(self, port: SerialPort, text: bytes) -> bool:
        """Whether the prompt followed."""
        port.write(text)
        said = b""
        async for data in port.frames(lambda data: [data], PROMPT_S):
            if b"dwm>" in (said := said[-4:] + data):
                return True
        return False

    async def _listen(self, port: SerialPort, within_s: float) -> bool:
        """Whether ranges came in time."""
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
        """The newest alone: any before it have waited in a buffer."""
        return [ranges_m for line in self._lines.feed(data) if (ranges_m := ranges_in(line))][-1:]
