"""Simulates an OmniPreSense OPS243 radar on USB: lines of text, with approaching speeds positive."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dopplernet.hardware.simulators.support.simulator import Echo, Sense, fold, now_s
from dopplernet.hardware.simulators.support.terminal import SerialSimulator

HALF_WAVELENGTH_M = 0.00621
PROCESSING_S_PER_SAMPLE = 76e-6  # Gives five or six reports a second at the default settings.
LOWEST_BIN = 2
CHANNEL_SETTLING_S = 5.0
HIBERNATION_S = 1.0
CENTRE_MHZ = 24_125
# Maps each firmware's step of `T=`, in MHz, to the most steps that it accepts.
TUNINGS = {18: 2, 1: 120}

# By command letter: the name in a reply, the tag on a reading, and units per m/s.
UNITS = {
    "M": ("m-per-sec", "mps", 1.0),
    "C": ("cm-per-sec", "cmps", 100.0),
    "F": ("ft-per-sec", "fps", 3.28084),
    "K": ("km-per-hr", "kmph", 3.6),
    "S": ("mph", "mph", 2.23694),
}
RATES_HZ = {"I": 1000, "V": 5000, "X": 10_000, "2": 20_000, "L": 50_000, "C": 100_000}
SIZES = {">": 1024, "<": 512, "[": 256, "(": 128}
DIRECTIONS = {"+": 1, "-": -1, "|": 0}
ASSIGNMENTS = ("R>", "R<", "M>", "M<", "T=", "S=", "C=", "W=", "^/")
DELAYS_S = {"W0": 0.0, "WD": 0.5, "WM": 1.0, "Z0": 0.0, "ZI": 1.0, "ZV": 5.0}
LONGEST_COMMAND = 32


@dataclass
class _State:
    unit: str
    decimals: int
    outputs: frozenset[str]  # J for JSON, M for magnitude, T for time, S for speed, Z for no watchdog.
    rate_hz: int
    size: int
    direction: int
    lowest_speed: float  # In the unit that is set.
    lowest_magnitude: float
    blank: str  # Without a target: V nothing, Z a zero, L an empty line, S a space.
    ranging: bool
    count: int = 1  # The number of speeds in a report.
    channel: int = 0
    highest_speed: float = 0.0  # Zero is no limit.
    highest_magnitude: float = 0.0
    inbound_deg: float = 0.0  # Speeds are divided by the cosine.
    outbound_deg: float = 0.0
    hibernates: bool = False
    short_delay_s: float = 0.0
    long_delay_s: float = 0.0


LEFTOVERS: list[dict[str, Any]] = [
    {},
    {"highest_speed": 1.0},
    {"highest_magnitude": 50.0},
    {"inbound_deg": 40.0, "outbound_deg": 40.0},
    {"hibernates": True},
    {"short_delay_s": 0.5},
    {"long_delay_s": 1.0},
    {"outputs": frozenset("M")},
]


def _magnitude(echo: Echo) -> float:
    return 20 + 6000 / (1 + echo.distance_m**2)


class Ops243Simulator(SerialSimulator):
    """An OPS243 whose seed picks its model (-A or -C), its form of JSON, its `step_mhz` and its saved settings."""

    def __init__(self, path: Path, sense: Sense, *, quirks: float = 0.02, seed: int | str = 0) -> None:
        super().__init__(path, quirks=quirks, seed=seed)
        self._sense = sense
        pick = self._random.choice
        self._model = pick("AC")
        self._json_form = pick(["string", "number", "list", "direction"])
        self._saved = _State(
            unit=pick("MSSK"),
            decimals=pick([1, 2]),
            outputs=frozenset(pick(["", "", "M", "T", "MT", "J", "JM"]) + "S"),
            rate_hz=pick([10_000, 20_000]),
            size=512 if self._model == "C" else 1024,
            direction=pick([0, 1, -1]),
            lowest_speed=pick([0.0, 0.0, 2.0]),
            lowest_magnitude=pick([20.0, 20.0, 100.0]),
            blank=pick("VVZLS"),
            ranging=self._model == "C",
        )
        self._saved = replace(self._saved, **pick(LEFTOVERS))
        self.step_mhz = pick(list(TUNINGS))
        self.is_active = False

    @property
    def carrier_mhz(self) -> int:
        return CENTRE_MHZ + self._settings.channel * self.step_mhz

    def _power_on(self) -> None:
        self._settings = replace(self._saved)
        self.is_active = True
        self._command = ""
        self._booted_s = self._settled_s = self._next_frame_s = now_s()
        self._obey("??")

    def _receive(self, data: bytes) -> None:
        for character in data.decode("latin-1"):
            command = self._command
            self._command = ""
            if command[:2] in ASSIGNMENTS:
                if character == "\r":
                    self._assign(command[:2], command[2:])
                else:
                    self._command = (command + character)[:LONGEST_COMMAND]
            elif character.isspace():
                continue
            elif not command or command + character in ASSIGNMENTS:
                self._command = command + character
            else:
                self._obey(command + character)

    def _obey(self, command: str) -> None:
        settings = self._settings
        match tuple(command):
            case "?", "?":
                for query in ("?P", "?V", f"S{next(key for key in SIZES if SIZES[key] == settings.size)}"):
                    self._obey(query)
                self._reply(Clock=str(round(now_s() - self._booted_s)))
            case "?", "P":
                self._reply(Product=f"OPS243-{self._model}")
            case "?", "V":
                self._reply(Version="1.2.0")
            case "?", "F":
                self._reply(Frequency=f"{self.carrier_mhz / 1000:.3f}")
            case "Z", key if key in "+-":
                settings.hibernates = key == "+"
            case "W", _ if command in DELAYS_S:
                settings.short_delay_s = DELAYS_S[command]
            case "Z", _ if command in DELAYS_S:
                settings.long_delay_s = DELAYS_S[command]
            case "U", key if key in UNITS:
                settings.unit = key
                self._reply(Units=UNITS[key][0])
            case "F", key if key in "012345":
                settings.decimals = int(key)
            case "O", key if key in "JMSTZjmstz":
                settings.outputs = settings.outputs | {key} if key.isupper() else settings.outputs - {key.upper()}
                self._reply(OutputFeature=key)
            case "O", key if key in "123456789":
                settings.count = int(key)
            case "S", key if key in RATES_HZ or key in SIZES:
                settings.rate_hz = RATES_HZ.get(key, settings.rate_hz)
                settings.size = SIZES.get(key, settings.size)
                self._reply(SamplingRate=settings.rate_hz, resolution=round(self._bin_mps, 4))
                self._reply(SampleSize=settings.size)
            case "R", key if key in DIRECTIONS:
                settings.direction = DIRECTIONS[key]
            case "B", key if key in "VZLS":
                settings.blank = key
            case "G", "S":
                settings.ranging = False
            case "P", key if key in "AI":
                if not self.is_active:
                    self._next_frame_s = now_s()
                self.is_active = key == "A"
                self._reply(PowerMode="Continuous" if self.is_active else "Idle")
            case "A", "!":
                self._saved = replace(settings)

    def _assign(self, command: str, text: str) -> None:
        try:
            value = float(text)
        except ValueError:
            return
        if command == "R>":
            self._settings.lowest_speed = value
            self._reply(RequiredMinSpeed=f"{value:.3f}")
        elif command == "M>":
            self._settings.lowest_magnitude = value
            self._reply(Squelch=f"{value:.0f}")
        elif command == "R<":
            self._settings.highest_speed = value
        elif command == "M<":
            self._settings.highest_magnitude = value
        elif command == "^/" and text[0] == "+":
            self._settings.inbound_deg = value
        elif command == "^/" and text[0] == "-":
            self._settings.outbound_deg = -value
        elif command == "T=" and abs(value) <= TUNINGS[self.step_mhz] and value != self._settings.channel:
            self._settings.channel = int(value)
            self._settled_s = now_s() + CHANNEL_SETTLING_S

    @property
    def _bin_mps(self) -> float:
        return HALF_WAVELENGTH_M * self._settings.rate_hz / self._settings.size

    def _period_s(self) -> float:
        self._sampling_s = self._settings.size / self._settings.rate_hz
        return self._sampling_s + self._settings.size * PROCESSING_S_PER_SAMPLE

    def _tick(self, start_s: float, end_s: float) -> None:
        settings = self._settings
        if not self.is_active or start_s < max(self._settled_s, self._next_frame_s):
            return
        echoes = sorted(self._sense(start_s, start_s + self._sampling_s), key=lambda echo: echo.distance_m)
        found = self._found(echoes)
        pause_s = settings.short_delay_s + settings.long_delay_s
        if settings.hibernates and not found:
            pause_s += HIBERNATION_S
        if pause_s:
            self._next_frame_s = end_s + pause_s
        if "S" in settings.outputs and (found or settings.blank == "Z"):
            self._report("speed", UNITS[self._settings.unit][1], found or [(0.0, 0.0)])
        elif self._settings.blank != "V":
            self._line(" " if self._settings.blank == "S" else "")
        if echoes and self._settings.ranging:
            self._report("range", "m", [(_magnitude(echoes[0]), echoes[0].distance_m)])

    def _found(self, echoes: Sequence[Echo]) -> list[tuple[float, float]]:
        """Return the magnitude and speed of the strongest bins. A body also fills the next bin, and may show a limb."""
        settings = self._settings
        found = list[tuple[float, float]]()
        for echo in echoes:
            parts = [(1.0, echo.range_rate_mps)]
            if settings.count > 1:
                parts.append((0.5, echo.range_rate_mps + self._bin_mps))
                if self._quirk():
                    parts.append((0.3, 1.6 * echo.range_rate_mps))
            for fraction, rate_mps in parts:
                magnitude = fraction * _magnitude(echo)
                speed = self._speed(rate_mps)
                if speed and settings.lowest_magnitude < magnitude < (settings.highest_magnitude or math.inf):
                    found.append((magnitude, speed))
        return sorted(found, reverse=True)[: settings.count]

    def _speed(self, range_rate_mps: float) -> float:
        """Return the speed in the unit that is set, or zero if a filter hides it."""
        settings = self._settings
        bins = round(fold(-range_rate_mps / self._bin_mps, settings.size / 2))
        speed = bins * self._bin_mps * UNITS[settings.unit][2]
        speed /= math.cos(math.radians(settings.inbound_deg if speed > 0 else settings.outbound_deg))
        is_within = settings.lowest_speed <= abs(speed) <= (settings.highest_speed or math.inf)
        hidden = abs(bins) < LOWEST_BIN or not is_within or speed * settings.direction < 0
        return 0.0 if hidden else speed

    def _report(self, name: str, tag: str, found: Sequence[tuple[float, float]]) -> None:
        outputs = self._settings.outputs
        fields = {"time": [f"{now_s() - self._booted_s:.3f}"]} if "T" in outputs else {}
        if "M" in outputs:
            fields["magnitude"] = [f"{magnitude:.1f}" for magnitude, _ in found]
        fields[name] = [f"{value:.{self._settings.decimals}f}" for _, value in found]
        if "J" not in outputs:
            line = self._random.choice([",", ", "]).join(text for texts in fields.values() for text in texts)
            self._line(f'"{tag}",{line}' if self._model == "C" else line)
            return
        form = "list" if self._settings.count > 1 else self._json_form
        record: dict[str, object] = {"unit": tag} if self._model == "C" else {}
        record |= {key: texts[0] if form == "string" else float(texts[0]) for key, texts in fields.items()}
        if form == "list":
            record |= {key: list(map(float, fields[key])) for key in ("magnitude", name) if key in fields}
        elif form == "direction" and name == "speed":
            record |= {"speed": abs(float(fields[name][0])), "direction": "inbound" if found[0][1] > 0 else "outbound"}
        self._reply(**record)

    def _reply(self, **fields: object) -> None:
        self._line(json.dumps(fields, separators=(",", ":")))

    def _line(self, text: str) -> None:
        stray = b"\0" if self._quirk() else b""
        sent = self._send(stray + text.encode() + b"\r\n")
        if not sent and "Z" not in self._settings.outputs:
            # The watchdog restarts a sensor that nobody reads.
            self._settings = replace(self._saved)
            self.is_active = True
            self._booted_s = now_s()
