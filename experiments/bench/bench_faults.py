"""Measures the gap in a tag's fixes when one real process is killed outright or hangs.

python -m dopplernet.experiments.bench.bench_faults
"""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import json
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from dopplernet.broker.client import stream_fixes
from dopplernet.deploy.local.mosquitto import LocalMosquitto
from dopplernet.experiments.bench.measure import COMMAND, print_table

KILLS = 3
WATCH_S = 8.0
OUTAGE_S = 4.0


def kill(out: Path, node: str, how: signal.Signals) -> None:
    pids = {process["id"]: process["pid"] for process in json.loads((out / "processes.json").read_text())}
    os.kill(pids[node], how)


def outage(mosquitto: LocalMosquitto) -> None:
    mosquitto.stop()
    time.sleep(OUTAGE_S)
    mosquitto.start()


async def longest_gaps_s(broker: str | None, faults: dict[str, Callable[[], None]]) -> dict[str, float]:
    """Return the longest gap in a subscriber's fixes after each fault. Mosquitto's counts from when it is back."""
    arrivals_s = list[float]()
    gaps_s = dict[str, float]()

    async def listen() -> None:
        async with contextlib.aclosing(stream_fixes("walk", broker=broker)) as fixes:
            async for _ in fixes:
                arrivals_s.append(time.monotonic())

    listening = asyncio.create_task(listen())
    await asyncio.sleep(3)
    for _, (name, fault) in itertools.product(range(KILLS), faults.items()):
        del arrivals_s[:-1]
        await asyncio.to_thread(fault)
        if name == "Mosquitto":
            arrivals_s[:] = [time.monotonic()]
        await asyncio.sleep(WATCH_S)
        times_s = [*arrivals_s, time.monotonic()]
        gaps_s[name] = max(gaps_s.get(name, 0), *(later - time_s for time_s, later in itertools.pairwise(times_s)))
    listening.cancel()
    return gaps_s


def measure(broker: str | None, faults: Callable[[Path], dict[str, Callable[[], None]]]) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        words = [*COMMAND, "run", "walk", "--out", folder, *(["--broker", broker] if broker else [])]
        with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
            try:
                while run.poll() is None and not Path(folder, "processes.json").exists():
                    time.sleep(0.1)
                time.sleep(0.5)
                return asyncio.run(longest_gaps_s(broker, faults(Path(folder))))
            finally:
                run.terminate()


def main() -> None:
    victims = {
        "An anchor": "a1",
        "The estimator": "estimator",
        "The scheduler": "scheduler",
        "The ZeroMQ proxy": "broker",
    }

    def gaps_s(how: signal.Signals) -> dict[str, float]:
        return measure(None, lambda out: {name: partial(kill, out, node, how) for name, node in victims.items()})

    killed_s, hung_s = gaps_s(signal.SIGKILL), gaps_s(signal.SIGSTOP)
    with LocalMosquitto() as mosquitto:
        killed_s |= measure(str(mosquitto.address), lambda _: {"Mosquitto": partial(outage, mosquitto)})
    print_table(
        [
            {"Process": name, "SIGKILL": f"{gap_s:.1f}", "SIGSTOP": f"{hung_s[name]:.1f}" if name in hung_s else ""}
            for name, gap_s in killed_s.items()
        ]
    )


if __name__ == "__main__":
    main()
