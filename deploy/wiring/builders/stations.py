"""Builds the nodes that stand still and measure or transmit: anchors, assistants and radars."""

from __future__ import annotations

import math

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Fix
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.role import Supplies
from dopplernet.nodes.anchor import Anchor
from dopplernet.nodes.assistant import Assistant
from dopplernet.nodes.radar import FOLLOWING_S, Radar


def build_anchor(supplies: Supplies) -> Anchor:
    receiver = next(iter(supplies.devices.values()), None)
    surveyor = _surveyor(supplies.runtime, supplies.site) if supplies.site.surveys() else None
    return Anchor(supplies.runtime, receiver, surveyor)


def _surveyor(runtime: Runtime, site: Site) -> Actor:
    from dopplernet.nodes.surveyor import AnchorSurveyor  # it needs scipy, which other anchors can do without

    heights_m = {node.id: node.position_m[2] for node in site.anchor}
    return AnchorSurveyor(
        runtime, heights_m, site.target_heights_m(), site.references(), has_store=site.store is not None
    )


def build_assistant(supplies: Supplies) -> Assistant:
    return Assistant(supplies.runtime, supplies.devices["carrier"])


def build_radar(supplies: Supplies) -> Radar:
    site = supplies.site
    config = next(node for node in site.radar if node.id == supplies.runtime.node)

    def is_near(fix: Fix) -> bool:
        margin_m = 3 * fix.sigma_m + FOLLOWING_S * math.hypot(fix.vx_mps, fix.vy_mps)
        return math.dist(config.position[:2], (fix.x_m, fix.y_m)) < config.range_m + margin_m

    return Radar(
        supplies.runtime,
        supplies.devices["radar"],
        site.radar_target() or "",
        site.schedule.radar_period_s,
        len(site.radar),
        is_near,
        lists_speeds=site.follows_people(),
    )
