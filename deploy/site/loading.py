"""Reads a site file, and says what to put right if it is wrong."""

from __future__ import annotations

from importlib import resources
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from dopplernet.deploy.site.checks import check_count, check_gateway, check_ids, check_settings, shortfalls
from dopplernet.deploy.site.crowds import with_crowds
from dopplernet.deploy.site.device_settings import check_devices
from dopplernet.deploy.site.rooms import check_room
from dopplernet.deploy.site.schema import FORMAT_VERSION, NodeConfig, Site
from dopplernet.deploy.site.store import with_fleet_store, with_local_store
from dopplernet.formats.settings.toml import check_version, convert, read_toml, toml_text
from dopplernet.formats.text import InputError, bundled_names, suggest


def bundled_sites() -> list[str]:
    return bundled_names(resources.files("dopplernet.deploy.site.bundled"))


def site_text(name: str) -> str:
    return toml_text(resources.files("dopplernet.deploy.site.bundled"), name, "site")


def site_table(name: str) -> dict[str, Any]:
    return read_toml(name, site_text(name))


def load_site(name: str, *, complete: bool = True, emulated: bool = False, seed: int = 0, local: bool = False) -> Site:
    """Load and check a site file, or the bundled site of that name.

    With `complete`, the site must have all that it needs to run. With `emulated`, even nodes that have devices must
    have what emulation needs. With `local`, the site will run on this machine even if it describes a fleet.
    """
    table = site_table(name)
    try:
        site = site_from(table, seed)
        site = with_fleet_store(site) if site.fleet and not local else with_local_store(site, name)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    if complete and (missing := shortfalls(site, emulated=emulated)):
        raise InputError(f"{name}: {missing[0]}")
    if (plan := site.site.floor_plan) is None:
        return site
    image = (Path(name).parent / plan.image).absolute()
    if not image.is_file():
        raise InputError(f"{name}: site.floor_plan: there is no file {image}; name it from the site file's folder")
    return replace(site, site=replace(site.site, floor_plan=replace(plan, image=str(image))))


def site_from(table: dict[str, Any], seed: int = 0) -> Site:
    """Convert parsed TOML to a checked Site. `seed` determines the random routes of its crowds."""
    check_version(table, FORMAT_VERSION)
    site = convert(table, Site)
    check_count("tags", len(site.tag) + sum(crowd.count for crowd in site.crowd))
    check_count("zones", len(site.zone))
    for robot in site.robot:
        check_count("waypoints", len(robot.waypoints))
    site = with_crowds(site, seed)
    check_ids(site)
    check_settings(site)
    check_room(site)
    check_devices(site)
    check_gateway(site)
    return site


def find_node(site: Site, name: str, node_id: str) -> tuple[str, NodeConfig]:
    """Return the role and the settings of the node with this id. `name` is the site's name, for the error message."""
    nodes = {node.id: (role, node) for role, node in site.nodes()}
    if node_id not in nodes:
        raise InputError(f"{name}: there is no node {node_id!r}; {suggest(node_id, list(nodes)[:50])}")
    return nodes[node_id]
