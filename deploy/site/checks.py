"""Checks a site for everything that the types of its keys cannot express."""

from __future__ import annotations

import re
from pathlib import Path

from dopplernet.broker.messages import MAX_WAYPOINTS
from dopplernet.broker.transport.address import MqttAddress, parse_url
from dopplernet.broker.transport.bus import BusError
from dopplernet.deploy.site.device_settings import jobs_of
from dopplernet.deploy.site.policies import make_policy
from dopplernet.deploy.site.schema import MAX_BARRIERS, MAX_CLUTTER, MAX_ZONES, RobotConfig, RoomConfig, Site
from dopplernet.estimator.models.kinds import models_with
from dopplernet.estimator.models.range_rate import RANGE_RATE
from dopplernet.estimator.radio.tuning import doubt_carrier
from dopplernet.estimator.scheduling.planner import MAX_TAGS
from dopplernet.estimator.tracking.people.names import LIVE_NAMES, PEOPLE
from dopplernet.estimator.zones import Zone
from dopplernet.formats.text import InputError, suggest
from dopplernet.nodes.inlet.payloads import ESPRESENSE_KINDS, MAX_ID_LENGTH, is_id

PLAN_SUFFIXES = (".png", ".jpg", ".jpeg", ".webp", ".svg")

# Position, velocity and the beat's offset are five unknowns.
MIN_ANCHORS = 5
MIN_RADARS = 4
MIN_RANGES = 3
MAX_NODES = 2000
_LIMITS = {"nodes": MAX_NODES, "tags": MAX_TAGS, "zones": MAX_ZONES, "waypoints": MAX_WAYPOINTS}
# An id goes into topics, file names and spreadsheets, and must be plain text in all of them.
ID_PATTERN = re.compile(r"\w[\w.-]{0,63}")
RESERVED_IDS = ("broker", "launcher", "operator", "viewer", "world")


def check_count(what: str, count: int) -> None:
    if count > _LIMITS[what]:
        remedy = "give each robot fewer" if what == "waypoints" else "split the site"
        raise InputError(f"there are {count} {what}, and the limit is {_LIMITS[what]}; {remedy}")


def check_room_counts(barriers: int, clutter: int) -> None:
    if barriers > MAX_BARRIERS:
        raise InputError(
            f"emulation.room: there are {barriers} racks and inner_walls, and the limit is {MAX_BARRIERS}; "
            "give each row as one"
        )
    if clutter > MAX_CLUTTER:
        raise InputError(
            f"emulation.room.clutter: there are {clutter} pieces, and the limit is {MAX_CLUTTER}; "
            "give fewer, and raise clutter_m2"
        )


def check_ids(site: Site) -> None:
    roles: dict[str, str] = {}
    check_count("nodes", len(site.nodes()))
    for role, node in site.nodes() + [("target", target) for target in site.targets()]:
        where = f"{role} {node.id!r}: id"
        if not ID_PATTERN.fullmatch(node.id):
            raise InputError(f"{where} must be 1 to 64 letters, digits or _ . - and not start with . or -")
        if node.id in RESERVED_IDS:
            raise InputError(f"{where} is taken by one of dopplernet's own processes; choose another")
        if site.follows_people() and role != "target" and node.id in (PEOPLE, *LIVE_NAMES):
            raise InputError(f"{where} is kept for the people that the radars follow; choose another")
        if node.id in roles:
            raise InputError(f"{where} is a duplicate, also used by the {roles[node.id]} above; rename one")
        roles[node.id] = role


def check_settings(site: Site) -> None:
    site.tracking.chosen_filter()
    site.tracking.own_models()
    make_policy(site.schedule.policy)
    check_inlet(site)
    if isinstance(room := site.emulation.room, RoomConfig):
        clutter = len(room.clutter) if isinstance(room.clutter, list) else room.clutter or 0
        check_room_counts(len(room.racks) + len(room.inner_walls), clutter)
    anchors = [node.id for node in site.anchor]
    for tape in site.tape:
        for node in tape.between:
            if node not in anchors:
                raise InputError(f"tape: between names {node!r}, which is no anchor; {suggest(node, anchors[:50])}")
    try:
        site.references()
    except ValueError as error:
        raise InputError(f"tape: {error}") from error
    if complaint := doubt_carrier(site.site.carrier_hz, site.site.wave_speed_mps):
        raise InputError(f"site.carrier_hz: {complaint}")


