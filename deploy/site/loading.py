"""Reads a site file, and says what to mend if it is wrong."""

from __future__ import annotations

import re
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from dopplernet.deploy.site.crowds import with_crowds
from dopplernet.deploy.site.device_settings import check_devices, jobs_of
from dopplernet.deploy.site.policies import make_policy
from dopplernet.deploy.site.schema import FORMAT_VERSION, Node, Robot, Site
from dopplernet.deploy.wiring.gateway import check_showing
from dopplernet.deploy.wiring.inlet import check_inlet
from dopplernet.estimator.scheduling.planner import MOST_TAGS
from dopplernet.estimator.tracking.tracker import FILTERS
from dopplernet.formats.text import InputError, bundled_names, bundled_text, suggest
from dopplernet.formats.toml import convert

# Position, velocity and the beat's offset are five unknowns.
LEAST_ANCHORS = 5
LEAST_RADARS = 4
LEAST_RANGES = 3
MOST_NODES = 2000
MOST_CHARACTERS = 4_000_000
# An id goes into topics, file names and spreadsheets, and must be plain text in all of them.
ID_PATTERN = re.compile(r"\w[\w.-]{0,63}")
RESERVED_IDS = ("broker", "launcher", "operator", "viewer", "world")


def bundled_sites() -> list[str]:
    return bundled_names(resources.files("dopplernet.deploy.site.bundled"))


def site_text(name: str) -> str:
    return bundled_text(resources.files("dopplernet.deploy.site.bundled"), name, "site")


def check_version(table: dict[str, Any], known: int) -> None:
    if isinstance(version := table.get("version", known), int) and version != known:
        raise InputError(f"version is {version!r}, and this release reads {known}; upgrade dopplernet")


def read_toml(name: str, text: str) -> dict[str, Any]:
    if len(text) > MOST_CHARACTERS:
        raise InputError(
            f"{name}: it is over the limit of {MOST_CHARACTERS} characters; check that this is the right file"
        )
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        mend = "mend the TOML there"
        if "immutable namespace" in str(error):
            mend = "that section is a list in brackets further up, so add the entry to that list"
        raise InputError(f"{name}: {error}; {mend}") from error
    except RecursionError as error:
        raise InputError(f"{name}: lists are nested too deeply; mend the brackets") from error


def load_site(name: str, *, complete: bool = True, emulated: bool = False, seed: int = 0) -> Site:
    """If `complete`, it must have all that it needs to run. If `emulated`, that goes for nodes with devices too."""
    table = read_toml(name, site_text(name))
    try:
        site = site_from(table, seed)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    if complete and (missing := shortfalls(site, emulated=emulated)):
        raise InputError(f"{name}: {missing[0]}")
    if (plan := site.site.floor_plan) is None:
        return site
    if not (image := (Path(name).parent / plan.image).absolute()).is_file():
        raise InputError(f"{name}: site.floor_plan: there is no file {image}; name it from the site file's folder")
    return replace(site, site=replace(site.site, floor_plan=replace(plan, image=str(image))))


def site_from(table: dict[str, Any], seed: int = 0) -> Site:
    """The seed draws its crowds' routes."""
    check_version(table, FORMAT_VERSION)
    site = convert(table, Site)
    if (count := len(site.tag) + sum(crowd.count for crowd in site.crowd)) > MOST_TAGS:
        raise InputError(f"there are {count} tags, and the limit is {MOST_TAGS}; split the site")
    site = with_crowds(site, seed)
    check_ids(site)
    _check_settings(site)
    check_devices(site)
    check_showing(site)
    return site


def find_node(site: Site, name: str, node_id: str) -> tuple[str, Node]:
    """With its role."""
    nodes = {node.id: (role, node) for role, node in site.nodes()}
    if node_id not in nodes:
        raise InputError(f"{name}: there is no node {node_id!r}; {suggest(node_id, list(nodes)[:50])}")
    return nodes[node_id]


