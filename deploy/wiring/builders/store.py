"""Builds the store, and the wall clock that ties site time to UTC."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from dopplernet.broker.time.wall_clock import WallTime, read_wall_clock
from dopplernet.deploy.wiring.role import Supplies
from dopplernet.deploy.wiring.run import Run
from dopplernet.estimator.survey.frame import MAX_LANDMARKS
from dopplernet.estimator.tracking.people.names import LIVE_NAMES

if TYPE_CHECKING:
    from dopplernet.broker.actor import Actor, Runtime
    from dopplernet.nodes.support.date_keeper import WallClock


def wall_clock_of(runtime: Runtime, run: Run) -> WallClock | None:
    """Return the run's wall clock. A virtual run or a played log has none, unless the run was given a start date."""
    if (zero_utc_s := run.zero_utc_s) is not None:

        def read_given_clock() -> WallTime:
            now_s = runtime.now_s()
            return WallTime("", now_s, zero_utc_s + now_s, True)

        return read_given_clock
    return None if run.mode.is_virtual or run.mode.plays_log else read_wall_clock


def _emulated(run: Run) -> set[str]:
    """Return the targets and anchors whose positions come from the emulated world, and not from real readings."""
    site = run.site
    if not run.has_world():
        return set()
    real = {node.id for _, node in site.equipped() if run.is_real(node)}
    untagged = LIVE_NAMES if site.follows_people() else [target.id for target in site.targets()]
    seen = untagged if not all(node.id in real for node in site.radar) else []
    # An anchor's position comes from the tags' ranges, so it is emulated if a ranging tag is, even for a real anchor.
    surveyed = [node.id for node in site.anchor if any(tag.ranging and tag.id not in real for tag in site.own_tags())]
    return {*(node.id for node in site.mobiles() if node.id not in real), *seen, *surveyed}


def build_store(supplies: Supplies) -> Actor:
    # These are imported here so that other nodes do not load them.
    from dopplernet.nodes.store.actor import Store, StoreSettings
    from dopplernet.nodes.store.upkeep import Retention

    runtime = supplies.runtime
    run = supplies.run
    site = run.site
    assert site.store is not None
    assert site.store.database is not None
    settings = StoreSettings(
        database=site.store.database,
        retention=Retention(site.store.max_mb * 2**20, (site.store.max_days or math.inf) * 86_400),
        wall_clock=wall_clock_of(runtime, run) or read_wall_clock,
        nodes_m={node.id: node.position_m for node in site.anchor} if site.surveys() else {},
        landmarks=site.references().nodes()[:MAX_LANDMARKS],
        emulated=_emulated(run),
        remembers=not run.mode.plays_log,
    )
    return Store(runtime, supplies.scenery(), settings)