def shortfalls(site: Site, *, emulated: bool = False) -> list[str]:
    """Return a message for each thing that the site lacks in order to run."""
    found = [
        f"tag {tag.id!r}: the key 'route' is missing; add it, so that the emulated world can move it"
        for tag in site.own_tags()
        if not tag.route and (emulated or not tag.device)
    ]
    if emulated or site.has_emulated_nodes():
        found += [
            f"anchor {node.id!r}: the key 'position' is missing; add it, or 'true_position' to emulate its survey"
            for node in site.anchor
            if node.position is None and node.true_position is None
        ]
    if not site.estimator and (site.tag or site.radar or site.inlet):
        found.append("estimator: tags, radars and an inlet need one; add an [[estimator]]")
    jobs = {job for tag in site.mobiles() for job in jobs_of(tag)}
    if site.surveys() and "ranger" not in jobs and site.inlet is None:
        found.append("tag: anchors with no position survey themselves from ranges; give a tag ranging = true")
    if site.anchor or site.robot or not site.radar:
        if "carrier" in jobs or not (site.tag or site.inlet):
            if (missing := MIN_ANCHORS - sum(bool(jobs_of(node)) for node in site.anchor)) > 0:
                found.append(
                    f"anchor: a tag needs {MIN_ANCHORS} or more; add {missing} more [[anchor]] with a receiver"
                )
            if not site.assistant:
                found.append("assistant: a tag's carrier needs another to beat against; add an [[assistant]]")
        elif lack := _anchor_shortfall(site):
            found.append(f"anchor: {lack}")
        if not (site.tag or site.robot or site.inlet):
            found.append("tag: the anchors have nothing to track; add a [[tag]], or an [inlet]")
        found += [
            f"tag {tag.id!r}: nothing can measure it; give it a carrier or ranging"
            for tag in site.own_tags()
            if not jobs_of(tag) & {"carrier", "ranger"}
        ]
    elif site.own_tags() and site.follows_people():
        found.append("tag: radars cannot tell who carries one; make it a [[target]], or add anchors")
    elif len(site.own_tags()) > 1:
        found.append("tag: radars cannot tell tags apart; keep one [[tag]], or add anchors")
    if site.follows_people():
        if (missing := RANGE_RATE.nodes_needed - len(site.radar)) > 0:
            found.append(f"radar: people need {RANGE_RATE.nodes_needed} or more; add {missing} more [[radar]]")
    elif (site.target or (site.radar and not site.anchor)) and (missing := MIN_RADARS - len(site.radar)) > 0:
        found.append(f"radar: a target needs {MIN_RADARS} or more; add {missing} more [[radar]]")
    return found or [
        f"robot {robot.id!r}: {lack}" for robot in site.robot if (lack := _robot_shortfall(site, robot, emulated))
    ]


def _anchor_shortfall(site: Site) -> str | None:
    """Return what a site with no beats lacks in anchors. Some of an inlet's kinds need fewer than ranges do."""
    hint = ""
    if site.inlet is not None and not site.own_tags() and not site.surveys():
        models = models_with(site.tracking.own_models())
        for kind in sorted(site.inlet.kinds, key=lambda kind: models[kind].nodes_needed):
            if (needed := models[kind].nodes_needed) < MIN_RANGES:
                missing = needed - len(site.anchor)
                return f"{kind} needs {needed} or more; add {missing} more [[anchor]]" if missing > 0 else None
        if site.inlet.format == "plain" and not site.inlet.kinds:
            hint = ', or set inlet.kinds = ["bearing_rad"] if they give only bearings, which need two'
    missing = MIN_RANGES - len(site.anchor)
    return f"ranges need {MIN_RANGES} or more; add {missing} more [[anchor]]{hint}" if missing > 0 else None


def _robot_shortfall(site: Site, robot: RobotConfig, emulated: bool) -> str | None:
    if site.surveys():
        return "it needs the anchors' positions; survey them first, and write them in with `dopplernet place`"
    if robot.start is None and (emulated or not robot.device or robot.pilot != "auto"):
        return "the key 'start' is missing; add it"
    if outside := [point for point in robot.waypoints if site.limits(robot).outside_m(complex(*point))]:
        return f"the waypoint {outside[0]} is outside the site; move it, or set site.area"
    return None


def check_gateway(site: Site) -> None:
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


def check_inlet(site: Site) -> None:
    if (inlet := site.inlet) is None:
        return
    if inlet.broker is not None:
        mqtt_address("inlet", inlet.broker)
    elif inlet.format == "espresense":
        raise InputError('inlet: ESPresense speaks only MQTT; add broker = "mqtt://HOST:1883"')
    models = models_with(site.tracking.own_models())
    for kind in inlet.kinds:
        if kind not in models:
            raise InputError(f"inlet.kinds: there is no kind {kind!r}; {suggest(kind, models)}")
    if inlet.format == "espresense" and (len(inlet.kinds) > 1 or not set(inlet.kinds) <= set(ESPRESENSE_KINDS)):
        raise InputError(f"inlet.kinds: ESPresense gives either {' or '.join(ESPRESENSE_KINDS)}; list one of them")
    names = [tag.id for tag in site.tag]
    for name in names:
        if not is_id(name) or names.count(name) > 1:
            raise InputError(f"tag {name!r}: id must be 1 to {MAX_ID_LENGTH} printable characters, and listed once")


def closed_inlet(site: Site) -> str | None:
    """Return a warning if the site has an inlet that no reading can reach, and otherwise None."""
    if site.inlet is not None and site.inlet.broker is None and site.gateway.port is None:
        return "inlet: no reading can reach it; give it a broker, or open HTTP with --web PORT or gateway.port"
    return None
