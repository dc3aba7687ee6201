"""Decides which host runs each member of a fleet, and names the members' units and keys."""

from __future__ import annotations

import hashlib
import re
from pathlib import Path
from urllib.parse import urlsplit

from dopplernet.broker.transport.address import parse_url
from dopplernet.broker.transport.bus import BusError
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.members import has_need, members_of
from dopplernet.deploy.wiring.role import Need
from dopplernet.deploy.wiring.run import Member, Run
from dopplernet.formats.text import InputError
from dopplernet.nodes.store.database import is_url

HOST_PATTERN = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]*")
# The store's path goes into a unit file, so it may hold only safe characters.
PATH_PATTERN = re.compile(r"[A-Za-z0-9._/-]+")
BROKER = Member("broker", "broker")
UNIT_PREFIX = "dopplernet-"


def broker_host(site: Site) -> str:
    if site.fleet is None:
        raise InputError('fleet: the site has none; add [fleet] with broker = "mqtt://HOST:8883"')
    try:
        parse_url(site.fleet.broker)
    except BusError as error:
        raise InputError(f"fleet.broker: {error}") from error
    return urlsplit(site.fleet.broker).hostname or ""


def hosts_of(site: Site) -> dict[str, list[Member]]:
    """Return the members that each host runs.

    The broker's host comes first. It also runs the world, and every node that names no host.
    """
    hub = broker_host(site)
    named = {node.id: node.host for _, node in site.nodes()}
    hosts = {hub: [BROKER]}
    for role, node in site.equipped():
        if node.device and node.host is None:
            raise InputError(f"{role} {node.id!r}: it has a device, so it needs a host; add the key 'host'")
    for member in members_of(Run.of_fleet(site)):
        host = (named.get(member.id) or hub).lower()
        if not HOST_PATTERN.fullmatch(host):
            raise InputError(f"{member.role} {member.id!r}: host must be a host name or an IPv4 address")
        hosts.setdefault(host, []).append(member)
    if site.store and site.store.database and not is_url(site.store.database):
        _check_store_file(site.store.database, hosts)
    return hosts


def _check_store_file(path: str, hosts: dict[str, list[Member]]) -> None:
    if not PATH_PATTERN.fullmatch(path):
        raise InputError("store.database: on a fleet, a file's path may hold only letters, digits and . _ - /")
    if sum(any(has_need(member, Need.DATABASE) for member in members) for members in hosts.values()) > 1:
        raise InputError("store: the gateway reads its file, so give the two one host, or use PostgreSQL")


def slug(node: str) -> str:
    """Return an ASCII form of a node's id, for the names of units and keys.

    An id that is not ASCII gets a colon and a hash. No id contains a colon, so different ids give different slugs.
    """
    return node if node.isascii() else f"{node.encode('ascii', 'ignore').decode()}:{digest(node.encode())[:8]}"


def unit_name(node: str) -> str:
    return f"{UNIT_PREFIX}{slug(node)}.service"


def key_name(node: str) -> str:
    return f"{slug(node).replace(':', '+')}.key"


def keys_folder(name: str, site: Site) -> Path:
    given = site.fleet.keys if site.fleet else None
    return Path(name).parent / Path(given or f"{Path(name).stem}.keys").expanduser()


def digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()[:12]
