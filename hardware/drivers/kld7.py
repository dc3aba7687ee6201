"""Drives an RFbeam K-LD7 radar. Like dopplernet, it reports a receding target's speed as positive."""

from __future__ import annotations

import contextlib
import re
import struct
from itertools import takewhile
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta

from dopplernet.estimator.signal.bodies import Reflection
from dopplernet.hardware.drivers.driver import DeviceError
from dopplernet.hardware.drivers.support.reporting_radar import FrameSettings, ReportingRadar
from dopplernet.hardware.drivers.support.serial_port import SerialPort, open_serial

BAUD = 115_200  # the default; at another rate, the radar would not answer after this process crashed
FRAMES_S = {12: 0.229, 25: 0.114, 50: 0.057, 100: 0.029}  # the length of a frame, by the maximum speed in km/h
RANGES_M = (5, 10, 30, 100)
RAW_TARGETS = 4
BOTH_DIRECTIONS = 2
OK = 0
BUSY = 5
ANSWER_S = 0.6
TRIES = 4
TARGET = struct.Struct("<HhhH")  # cm, hundredths of km/h, hundredths of a degree, hundredths of a dB
_LENGTHS = {
    "RESP": [1],
    "DONE": [4],
    "RPST": [42],
    "TDAT": [0, 8],
    "PDAT": list(range(0, 13 * TARGET.size, TARGET.size)),
}
_HEADER = re.compile(
    b"|".join(re.escape(name.encode() + struct.pack("<I", n)) for name, ns in _LENGTHS.items() for n in ns)
)


class Packet(NamedTuple):
    name: str
    payload: bytes


class Packets:
    """Splits the radar's bytes into packets.

    There is no checksum, so a packet begins wherever a known name has a valid length, even inside another packet.
    """

    def __init__(self) -> None:
        self._held = b""

    def feed(self, data: bytes) -> list[Packet]:
        held = self._held + data
        packets = list[Packet]()
        at = 0
        while header := _HEADER.search(held, at):
            end = header.end() + header[0][4]
            # a header inside the packet means that it was cut short
            if not _HEADER.search(held, header.end(), end + 7):
                if end > len(held):
                    self._held = held[header.start() :]
                    return packets
                packets.append(Packet(header[0][:4].decode(), held[header.end() : end]))
            at = header.end()
        self._held = held[max(at, len(held) - 7) :]
        return packets


def targets_in(payload: bytes) -> list[Reflection]:
    """Return the targets in a PDAT packet, the strongest first. The data sheet does not promise any order."""
    targets = (Reflection(speed / 360, level / 100, cm / 100) for cm, speed, _, level in TARGET.iter_unpack(payload))
    return sorted(targets, key=lambda target: (target.level_db, target.rate_mps), reverse=True)


class Kld7Settings(FrameSettings, frozen=True, kw_only=True):
    port: str = "/dev/serial0"
    max_speed_kmh: Literal[12, 25, 50, 100] = 25
    range_m: Literal[5, 10, 30, 100] = 30
    channel: Literal[0, 1, 2] = 1
    threshold_db: Annotated[int, Meta(ge=10, le=60)] = 30

    def frame_s(self) -> float:
        return FRAMES_S[self.max_speed_kmh]


class Kld7(ReportingRadar[Kld7Settings]):
    settings_type = Kld7Settings

    async def serve(self) -> None:
        settings = self.settings
        self._packets = Packets()
        commands = {
            "INIT": 0,
            "RSPI": list(FRAMES_S).index(settings.max_speed_kmh),
            "RRAI": RANGES_M.index(settings.range_m),
            "RBFR": settings.channel,
            "THOF": settings.threshold_db,
            # Only these three settings of the detection filter affect raw targets. The speeds are in percent.
            "MISP": 0,
            "MASP": 100,
            "DEDI": BOTH_DIRECTIONS,
        }
        async with open_serial(settings.port, BAUD, even_parity=True) as port:
            async for _ in port.frames(self._packets.feed, max(FRAMES_S.values())):
                pass  # discard answers meant for the port's previous user
            try:
                for name, value in commands.items():
                    await self._ask(port, name, value, "RESP")
                self.ready(f"K-LD7 on {settings.port}")
                while True:
                    targets = targets_in(await self._ask(port, "GNFD", RAW_TARGETS, "PDAT"))
                    # An impossible speed means that the packet is damaged, so the weaker targets are dropped with it.
                    sound = takewhile(lambda one: abs(one.rate_mps) <= (settings.max_speed_kmh + 1) / 3.6, targets)
                    self.report_all(list(sound))
            finally:
                with contextlib.suppress(OSError, DeviceError):
                    port.write(b"GBYE" + bytes(4))

    async def _ask(self, port: SerialPort, name: str, value: int, answer: str) -> bytes:
        complaint = "the K-LD7 does not answer; check its power, that TX and RX are crossed, and the port's even parity"
        for _ in range(TRIES):
            port.write(name.encode() + struct.pack("<II", 4, value))
            async for packet in port.frames(self._packets.feed, ANSWER_S):
                if packet.name == "RESP" and (code := packet.payload[0]) != OK:
                    complaint = f"the K-LD7 answers {name} with error {code}; check the wiring and the even parity"
                    if code == BUSY:
                        continue
                    break
                if packet.name == answer:
                    return packet.payload
        raise DeviceError(complaint)
