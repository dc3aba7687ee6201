"""Finds a process of a local run that has hung, as systemd's watchdog does in a fleet."""

from __future__ import annotations

import asyncio
import contextlib
import os
from multiprocessing.connection import Connection
from pathlib import Path

HEARTBEAT_S = 0.25
LOOK_S = 0.25
HUNG_S = 3.0
# Before its first heartbeat, a process may have libraries to load.
STARTING_S = 15.0


def send_heartbeat(watchdog: Connection) -> None:
    os.set_blocking(watchdog.fileno(), False)
    with contextlib.suppress(OSError):  # a launcher that is stopped must not stop its nodes
        os.write(watchdog.fileno(), b".")


def send_heartbeats(watchdog: Connection) -> None:
    """From the event loop, so that they cease when a handler does not return."""
    send_heartbeat(watchdog)
    asyncio.get_running_loop().call_later(HEARTBEAT_S, send_heartbeats, watchdog)


class Watchdog:
    def __init__(self, pid: int, heartbeats: Connection) -> None:
        self._stat = Path(f"/proc/{pid}/stat")
        self._heartbeats = heartbeats
        self._cpu_s = 0.0
        self.silent_s = HUNG_S - STARTING_S

    async def wait_for_hang(self) -> None:
        """It counts its own looks and not the clock, so that a pause of the launcher does not pass for a hang."""
        while self.silent_s < HUNG_S:
            await asyncio.sleep(LOOK_S)
            self.silent_s += self._own_time_s()
            if self._heartbeats.poll() and os.read(self._heartbeats.fileno(), 65536):
                self.silent_s = 0.0

    def _own_time_s(self) -> float:
        """Since the last look. A process that waits for a core has not hung, and a restart would only add load."""
        try:
            state, *fields = self._stat.read_bytes().rpartition(b")")[2].split()
            before_s = self._cpu_s
            self._cpu_s = (int(fields[10]) + int(fields[11])) / os.sysconf("SC_CLK_TCK")
        except (OSError, ValueError, IndexError):
            return LOOK_S
        return min(self._cpu_s - before_s, LOOK_S) if state == b"R" else LOOK_S
