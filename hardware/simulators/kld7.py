"""Simulates an RFbeam K-LD7 radar: binary requests and replies, with receding speeds positive."""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence
from enum import IntEnum
from pathlib import Path

from dopplernet.hardware.simulators.support.simulator import Echo, Sense, fold, now_s
from dopplernet.hardware.simulators.support.terminal import SerialSimulator

BAUDS = (115_200, 460_800, 921_600, 2_000_000, 3_000_000)
FRAMES_S = (0.229, 0.114, 0.057, 0.029)
RANGES_CM = (500, 1000, 3000, 10_000)
RECEDING, APPROACHING, BOTH = range(3)
FACTORY = {b"RBFR": 1, b"RSPI": 1, b"RRAI": 1, b"THOF": 30, b"MISP": 0, b"MASP": 100, b"DEDI": BOTH}
VALUES = {
    b"INIT": range(5),
    b"GNFD": range(0x40),
    b"RBFR": range(3),
    b"RSPI": range(4),
    b"RRAI": range(4),
    b"THOF": range(10, 61),
    b"MISP": range(101),
    b"MASP": range(101),
    b"DEDI": range(3),
}
WITHOUT_VALUE = (b"GRPS", b"RFSE", b"GBYE")
LONGEST_PAYLOAD = 42
MAX_TARGETS = 12
COMMAND_TIMEOUT_S = 0.1


class Response(IntEnum):
    OK = 0
    UNKNOWN = 1
    BAD_VALUE = 2
    UART_ERROR = 4
    BUSY = 5
    TIMEOUT = 6


class Kld7Simulator(SerialSimulator):
    """A K-LD7 that starts with saved settings that depend on the seed."""

    def __init__(self, path: Path, sense: Sense, *, quirks: float = 0.02, seed: int | str = 0) -> None:
        super().__init__(path, quirks=quirks, seed=seed)
        self._sense = sense
        self._saved = FACTORY | {name: self._random.choice(VALUES[name]) for name in (b"RSPI", b"RRAI", b"DEDI")}
        self._saved |= self._random.choice([{}, {b"MISP": 40}, {b"MASP": 10}])

    def _power_on(self) -> None:
        self._settings = dict(self._saved)
        self._baud = BAUDS[0]
        self._connected = False
        self._wanted = 0
        self._frame = 0
        self._input = b""
        self._heard_s = now_s()

    def _receive(self, data: bytes) -> None:
        self._input += data
        self._heard_s = now_s()
        while len(self._input) >= 8:
            name, length = struct.unpack_from("<4sI", self._input)
            if length > LONGEST_PAYLOAD:
                self._input = b""
                self._respond(Response.UART_ERROR)
            elif len(self._input) < 8 + length:
                return
            else:
                payload = self._input[8 : 8 + length]
                self._input = self._input[8 + length :]
                response = self._judge(name, payload)
                self._respond(response)
                if response == Response.OK:
                    self._obey(name, int.from_bytes(payload, "little"))

    def _judge(self, name: bytes, payload: bytes) -> Response:
        if name in VALUES:
            if len(payload) != 4 or int.from_bytes(payload, "little") not in VALUES[name]:
                return Response.BAD_VALUE
        elif name not in WITHOUT_VALUE:
            return Response.UNKNOWN
        elif payload:
            return Response.BAD_VALUE
        if name in (b"INIT", b"GBYE"):
            return Response.OK
        if not self._connected:
            return Response.UNKNOWN
        return Response.BUSY if self._wanted or (name == b"GNFD" and self._quirk()) else Response.OK

    def _obey(self, name: bytes, value: int) -> None:
        match name:
            case b"INIT" | b"GBYE":
                self._connected = name == b"INIT"
                self._baud = BAUDS[value]
                self._wanted = 0
            case b"GNFD":
                self._wanted = value
            case b"GRPS":
                settings = bytes(self._settings[key] for key in (b"RBFR", b"RSPI", b"RRAI", b"THOF"))
                self._packet(b"RPST", struct.pack("19s23s", b"K-LD7_APP-RFB-0103", settings))
            case b"RFSE":
                self._settings = dict(FACTORY)
            case _:
                self._settings[name] = value

    def _period_s(self) -> float:
        return FRAMES_S[self._settings[b"RSPI"]]

    def _tick(self, start_s: float, end_s: float) -> None:
        self._frame += 1
        if self._input and now_s() - self._heard_s > COMMAND_TIMEOUT_S:
            self._input = b""
            self._respond(Response.TIMEOUT)
        if not self._wanted or self._quirk():  # The quirk is a frame that comes one period late.
            return
        wanted = self._wanted
        self._wanted = 0
        targets = self._targets(self._sense(start_s, end_s))
        parts = {
            b"RADC": struct.pack("<H", 0x8000) * 1536,
            b"RFFT": bytes(1024),
            b"PDAT": b"".join(sorted(targets, key=lambda target: target[2:4][::-1])),  # by speed, as an FFT has them
            b"TDAT": b"".join(targets[:1]),
            b"DDAT": bytes([bool(targets)]) + bytes(5),
            b"DONE": struct.pack("<I", self._frame % 2**32),
        }
        for bit, (name, payload) in enumerate(parts.items()):
            if wanted >> bit & 1:
                self._packet(name, payload)

    def _targets(self, echoes: Sequence[Echo]) -> list[bytes]:
        """Return the encoded targets of a frame, with those of the nearest body first."""
        nearest_first = sorted(echoes, key=lambda echo: echo.distance_m)
        return [target for echo in nearest_first for target in self._cloud(echo)][:MAX_TARGETS]

    def _cloud(self, echo: Echo) -> list[bytes]:
        if self._quirk():
            return []
        level_db = 80 - 30 * math.log10(max(echo.distance_m, 1.0))
        body = self._target(echo.range_rate_mps, echo.distance_m, level_db)
        if body and self._quirk():  # A swinging limb: faster and weaker.
            return body + self._target(1.6 * echo.range_rate_mps, echo.distance_m, level_db - 10)
        return body

    def _target(self, range_rate_mps: float, distance_m: float, level_db: float) -> list[bytes]:
        scale = 1 << self._settings[b"RSPI"]
        range_cm = RANGES_CM[self._settings[b"RRAI"]]
        # Speeds are in hundredths of a km/h. Beyond the settings, speed and distance wrap round.
        speed = round(fold(range_rate_mps * 360, 1250 * scale) / (10 * scale)) * 10 * scale
        distance_cm = round(distance_m * 100 % range_cm / range_cm * 100) * range_cm // 100
        direction = RECEDING if speed > 0 else APPROACHING
        if not speed or level_db < self._settings[b"THOF"] or self._settings[b"DEDI"] not in (direction, BOTH):
            return []
        if not self._settings[b"MISP"] <= abs(speed) / (12.5 * scale) <= self._settings[b"MASP"]:  # in percent
            return []
        return [struct.pack("<HhhH", distance_cm, speed, 0, round(level_db * 100))]

    def _respond(self, response: Response) -> None:
        self._packet(b"RESP", bytes([response]))

    def _packet(self, name: bytes, payload: bytes) -> None:
        stray = self._random.randbytes(1) if self._quirk() else b""
        self._send(stray + struct.pack("<4sI", name, len(payload)) + payload)
