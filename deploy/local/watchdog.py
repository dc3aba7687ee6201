"""Finds a process of a local run that has hung, as systemd's watchdog does in a fleet."""

from __future__ import annotations

import asyncio
import contextlib
import os
from multiprocessing.connection import Connection
from pathlib import Path

HEARTBEAT_S = 0.25
POLL_S = 0.25
HUNG_S = 3.0
# Before its first heartbeat, a process may have libraries to load.
STARTING_S = 15.0


def send_heartbeat(watchdog: Connection) -> None:
    os.set_blocking(watchdog.fileno(), False)
    with contextlib.suppress(OSError):  # if the launcher is suspended and the pipe fills, the node must not block
        os.write(watchdog.fileno(), b".")


def send_heartbeats(watchdog: Connection) -> None:
    """Send heartbeats from the event loop, so that they cease if a handler never returns."""
    send_heartbeat(watchdog)
    asyncio.get_running_loop().call_later(HEARTBEAT_S, send_heartbeats, watchdog)


class Watchdog:
    """Watches one process's heartbeats, and counts how long it has been silent."""

    def __init__(self, pid: int, heartbeats: Connection) -> None:
        self._stat = Path(f"/proc/{pid}/stat")
        self._heartbeats = heartbeats
        self._cpu_s = 0.0
        self.silent_s = HUNG_S - STARTING_S

    async def wait_for_hang(self) -> None:
        """Return once the process has been silent for HUNG_S.

        Time is counted in polls and not by the clock, so that a pause of the launcher is not mistaken for a hang.
        """
        while self.silent_s < HUNG_S:
            await asyncio.sleep(POLL_S)
            self.silent_s += self._silence_since_poll_s()
            if self._heartbeats.poll() and os.read(self._heartbeats.fileno(), 65536):
                self.silent_s = 0.0

    def _silence_since_poll_s(self) -> float:
        """Return how much of the last poll's interval counts as silence: all, or only CPU time for a runnable process.

        A process that is waiting for a core has not hung, and restarting it would only add load.
        """
        try:
            state, *fields = self._stat.read_bytes().rpartition(b")")[2].split()
            before_s = self._cpu_s
            self._cpu_s = (int(fields[10]) + int(fields[11])) / os.sysconf("SC_CLK_TCK")
        except (OSError, ValueError, IndexError):
            return POLL_S
        return min(self._cpu_s - before_s, POLL_S) if state == b"R" else POLL_S
