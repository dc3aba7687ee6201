"""Times the `walk` site as a user runs it, on each transport. All is emulated.

python -m dopplernet.experiments.bench.bench_network [SECONDS]
"""

from __future__ import annotations

import asyncio
import statistics
import sys
import threading
import time
from typing import Any

from dopplernet.broker.messages import Shaken
from dopplernet.broker.topics import Subscription
from dopplernet.broker.transport.address import MqttAddress
from dopplernet.broker.transport.connect import Broker, make_bus
from dopplernet.broker.transport.zeromq import Proxy
from dopplernet.deploy.local.mosquitto import LocalMosquitto
from dopplernet.deploy.site.loading import site_text
from dopplernet.experiments.bench.measure import print_table, run_site

VIRTUAL_SPAN_S = 600.0
BARE_MESSAGES = 200


def run_walk(duration_s: float, *flags: str, settings: str = "") -> dict[str, Any]:
    return run_site(f"{settings}\n{site_text('walk')}", duration_s, *flags)


async def bare_hop_s(broker: Broker) -> float:
    """Return the median time for one message to pass through an otherwise idle broker."""
    bus = make_bus(broker, "bench", "bare")
    arrived = asyncio.Event()
    spans_s = []
    await bus.open([Subscription(Shaken)], lambda _: arrived.set())
    for _ in range(BARE_MESSAGES):
        await asyncio.sleep(0.005)
        arrived.clear()
        sent_s = time.perf_counter()
        bus.publish(Shaken("bare"))
        await arrived.wait()
        spans_s.append(time.perf_counter() - sent_s)
    await bus.close()
    return statistics.median(spans_s)


def live_row(name: str, broker: Broker, duration_s: float, settings: str = "") -> dict[str, str]:
    flags = ["--broker", str(broker)] if isinstance(broker, MqttAddress) else []
    summary = run_walk(duration_s, *flags, settings=settings)
    return {
        "Run": name,
        "Ready s": f"{summary['ready_s']:.2f}",
        "First fix s": f"{summary['first_fix_s']:.2f}",
        "Median latency ms": f"{summary['latency_s']['median'] * 1e3:.1f}",
        "Bare hop ms": f"{asyncio.run(bare_hop_s(broker)) * 1e3:.2f}",
        **_tracking(summary),
    }


def virtual_row(name: str, settings: str = "") -> dict[str, str]:
    summary = run_walk(VIRTUAL_SPAN_S, "--virtual", settings=settings)
    return {"Run": name, "Times real time": f"{VIRTUAL_SPAN_S / summary['wall_s']:.0f}", **_tracking(summary)}


def _tracking(summary: dict[str, Any]) -> dict[str, str]:
    return {
        "Fixes/s": f"{summary['fixes_per_s']:.2f}",
        "Mean error m": f"{summary['error_m']['mean']:.2f}",
        "Worst window spread ms": f"{summary['window_spread_s']['max'] * 1e3:.2f}",
    }


def main(duration_s: float = 30.0) -> None:
    jitter = "emulation.jitter_s = 0.01"
    proxy = Proxy()
    threading.Thread(target=proxy.serve, daemon=True).start()
    rows = [
        live_row("ZeroMQ", proxy.endpoints, duration_s),
        live_row("ZeroMQ, `cnls-ekf`", proxy.endpoints, duration_s, 'tracking.filter = "cnls-ekf"'),
        live_row("ZeroMQ, 0-10 ms delay", proxy.endpoints, duration_s, jitter),
    ]
    proxy.stop()
    for name, nodelay in (("Mosquitto, its defaults", False), ("Mosquitto, `set_tcp_nodelay`", True)):
        with LocalMosquitto(nodelay=nodelay) as mosquitto:
            rows.append(live_row(name, mosquitto.address, duration_s))
    print_table(rows)
    print_table(
        [virtual_row("Clean"), virtual_row("0-10 ms delay", jitter), virtual_row("20% loss", "emulation.loss = 0.2")]
    )


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
