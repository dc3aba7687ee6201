"""OmniPreSense OPS243-A and -C. Its speeds are positive towards it, the opposite of ours.

Only its JSON form is read: a plain line that was cut short looks like a good one, and does not say what its fields are.
"""

from __future__ import annotations

import asyncio
import json
import re
from typing import Annotated, Any, Literal

from msgspec import Meta

from dopplernet.hardware.drivers.driver import DeviceError
from dopplernet.hardware.drivers.support.reporting_radar import FrameSettings, ReportingRadar
from dopplernet.hardware.drivers.support.serial_port import Lines, open_serial

RATES, SIZES = {5000: "SV", 10_000: "SX", 20_000: "S2"}, {256: "S[", 512: "S<", 1024: "S>"}
UNITS_MPS = {"mps": 1.0, "m-per-sec": 1.0, "mph": 0.44704, "kmph": 1 / 3.6, "fps": 0.3048, "cmps": 0.01}
MAX_SPEED_MPS = 63.0
PROCESSING_S_PER_SAMPLE = 8e-5  # from its five or six reports a second, of 1024 samples at 10 kS/s
COMMAND_GAP_S, HEARTBEAT_S, MISSED_HEARTBEATS = 0.01, 1.0, 3
_PLAIN = re.compile(r'("mps",)?[-\d., ]*\d')


def record_in(line: str) -> dict[str, Any]:
    """The JSON object with which the line ends, whatever came before it."""
    try:
        record = json.loads(line[line.rindex("{") :])
    except (ValueError, RecursionError):
        return {}
    return dict(record)


def range_rate_mps(record: dict[str, Any]) -> float | None:
    speed: Any = record.get("speed", record.get("DetectedObjectVelocity"))
    try:
        speed_mps = float(speed[0] if isinstance(speed, list) else speed) * UNITS_MPS[record.get("unit", "mps")]
    except (TypeError, ValueError, LookupError, OverflowError):
        return None
    if not 0 < abs(speed_mps) < MAX_SPEED_MPS:
        return None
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


class Ops243(ReportingRadar[Ops243Settings]):
    settings_type = Ops243Settings

    async def serve(self) -> None:
        settings, lines, missed = self.settings, Lines(), 0
        # All of them, because it starts with whatever was last saved.
        commands = ["GS", "PA", "OJ", "F3", "BV", "R|", "R>0\r", f"M>{settings.min_magnitude}\r"]
        commands += [RATES[settings.rate_hz], SIZES[settings.samples]]
        commands += [] if settings.channel is None else [f"T={settings.channel}\r"]
        async with open_serial(settings.port, settings.baud) as port:
            for command in ("\r", *commands):
                port.write(command.encode())
                await asyncio.sleep(COMMAND_GAP_S)
            # It is silent while nothing moves. The answer to this shows that it lives, and that speeds are now in m/s.
            while (missed := missed + 1) <= MISSED_HEARTBEATS:
                port.write(b"UM")
                plain = 0
                async for line in port.frames(lines.feed, HEARTBEAT_S):
                    record = record_in(line)
                    if record.get("Units") == "m-per-sec":
                        missed = plain = 0
                        self.ready(f"OPS243 on {settings.port}")
                    elif self.working.is_set() and (rate_mps := range_rate_mps(record)) is not None:
                        self.report(rate_mps)
                    plain += bool(_PLAIN.fullmatch(line))
                if plain >= 3 and not missed:
                    raise DeviceError("the OPS243 has lost its settings; check its power supply")
        raise DeviceError("the OPS243 does not answer; check the baud rate, and unplug its USB if you use its UART")
