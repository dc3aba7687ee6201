"""What a site file says of how the site is shown: its scenery, its page and its outlet."""

from __future__ import annotations

import ipaddress
import math
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from dopplernet.broker.recording.scenery import Fixture, Scenery
from dopplernet.broker.transport.address import MqttAddress, parse_url
from dopplernet.broker.transport.bus import BusError
from dopplernet.broker.transport.credential import Credential
from dopplernet.deploy.site.schema import Anchor, Assistant, Node, Radar, Site
from dopplernet.deploy.wiring.world import beam_of
from dopplernet.estimator.zones import Zone
from dopplernet.formats.text import InputError

if TYPE_CHECKING:
    from dopplernet.broker.actor import Actor, Runtime

TOKEN_VARIABLE, PASSWORD_VARIABLE = "DOPPLERNET_TOKEN", "DOPPLERNET_OUTLET_PASSWORD"
TOKEN_PATTERN = re.compile(r"[A-Za-z0-9._~-]{16,}")
PLAN_SUFFIXES = (".png", ".jpg", ".jpeg", ".webp", ".svg")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def scenery_of(site: Site, running: list[tuple[str, Node]], devices: str, *, has_world: bool) -> Scenery:
    targets = dict.fromkeys([*site.target_heights_m(), *filter(None, [site.radar_target()])])
    plan = site.site.floor_plan
    return Scenery(
        name=site.site.name,
        devices=devices,
        nodes=tuple(_fixture(site, role, node) for role, node in running),
        targets=tuple(targets),
        zones={zone.id: zone.outline_m() for zone in site.zone},
        area_m=site.site.area and _box_m(site.site.area),
        floor_plan_m=_box_m(plan.corners) if plan else None,
        origin_deg=site.site.origin,
        x_bearing_deg=site.site.x_bearing_deg,
        shows_truth=has_world and site.shares_the_worlds_frame(),
        max_unlisted=site.inlet.max_targets if site.inlet else 0,
    )


def _box_m(corners_m: tuple[list[float], list[float]]) -> tuple[tuple[float, float], tuple[float, float]]:
    (x0_m, x1_m), (y0_m, y1_m) = map(sorted, zip(*corners_m, strict=True))
    return (x0_m, y0_m), (x1_m, y1_m)


def _fixture(site: Site, role: str, node: Node) -> Fixture:
    if not isinstance(node, Anchor | Assistant | Radar) or math.isnan(node.position_m[0]):
        return Fixture(node.id, role)
    if isinstance(node, Assistant) and not site.shares_the_worlds_frame():
        return Fixture(node.id, role)  # the survey's map has a frame of its own
    beam = beam_of(site, node) if isinstance(node, Radar) else None
    return Fixture(node.id, role, node.position_m, (beam.heading_rad, beam.width_rad, beam.range_m) if beam else None)


def check_showing(site: Site) -> None:
    names = [zone.id for zone in site.zone]
    for zone in site.zone:
        if names.count(zone.id) > 1:
            raise InputError(f"zone {zone.id!r}: id is a duplicate; rename one")
        if not Zone(zone.outline_m()).area_m2:
            raise InputError(f"zone {zone.id!r}: its corners enclose nothing; give two opposite ones, or all in order")
    if (plan := site.site.floor_plan) and Path(plan.image).suffix.lower() not in PLAN_SUFFIXES:
        raise InputError(f"site.floor_plan.image must end in one of {', '.join(PLAN_SUFFIXES)}")
    if site.outlet is not None:
        mqtt_address("outlet", site.outlet.broker)
        if (
            not re.fullmatch(r"[\w.-]+(/[\w.-]+)*", site.outlet.prefix)
            or site.outlet.prefix.split("/")[0] == "dopplernet"
        ):
            raise InputError(
                "outlet.prefix must be levels of letters, digits or _ . - and not the bus's own 'dopplernet'"
            )


def mqtt_address(section: str, url: str) -> MqttAddress:
    try:
        if isinstance(address := parse_url(url), MqttAddress):
            return address
    except BusError:
        pass
    raise InputError(f"{section}.broker must be mqtt://HOST:PORT, such as mqtt://127.0.0.1:1883")


def token_for(listen: str, given: str | None = None) -> str | None:
    """On loopback there need be none."""
    token = given or os.environ.get(TOKEN_VARIABLE) or None
    if not (TOKEN_PATTERN.fullmatch(token) if token else is_loopback(listen)):
        raise InputError(
            f"a page on {listen} needs a token; set {TOKEN_VARIABLE} to 16 or more random letters and digits"
        )
    return token


def build_gateway(runtime: Runtime, site: Site, scenery: Scenery, credential: Credential | None) -> Actor:
    # No other node should pay for these imports.
    from dopplernet.nodes.gateway.actor import Gateway, WebSettings
    from dopplernet.nodes.gateway.guard import Guard
    from dopplernet.nodes.gateway.outlet import OutletSettings

    own, plan, web, outlet = site.gateway, site.site.floor_plan, None, None
    if own.port is not None:
        guard = Guard(
            token_for(own.listen, credential.secrets.token if credential else None),
            [*own.names, *filter(None, [own.host])],
        )
        web = WebSettings(own.listen, own.port, guard, Path(plan.image) if plan else None)
    if (given := site.outlet) is not None:
        secret = credential.secrets.outlet_password if credential else os.environ.get(PASSWORD_VARIABLE)
        address = mqtt_address("outlet", given.broker)
        outlet = OutletSettings(address, given.prefix, given.format, given.home_assistant, given.username, secret)
    return Gateway(runtime, scenery, web, outlet)
