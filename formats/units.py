"""The units that a table may name, and how people spell them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from fractions import Fraction

# Maps each unit to its size in the first unit. Sizes are fractions because the float 1e-9 is inexact, which would cost
# a Unix time its last digit.
Units = Mapping[str, Fraction]


def _sizes(**sizes: str) -> Units:
    return {unit.rstrip("_"): Fraction(size) for unit, size in sizes.items()}


METRES = _sizes(m="1", cm="0.01", mm="0.001", km="1000", ft="0.3048", in_="0.0254", yd="0.9144")
SECONDS = _sizes(s="1", ms="1e-3", us="1e-6", ns="1e-9", ps="1e-12", min="60")
HERTZ = _sizes(hz="1", khz="1000")
SPEEDS = _sizes(mps="1", cmps="0.01", mmps="0.001", ftps="0.3048", kmh="5/18", mph="0.44704")
DEGREES = _sizes(deg="1")
ANGLES: Units = {**_sizes(rad="1", mrad="0.001"), "deg": Fraction(math.pi) / 180}
POWERS = _sizes(dbm="1")
QUANTITIES = (METRES, SECONDS, HERTZ, SPEEDS, ANGLES, POWERS)

TIME_WORDS = {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
# Unix times in this range, from 1998 to 2103, are taken as dates.
UNIX_TIMES_S = (9e8, 4.2e9)

_SPELLINGS = {
    "m": "met(re|er)s?",
    "cm": "centimet(re|er)s?",
    "mm": "millimet(re|er)s?",
    "km": "kilomet(re|er)s?",
    "ft": "f(ee|oo)t",
    "in": "inch(es)?",
    "yd": "yards?",
    "s": "sec(ond)?s?|utc|unix|epoch",
    "ms": "(m|milli)sec(ond)?s?|millis",
    "us": "μs|(u|μ|micro)sec(ond)?s?|micros",
    "ns": "(n|nano)sec(ond)?s?|nanos",
    "ps": "(p|pico)sec(ond)?s?",
    "min": "min(ute)?s?",
    "hz": "hertz",
    "khz": "kilohertz",
    "mps": "m/s",
    "cmps": "cm/s",
    "mmps": "mm/s",
    "ftps": "ft/s",
    "kmh": "km/h|kph",
    "mph": "mi/h",
    "deg": "°|degrees?",
    "rad": "radians?",
    "mrad": "milliradians?",
    "dbm": "dbmw",
}
_UNIT = re.compile("|".join(f"(?P<_{unit}>{unit}|{words})" for unit, words in _SPELLINGS.items()), re.IGNORECASE)
_BRACKETS = re.compile(r"(.*?)\s*[(\[](?:in )?(.*)[)\]]")
_ENDING = re.compile(rf"(.+?)(?:[_ ]in)?[_ /]+({_UNIT.pattern})", re.IGNORECASE)
_LONGEST_NAME = 200


def usual_spelling(unit: str) -> str:
    """Return the standard spelling of a unit. An unknown unit is only lower-cased, so that callers can refuse it."""
    unit = unit.strip().lower().rstrip(".")
    match = _UNIT.fullmatch(unit)
    return match.lastgroup[1:] if match and match.lastgroup else unit


def split_unit(text: str) -> tuple[str, str]:
    """Split a heading such as `x (cm)`, `x_cm` or `x in centimetres` into name and unit. The name keeps its case."""
    match = len(text) <= _LONGEST_NAME and (_BRACKETS.fullmatch(text) or _ENDING.fullmatch(text))
    return (match[1], usual_spelling(match[2])) if match else (text, "")


def quantity_of(unit: str) -> Units:
    """Return all units of the quantity that `unit` measures, or an empty mapping if the unit is unknown."""
    return next((units for units in QUANTITIES if unit in units), {})


def unix_unit(time: float) -> str:
    """Return the unit (ms, us or ns) in which `time` is a plausible Unix time, or "" if there is none."""
    return next((unit for unit in TIME_WORDS if UNIX_TIMES_S[0] < time * SECONDS[unit] < UNIX_TIMES_S[1]), "")


def unit_by_step(step: float) -> str:
    """Return the unit (ms, us or ns) in which `step` is closest to a typical time between rounds."""
    return min(TIME_WORDS, key=lambda unit: abs(math.log(step * SECONDS[unit] / 0.2)))


def unit_advice(unit: str) -> str:
    return f"the times look like {TIME_WORDS[unit]}; if they are, name the column time_{unit}"
