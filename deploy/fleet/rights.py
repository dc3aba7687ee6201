"""Derives the topics that each member of a fleet may read and write: those that its actor uses, and no more."""

from __future__ import annotations

from collections.abc import Iterable
from urllib.parse import quote

from dopplernet.broker import messages as m
from dopplernet.broker.topics import TOPICS, topic_path
from dopplernet.broker.transport.curve_proxy import Rights
from dopplernet.deploy.site.device_settings import jobs_of
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.members import role_of
from dopplernet.deploy.wiring.role import Access, Key, topic
from dopplernet.deploy.wiring.roles import FROM_WORLD, TO_WORLD
from dopplernet.deploy.wiring.run import Member
from dopplernet.nodes.gateway.kinds import KINDS

# These two keys are for people, and belong to no process of the site.
OPERATOR = Member("operator", "operator")
VIEWER = Member("viewer", "viewer")


def rights_of(site: Site, member: Member) -> Rights:
    if member == OPERATOR:
        # Each command that an operator runs syncs its clock under a different id, so no one id can be named here.
        reads = [*map(topic, KINDS), topic(m.Crossing), topic(m.SyncReply)]
        writes = [topic(m.Order), topic(m.SyncRequest)]
    elif member == VIEWER:
        reads = [topic(m.Fix), topic(m.Crossing)]
        writes = []
    else:
        reads, writes = _access_of_node(site, member)
    return Rights(_prefixes(site, member, reads), _prefixes(site, member, writes))


def _access_of_node(site: Site, member: Member) -> tuple[list[Access], list[Access]]:
    role = role_of(member)
    reads = [*role.reads, topic(m.SyncReply, Key.OWN_ID)]
    writes = [*role.writes, topic(m.SyncRequest, Key.OWN_ID), topic(m.Health, Key.OWN_ID)]
    node = site.find_equipped(member.id)
    if node is not None and not node.device:
        reads += [topic(kind, Key.OWN_ID) for kind in FROM_WORLD]
        writes += [topic(kind, Key.OWN_ID) for kind in TO_WORLD]
    if node is not None and "ranger" in jobs_of(node):
        writes += [topic(m.ReadingMessage, Key.OWN_ID), topic(m.Sighting, Key.ANY, Key.OWN_ID)]
    return reads, writes


def _prefixes(site: Site, member: Member, accesses: Iterable[Access]) -> tuple[str, ...]:
    levels = {
        Key.ANY: "+",
        Key.OWN_ID: quote(member.id, safe=""),
        Key.RADAR_TARGET: quote(site.radar_target() or "", safe=""),
    }
    prefixes = []
    for kind, keys, when in accesses:
        if when(site):
            start = topic_path(site.site.name, None if kind is m.Message else TOPICS[kind].name)
            prefixes.append(start + "".join(f"{levels[key]}/" for key in keys))
    return tuple(dict.fromkeys(prefixes))
