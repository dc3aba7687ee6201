"""What the date is, on a host whose wall clock may be unset, or be stepped.

Uptime never steps, so every date follows from one number: the UTC at which the host booted.
docs/reference/store.md has the rules.
"""

from __future__ import annotations

import contextlib
import ctypes
import functools
import sys
import time
from pathlib import Path
from typing import NamedTuple

# This code is younger than 2026-01-01, so a clock that shows less has not been set.
EARLIEST_UTC_S = 1_767_225_600.0
STEP_S = 0.5
# A hardware clock drifts from the system's while nothing syncs them.
RTC_AGREES_S = 60.0
_TIME_ERROR = 5
_TIMEX_BYTES = 256


class WallTime(NamedTuple):
    """One reading of the host's wall clock, with the uptime at which it was taken."""

    boot: str  # new at each boot; empty for the made-up clock of a virtual run or a played log
    uptime_s: float
    utc_s: float
    is_vouched: bool  # NTP or a hardware clock confirms `utc_s`


class Dating(NamedTuple):
    """The current belief about when the host booted, which converts uptime to UTC."""

    boot: str
    boot_utc_s: float
    is_sure: bool
    earliest_s: float  # the least that `boot_utc_s` can be

    def utc_s(self, uptime_s: float) -> float:
        return self.boot_utc_s + uptime_s


def revise(dating: Dating | None, wall: WallTime, stored_until_s: float = 0.0) -> Dating:
    """Return the dating to use after a new reading of the wall clock.

    `dating` is the earlier belief for the same boot, if there is one. `stored_until_s` is the latest UTC in the store.
    """
    said_s = round(wall.utc_s - wall.uptime_s, 3)
    is_set = wall.utc_s >= EARLIEST_UTC_S or not wall.boot
    is_sure = is_set and wall.is_vouched
    if dating is None:
        boot_utc_s = said_s
        if stored_until_s and not is_sure:
            # A Pi boots with the time that it last saved, which may be earlier than the store's last record.
            boot_utc_s = max(said_s, round(stored_until_s + STEP_S - wall.uptime_s, 3))
        return Dating(wall.boot, boot_utc_s, is_sure, boot_utc_s)
    if abs(said_s - dating.boot_utc_s) < STEP_S:
        return dating._replace(is_sure=True, earliest_s=dating.boot_utc_s) if is_sure else dating
    if is_sure:
        return Dating(wall.boot, said_s, True, said_s)
    if is_set and not dating.is_sure and said_s > dating.earliest_s - STEP_S:
        return dating._replace(boot_utc_s=said_s)
    return dating


def doubts(dating: Dating, wall: WallTime) -> list[str]:
    """Return a warning if the wall clock disagrees with the dating, or has not been set."""
    ahead_s = wall.utc_s - dating.utc_s(wall.uptime_s)
    if abs(ahead_s) >= STEP_S:
        how = f"{abs(ahead_s):.0f} s {'ahead of' if ahead_s > 0 else 'behind'}"
        return [f"the host's clock is {how} the dates so far, which carry on without it; sync it by NTP"]
    if wall.boot and wall.utc_s < EARLIEST_UTC_S:
        return ["the host does not know the date; set its clock, or sync it by NTP"]
    return []


def read_wall_clock() -> WallTime:
    if sys.platform != "linux":
        return WallTime("unknown", time.monotonic(), time.time(), True)
    while True:  # retry if the process was preempted between the readings
        before_s = _uptime_s()
        utc_s = time.time()
        after_s = _uptime_s()
        if after_s - before_s < 1e-3:
            return WallTime(_boot(), after_s, utc_s, _is_synced() or _rtc_agrees(utc_s))


def _uptime_s() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME)  # it goes on during a suspend


@functools.cache
def _boot() -> str:
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()


def _is_synced() -> bool:
    """Return whether the kernel says that its clock is synced, by any NTP client.

    The request is all zeros, so it changes no setting.
    """
    state: int = _libc().adjtimex(ctypes.create_string_buffer(_TIMEX_BYTES))
    return 0 <= state < _TIME_ERROR


@functools.cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def _rtc_agrees(utc_s: float) -> bool:
    with contextlib.suppress(OSError, ValueError):
        return abs(float(Path("/sys/class/rtc/rtc0/since_epoch").read_text()) - utc_s) < RTC_AGREES_S
    return False
