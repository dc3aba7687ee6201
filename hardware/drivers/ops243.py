"""Drives an OmniPreSense OPS243-A or -C radar. Unlike dopplernet, it reports approaching speeds as positive.

Only its JSON output is read, because a truncated plain line looks valid and does not name its fields.
"""

from __future__ import annotations

import asyncio
import contextlib
import json
import math
import re
import time
from itertools import repeat, takewhile
from typing import Annotated, Any, Literal

from msgspec import Meta

from dopplernet.estimator.signal.bodies import Reflection
from dopplernet.hardware.drivers.driver import Context, DeviceError
from dopplernet.hardware.drivers.support.reporting_radar import FrameSettings, ReportingRadar
from dopplernet.hardware.drivers.support.serial_port import Lines, SerialPort, open_serial

RATES = {5000: "SV", 10_000: "SX", 20_000: "S2"}
SIZES = {256: "S[", 512: "S<", 1024: "S>"}
UNITS_MPS = {"mps": 1.0, "m-per-sec": 1.0, "mph": 0.44704, "kmph": 1 / 3.6, "fps": 0.3048, "cmps": 0.01}
MAX_SPEED_MPS = 63.0
PROCESSING_S_PER_SAMPLE = 8e-5  # from its five or six reports a second, of 1024 samples at 10 kS/s
COMMAND_GAP_S = 0.01
HEARTBEAT_S = 1.0
MISSED_HEARTBEATS = 3
CENTRE_MHZ = 24_125
CHANNEL_MHZ = 18
SETTLING_S = 10.0
# A report lists at most MAX_LISTED speeds. Each takes LISTED_BYTES with its magnitude, and the rest of the line takes
# LINE_BYTES.
MAX_LISTED = 9
LISTED_BYTES = 17
LINE_BYTES = 42
# The radar starts with whatever settings were last saved. These commands reset them one by one, because the factory
# reset would write to flash.
RESETS = (
    *("Z-", "Z0", "W0", "GS", "PA", "P0"),  # no hibernation or pause; Doppler alone, at full power
    *("R|", "R>0\r", "R<0\r", "M<0\r"),  # no filter on direction, speed or greatest magnitude
    *("^/+0.0\r", "^/-0.0\r", "K-", "Y-", "X1"),  # no cosine correction, averaging or zero padding
    *("OS", "O1", "Ov", "Ob", "Of", "Or", "OJ", "F3", "BV"),  # the strongest speed alone, as JSON
)
_GIGAHERTZ = re.compile(r"\b24\.\d{3,}")
_PLAIN = re.compile(r'("mps",)?[-\d., ]*\d')


def record_in(line: str) -> dict[str, Any]:
    """Return the JSON object at the end of a line, ignoring any text before it, or {} if there is none."""
    try:
        record = json.loads(line[line.rindex("{") :])
    except (ValueError, RecursionError):
        return {}
    return dict(record)


def carrier_mhz(record: dict[str, Any]) -> float | None:
    """Return the carrier frequency in a reply, if any. The manual gives this reply's unit but not its format."""
    found = (_GIGAHERTZ.search(str(value)) for key, value in record.items() if "freq" in key.lower())
    return next((1000 * float(number[0]) for number in found if number), None)


def targets_in(record: dict[str, Any]) -> list[Reflection]:
    """Return a report's targets in its order, which is the strongest first, up to the first invalid speed.

    If the report has no usable magnitudes, all targets get the same level.
    """
    speeds = _listed(record.get("speed", record.get("DetectedObjectVelocity")))[:MAX_LISTED]
    if "direction" in record:  # a single direction cannot give the signs of the other speeds
        speeds = speeds[:1]
    rates_mps = list(takewhile(bool, (_range_rate_mps(speed, record) for speed in speeds)))
    try:
        levels_db = [20 * math.log10(float(one)) for one in _listed(record["magnitude"])[: len(rates_mps)]]
    except (TypeError, ValueError, LookupError, OverflowError):
        levels_db = []
    return list(map(Reflection, rates_mps, levels_db if len(levels_db) == len(rates_mps) else repeat(0.0)))


def _listed(value: object) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _range_rate_mps(speed: Any, record: dict[str, Any]) -> float:
    """Convert a reported speed to a range rate, or return zero if it is not a valid speed."""
    try:
        speed_mps = float(speed) * UNITS_MPS[record.get("unit", "mps")]
    except (TypeError, ValueError, LookupError, OverflowError):
        return 0.0
    if not abs(speed_mps) < MAX_SPEED_MPS:
        return 0.0
    return {"inbound": -abs(speed_mps), "outbound": abs(speed_mps)}.get(str(record.get("direction")), -speed_mps)


