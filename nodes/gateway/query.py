"""Parses the times and numbers in a request's query string. A bad value raises InputError."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TypeVar

from dopplernet.formats.text import InputError
from dopplernet.formats.times import parse_time
from dopplernet.formats.units import UNIX_TIMES_S
from dopplernet.nodes.support.calendar import Calendar

T = TypeVar("T")

# All that a store can hold lies between these.
FIRST_UTC_S = 0.0
LAST_UTC_S = 1e11


class Query:
    def __init__(self, words: Mapping[str, str], calendar: Calendar | None, now_s: float) -> None:
        self.words = words
        self._calendar = calendar
        self.now_s = now_s

    def site_time_s(self, key: str, default_s: float) -> float:
        """Return a parameter as site time. It may be given as a plain number, or as a date."""
        if key not in self.words:
            return default_s
        if (time_s := self.plain_time_s(key, None)) is not None:
            return time_s
        return self._dated(key).time_of(self.utc_s(key, 0.0))

    def utc_s(self, key: str, default_s: float) -> float:
        if key not in self.words:
            return default_s
        calendar = self._dated(key)
        if (time_s := self.plain_time_s(key, None)) is not None:
            return min(max(calendar.utc_of(time_s), FIRST_UTC_S), LAST_UTC_S)
        try:
            return min(max(parse_time(self.words[key], calendar.utc_of(self.now_s)), FIRST_UTC_S), LAST_UTC_S)
        except InputError as error:
            raise InputError(f"{key}: {error}") from error

    def period_utc_s(self, end_s: float = LAST_UTC_S) -> tuple[float, float]:
        since_s, until_s = self.utc_s("since", FIRST_UTC_S), self.utc_s("until", end_s)
        if since_s > until_s and "until" in self.words:
            raise InputError("since is after until; swap them")
        return since_s, until_s

    def plain_time_s(self, key: str, default_s: T) -> float | T:
        """Return a parameter as site time if it is a plain number, and otherwise the default."""
        try:
            time_s = float(self.words.get(key, ""))
        except ValueError:
            return default_s
        if math.isnan(time_s):
            raise InputError(f"{key} must be a site time in seconds, or a time such as 2h ago")
        # A number that large must be Unix time.
        is_unix = UNIX_TIMES_S[0] < time_s < UNIX_TIMES_S[1]
        return self._calendar.time_of(time_s) if is_unix and self._calendar else time_s

    def number(self, key: str, default: float, least: float, most: float) -> float:
        try:
            number = float(self.words.get(key, default))
        except ValueError:
            number = math.nan
        if not least <= number <= most:
            raise InputError(f"{key} must be a number from {least:g} to {most:g}")
        return number

    def count(self, key: str, default: int, least: int, most: int) -> int:
        if (number := self.number(key, default, least, most)) % 1:
            raise InputError(f"{key} must be a whole number")
        return int(number)

    def _dated(self, key: str) -> Calendar:
        if self._calendar is None:
            raise InputError(f"no date is known here, so {key} must be a site time in seconds")
        return self._calendar
