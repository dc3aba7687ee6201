"""Runs a site on raw samples with poor crystals, bad timing and a crowded band, and measures its beats' errors."""

from __future__ import annotations

import math
import random
from collections.abc import Mapping
from typing import Any, NamedTuple

from dopplernet.broker.codec import decode
from dopplernet.broker.messages import Fix, Grant, ReadingMessage
from dopplernet.broker.time.virtual import run_on_virtual_time
from dopplernet.deploy.local.virtual import VirtualNetwork
from dopplernet.deploy.site.loading import site_from
from dopplernet.deploy.wiring.run import Run
from dopplernet.hardware.emulated.air import Air
from dopplernet.hardware.emulated.world import World

ANCHORS_M = [(0, 0), (20, 0), (22, 12), (10, 16), (-2, 12), (10, -2)]
ROUTES_M = [[[3, 3], [17, 3]], [[17, 11], [3, 11]], [[5, 9], [15, 5]]]
# Interferers are this near to the carrier, so that they are among the site's own tones.
NEAR_HZ = 15e3


class RadioResult(NamedTuple):
    first_fixes_s: dict[str, float]  # of each tag that had an `ok` fix
    errors_hz: list[float]  # of each beat that an anchor reported, in calibration too
    unread: int


def interferers(carrier_hz: float, seed: int) -> list[dict[str, Any]]:
    """Return one interferer of each kind, inside the site. The fob and weather station send unrealistically often."""
    draws = random.Random(f"{seed}/interferers")
    return [
        {
            "kind": kind,
            "position": [draws.uniform(0, 20), draws.uniform(0, 12), 1],
            "frequency_hz": carrier_hz + draws.uniform(-NEAR_HZ, NEAR_HZ),
            "period_s": period_s,
        }
        for kind, period_s in (("carrier", None), ("fob", 3.0), ("weather", 5.0))
    ]


def trial(carrier_hz: float, emulation: Mapping[str, Any], seed: int, span_s: float, tags: int = 1) -> RadioResult:
    table = {
        "site": {"carrier_hz": carrier_hz},
        "anchor": [{"id": f"a{n}", "position": [*place_m, 2]} for n, place_m in enumerate(ANCHORS_M)],
        "assistant": [{"id": "mast", "position": [10, 7, 3]}],
        "tag": [{"id": f"t{n}", "route": ROUTES_M[n], "speed_mps": 1.0, "height_m": 1.0} for n in range(tags)],
        "emulation": {"depth": "samples", **emulation},
    }
    return run_on_virtual_time(watch(VirtualNetwork(Run(site_from(table), None, seed)), span_s))


async def watch(network: VirtualNetwork, span_s: float) -> RadioResult:
    first_fixes_s: dict[str, float] = {}
    grants: dict[tuple[float, str], Grant] = {}
    errors_hz: list[float | None] = []

    def hear(payload: bytes) -> None:
        message = decode(payload).body
        if isinstance(message, Grant):
            grants.update({(message.middle_s, tag.node): message for tag in message.tags})
        elif isinstance(message, Fix) and message.status == "ok":
            first_fixes_s.setdefault(message.target, message.time_s)
        elif isinstance(message, ReadingMessage):
            world = network.actors["world"]
            grant = grants[message.time_s, message.target]
            assert isinstance(world, World)
            errors_hz.append(message.value and abs(message.value - _true_beat_hz(world.air, grant, message)))

    network.hub.taps.append(hear)
    async with network:
        await network.advance(span_s)
    return RadioResult(first_fixes_s, [one for one in errors_hz if one is not None], errors_hz.count(None))


def _true_beat_hz(air: Air, grant: Grant, reading: ReadingMessage) -> float:
    """Return the beat that an anchor should have measured, or infinity if either carrier was off."""
    carriers = [one.carrier for one in air.arrivals(reading.node, (0, math.inf), grant.start_s, grant.end_s)]
    received_hz = []
    anchor_m = air.bodies[reading.node].position_m(grant.start_s)
    for node in (reading.target, grant.assistant.node):
        sent = [one for one in carriers if one.node == node]
        if not sent:
            return math.inf
        carrier = max(sent, key=lambda one: min(one.end_s, grant.end_s) - max(one.start_s, grant.start_s))
        before_m, after_m = (
            math.dist(air.bodies[node].position_m(time_s), anchor_m) for time_s in (carrier.start_s, carrier.end_s)
        )
        receding_mps = (after_m - before_m) / (carrier.end_s - carrier.start_s)
        received_hz.append(carrier.frequency_hz * (1 - receding_mps / air.radio.wave_speed_mps))
    return received_hz[0] - received_hz[1]