class Ops243Settings(FrameSettings, frozen=True, kw_only=True):
    port: str = "/dev/ttyACM0"
    baud: Literal[9600, 19200, 57600, 115_200, 230_400] = 19200
    rate_hz: Literal[5000, 10_000, 20_000] = 5000
    samples: Literal[256, 512, 1024] = 512
    channel: Annotated[int, Meta(ge=-2, le=2)] | None = None
    min_magnitude: Annotated[int, Meta(ge=0, le=100_000)] = 20

    def frame_s(self) -> float:
        return self.samples * (1 / self.rate_hz + PROCESSING_S_PER_SAMPLE)

    def listed_count(self) -> int:
        """Return how many speeds the UART can carry in one frame's time, at ten bits a byte."""
        return min(max(int((self.baud / 10 * self.frame_s() - LINE_BYTES) / LISTED_BYTES), 1), MAX_LISTED)


class Ops243(ReportingRadar[Ops243Settings]):
    settings_type = Ops243Settings

    def __init__(self, settings: Ops243Settings, context: Context) -> None:
        super().__init__(settings, context)
        self._wants_lists = False

    async def speeds(self, start_s: float, end_s: float) -> list[float]:
        """Return the window's speeds, and have the radar list several targets from the next heartbeat on.

        A node that follows one target never calls this, so its radar's lines stay short.
        """
        self._wants_lists = True
        return await super().speeds(start_s, end_s)

    async def serve(self) -> None:
        settings = self.settings
        commands = [*RESETS, f"M>{settings.min_magnitude}\r", RATES[settings.rate_hz], SIZES[settings.samples]]
        commands += [] if settings.channel is None else [f"T={settings.channel}\r"]
        self._lines = Lines()
        self._carrier = ""
        self._tuned_s = time.monotonic()
        self._has_fine_steps = self._lists = False
        async with open_serial(settings.port, settings.baud) as port:
            for command in ("\r", *commands):
                port.write(command.encode())
                await asyncio.sleep(COMMAND_GAP_S)
            with self.demand.switching(lambda on: port.write(b"PA" if on else b"PI")):
                missed = 0
                while missed < MISSED_HEARTBEATS:
                    with self.demand if missed else contextlib.nullcontext():  # an idle radar may not answer
                        missed = 0 if await self._listen(port) else missed + 1
        raise DeviceError("the OPS243 does not answer; check the baud rate, and unplug its USB if you use its UART")

    async def _listen(self, port: SerialPort) -> bool:
        """Query the radar, read its reports for one heartbeat, and return whether it answered.

        The radar is silent while nothing moves, so only an answer shows that it is alive.
        """
        has_settled = time.monotonic() - self._tuned_s >= SETTLING_S
        if self._wants_lists and not self._lists:
            port.write(f"OMO{self.settings.listed_count()}".encode())
            self._lists = True
        port.write(b"?FUM" if has_settled and not self._carrier else b"UM")
        has_answered, plain = False, 0
        async for line in port.frames(self._lines.feed, HEARTBEAT_S):
            record = record_in(line)
            if record.get("Units") == "m-per-sec":
                has_answered, plain = True, 0
                self.ready(f"OPS243 on {self.settings.port}{self._carrier}")
            elif has_settled and (mhz := carrier_mhz(record)):
                self._hear_carrier(port, mhz)
            elif self.working.is_set():
                self.report_all(targets_in(record))
            plain += bool(_PLAIN.fullmatch(line))
        if plain >= 3 and has_answered:
            raise DeviceError("the OPS243 has lost its settings; check its power supply")
        return has_answered

    def _hear_carrier(self, port: SerialPort, mhz: float) -> None:
        """Note the carrier that the radar reports, and retune it if its firmware counts `T=` in megahertz.

        A step of `T=` is one channel or 1 MHz, depending on the firmware. Only the latter may be sent a large number.
        """
        channel = self.settings.channel
        offset_mhz = mhz - CENTRE_MHZ
        if channel and not self._has_fine_steps and abs(offset_mhz - channel) < CHANNEL_MHZ / 4:
            port.write(f"T={channel * CHANNEL_MHZ}\r".encode())
            self._has_fine_steps = True
            self._tuned_s = time.monotonic()
        else:
            self._carrier = f", at {mhz / 1000:.3f} GHz"
