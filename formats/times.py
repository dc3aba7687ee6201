"""Parses dates and times as people type them, and formats them as ISO 8601."""

from __future__ import annotations

import contextlib
import re
from datetime import UTC, datetime, time, timedelta, tzinfo

from dopplernet.formats.text import InputError
from dopplernet.formats.units import UNIX_TIMES_S

EXAMPLES = '"2026-12-23 14:00", "yesterday 9:30", "2h ago" or "now"'
_SPANS_S = {
    name: span_s
    for names, span_s in (
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", 86_400),
        ("w week weeks", 604_800),
    )
    for name in names.split()
}
_SPAN = re.compile(r"(\d+(?:\.\d+)?|an?(?= )) ?([a-z]+),? ?")
_MOMENT = re.compile(
    r"(?:(?P<word>today|yesterday)|(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?))?(?:[t_-]|,? (?:at )?)?"
    r"(?:(?P<hour>\d\d?)(?=:| ?[ap]m)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?)? ?(?P<half>[ap]m)?)?"
    r" ?(?P<zone>z|utc|gmt|(?(hour)[+-](?:0\d|1[0-4])(?::?[0-5]\d)?|z))?"
)


def iso_utc(utc_s: float) -> str:
    return datetime.fromtimestamp(round(utc_s, 3), UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def parse_time(text: str, now_s: float) -> float:
    """Parse a date, a time or a phrase such as "2h ago" into Unix seconds. A time with no zone is local."""
    words = " ".join(text.lower().split())[:80].replace("noon", "12:00").replace("midnight", "0:00")
    words = re.sub(r"^(.+) (today|yesterday)$", r"\2 \1", words)
    if words == "now":
        return now_s
    if (ago_s := _ago_s(words)) is not None and not re.search(r"\d ?M\b", text):  # a capital M may mean months
        return now_s - ago_s
    if re.fullmatch(r"\d+(\.\d*)?", words) and UNIX_TIMES_S[0] < float(words) < UNIX_TIMES_S[1]:
        return float(words)
    if re.match(r"\d\d?[-/.]\d\d?[-/.]\d", words):
        raise InputError(f"{text[:80]!r} may have its day or its month first; begin with the year, as in {EXAMPLES}")
    readings_s: set[float] = set()
    if (match := _MOMENT.fullmatch(words)) and (match["word"] or match["year"] or match["hour"]):
        with contextlib.suppress(ValueError, OverflowError):
            readings_s = {_moment(match, now_s).replace(fold=fold).timestamp() for fold in (0, 1)}
    if len(readings_s) == 1:
        return readings_s.pop()
    if readings_s:
        raise InputError(f"{text!r} came twice or never here, as the clocks changed; add a zone, such as +01:00")
    raise InputError(f"{text[:80]!r} is not a time; write it like {EXAMPLES}")


def _ago_s(words: str) -> float | None:
    if not (match := re.fullmatch(r"(.+?) ?ago|(?:(?:now ?)?- ?)?(.+)", words)):
        return None
    text = match[1] or match[2]
    spans = _SPAN.findall(text)
    if _SPAN.sub("", text) or any(unit not in _SPANS_S for _, unit in spans):
        return None
    return sum((1.0 if count.startswith("a") else float(count)) * _SPANS_S[unit] for count, unit in spans)


def _moment(match: re.Match[str], now_s: float) -> datetime:
    named = match["zone"]
    zone: tzinfo | None
    if named is None:
        zone = None
    elif named.isalpha():
        zone = UTC
    else:
        zone = time.fromisoformat(f"00:00{named}").tzinfo
    day = datetime.fromtimestamp(now_s, zone).date() - timedelta(days=match["word"] == "yesterday")
    if match["year"]:
        day = day.replace(int(match["year"]), int(match["month"]), int(match["day"]))
    hour = int(match["hour"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if match["half"] and hour <= 12:
        hour = hour % 12 + (12 if match["half"] == "pm" else 0)
    return datetime.combine(day, time(hour, int(match["minute"] or 0), int(second), int(second % 1 * 1e6)), zone)