def check_ids(site: Site) -> None:
    roles: dict[str, str] = {}
    if len(site.nodes()) > MOST_NODES:
        raise InputError(f"there are {len(site.nodes())} nodes, and the limit is {MOST_NODES}; split the site")
    for role, node in site.nodes() + ([("target", site.target)] if site.target else []):
        where = f"{role} {node.id!r}: id"
        if not ID_PATTERN.fullmatch(node.id):
            raise InputError(f"{where} must be 1 to 64 letters, digits or _ . - and not start with . or -")
        if node.id in RESERVED_IDS:
            raise InputError(f"{where} is taken by one of dopplernet's own processes; choose another")
        if node.id in roles:
            raise InputError(f"{where} is a duplicate, also used by the {roles[node.id]} above; rename one")
        roles[node.id] = role


def _check_settings(site: Site) -> None:
    if (name := site.tracking.filter) not in FILTERS:
        raise InputError(f"tracking.filter is {name!r}, which is not known; {suggest(name, FILTERS)}")
    make_policy(site.schedule.policy)
    check_inlet(site)
    anchors = [node.id for node in site.anchor]
    for node in (node for tape in site.tape for node in tape.between if node not in anchors):
        raise InputError(f"tape: between names {node!r}, which is no anchor; {suggest(node, anchors[:50])}")
    try:
        site.references()
    except ValueError as error:
        raise InputError(f"tape: {error}") from error
    if complaint := doubt_carrier(site.site.carrier_hz, site.site.wave_speed_mps):
        raise InputError(f"site.carrier_hz: {complaint}")


def doubt_carrier(carrier_hz: float, wave_speed_mps: float) -> str | None:
    if wave_speed_mps > 1e7 and carrier_hz < 1e6:
        return f"{carrier_hz:g} Hz is no radio carrier; give it in hertz, such as 433.92e6"
    return None


def shortfalls(site: Site, *, emulated: bool = False) -> list[str]:
    """What the site lacks in order to run."""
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
            if (missing := LEAST_ANCHORS - sum(bool(jobs_of(node)) for node in site.anchor)) > 0:
                found.append(
                    f"anchor: a tag needs {LEAST_ANCHORS} or more; add {missing} more [[anchor]] with a receiver"
                )
            if not site.assistant:
                found.append("assistant: a tag's carrier needs another to beat against; add an [[assistant]]")
        elif (missing := LEAST_RANGES - len(site.anchor)) > 0:
            found.append(f"anchor: ranges need {LEAST_RANGES} or more; add {missing} more [[anchor]]")
        if not (site.tag or site.robot or site.inlet):
            found.append("tag: the anchors have nothing to track; add a [[tag]], or an [inlet]")
        found += [
            f"tag {tag.id!r}: nothing can measure it; give it a carrier or ranging"
            for tag in site.own_tags()
            if not jobs_of(tag) & {"carrier", "ranger"}
        ]
    elif len(site.own_tags()) > 1:
        found.append("tag: radars cannot tell tags apart; keep one [[tag]], or add anchors")
    if (site.target or (site.radar and not site.anchor)) and (missing := LEAST_RADARS - len(site.radar)) > 0:
        found.append(f"radar: a target needs {LEAST_RADARS} or more; add {missing} more [[radar]]")
    return found or [
        f"robot {robot.id!r}: {lack}" for robot in site.robot if (lack := _robots_lack(site, robot, emulated))
    ]


def _robots_lack(site: Site, robot: Robot, emulated: bool) -> str | None:
    if site.surveys():
        return "it needs the anchors' positions; survey them first, and write them in with `dopplernet place`"
    if robot.start is None and (emulated or not robot.device or robot.pilot != "auto"):
        return "the key 'start' is missing; add it"
    if outside := [point for point in robot.waypoints if site.limits(robot).outside_m(complex(*point))]:
        return f"the waypoint {outside[0]} is outside the site; move it, or set site.area"
    return None
