"""A made-up site whose every number is known, and a gateway's server for it."""

import contextlib
import math
import types

import numpy as np
from msgspec.structs import replace

from dopplernet.broker.messages import Date, Fix, ReadingMessage, Remembered
from dopplernet.broker.recording.scenery import Fixture, Scenery
from dopplernet.broker.time.wall_clock import Dating
from dopplernet.estimator.models.kinds import MODELS
from dopplernet.estimator.models.model import Wave
from dopplernet.nodes.gateway.guard import Guard
from dopplernet.nodes.gateway.residuals import Physics
from dopplernet.nodes.gateway.server import Server
from dopplernet.nodes.gateway.site_state import SiteState
from dopplernet.nodes.store.ledger import Entry, Ledger
from dopplernet.nodes.store.upkeep import Retention
from dopplernet.nodes.store.writer import PendingWrite, Writer
from tests.support import serving, until

HOSTILE = "<b>'x\"/..{%41}?#&"
LIGHT_MPS, WAVELENGTH_M, HEIGHT_M = 3e8, 0.5, 1.0
PHYSICS = Physics(MODELS, Wave(LIGHT_MPS, WAVELENGTH_M), {}, HEIGHT_M)
CORNERS_M = ((0, 0), (25, 0), (50, 0), (50, 15), (50, 30), (25, 30), (0, 30), (0, 15))
ANCHORS_M = {f"a{number}": (x_m, y_m, 5) for number, (x_m, y_m) in enumerate(CORNERS_M, start=1)}
YARD = Scenery(
    "yard",
    nodes=tuple(Fixture(node, "anchor", place_m) for node, place_m in ANCHORS_M.items()),
    targets=("cart", "cart2", HOSTILE),
    zones={"dock": ((0, 0), (20, 0), (20, 30), (0, 30))},
)
# This run began on 2026-03-04 at 12:00 UTC, and the one before it ten minutes earlier.
BEGAN_S, EARLIER_S = 1_772_625_600.0, 600.0


def walk(kind, target="cart", errors=lambda step, node: 0.0, steps=21):
    """Readings and fixes of a target that goes east at 1 m/s, and is at (20, 15) at 10 s. Errors are in m or m/s."""
    draws = np.random.default_rng(0)
    for step in range(steps):
        time_s, offset = step / 2, draws.uniform(300, 400)
        ranges_m = {node: math.dist((10 + time_s, 15, HEIGHT_M), place_m) for node, place_m in ANCHORS_M.items()}
        wrong = {node: errors(step, node) + draws.normal(0, 0.01) for node in ANCHORS_M}
        for node, (x_m, _, _) in ANCHORS_M.items():
            range_m, rate_mps = ranges_m[node] + wrong[node], (10 + time_s - x_m) / ranges_m[node] + wrong[node]
            value = {
                "beat_hz": offset - rate_mps / WAVELENGTH_M,
                "radial_mps": rate_mps,
                "range_m": range_m,
                "range_difference_m": range_m - ranges_m["a1"] - wrong["a1"],
                "arrival_s": offset + range_m / LIGHT_MPS,
            }[kind]
            reference = {"reference": "a1"} if kind == "range_difference_m" else {}
            yield ReadingMessage(node, target, kind, value, time_s, 0.4, len(ANCHORS_M), **reference)
        yield Fix(target, time_s, 0.4, 10 + time_s, 15, 1, 0, (0.02, 0, 0.02), 0.2, 0.2, 8, "ok")


def stored_yard(path):
    """In the earlier run, cart went east along y = 5 from x = 0.25 to 40.25, and the hostile one was left in the dock.

    In this one cart walks, and a3 reads 1 m/s too much. Returns the site's state at 10 s.
    """
    messages = list(walk("beat_hz", errors=lambda step, node: node == "a3"))
    fixes = [one for one in messages if isinstance(one, Fix)]
    earlier = [replace(fixes[0], time_s=float(step), x_m=step + 0.25, y_m=5) for step in range(41)]
    resting = [replace(one, target=HOSTILE, x_m=5.5, y_m=25.5, vx_mps=0, status="resting") for one in earlier[:2]]
    ledger = Ledger(YARD.zones, {})
    with contextlib.closing(Writer(str(path), YARD.name, Retention())) as writer:
        for began_s, own in ((BEGAN_S - EARLIER_S, earlier + resting), (BEGAN_S, fixes)):
            for fix in own:
                ledger.add(Entry(fix.time_s, fix))
            writer.write(PendingWrite(Dating("", began_s, True, began_s), 60.0, ledger.take()))
            ledger = Ledger(YARD.zones, writer.recall("").zones)
    site_state, left = SiteState(YARD), replace(resting[-1], time_s=1 - EARLIER_S)
    for message in (Date(5.0, BEGAN_S + 5.003, True), Remembered(HOSTILE, left, ("dock",)), *messages):
        site_state.hear(message, 10.0)
    return site_state


@contextlib.asynccontextmanager
async def served(site_state, now_s, database=None):
    """Gives its address."""
    source, ports = types.SimpleNamespace(site_state=site_state, now_s=lambda: now_s), []
    server = Server(source, Guard(None), PHYSICS, database=database)
    async with serving(lambda: server.serve("127.0.0.1", 0, ports.append)):
        await until(lambda: ports)
        yield f"http://127.0.0.1:{ports[0]}"
