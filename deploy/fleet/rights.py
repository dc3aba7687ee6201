"""What each member of a fleet may read and write: all that its actor does, and no more."""

from __future__ import annotations

from urllib.parse import quote

from dopplernet.broker import messages as m
from dopplernet.broker.topics import TOPICS, topic_path
from dopplernet.broker.transport.curve_proxy import Rights
from dopplernet.deploy.site.device_settings import jobs_of
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.run import Member
from dopplernet.nodes.gateway.site_state import GATEWAY_KINDS, KINDS

OPERATOR = Member("operator", "operator")
VIEWER = Member("viewer", "viewer")
ANY = None
# A message type, and its topic's first keys.
Topic = tuple[type[m.Message], *tuple[str | None, ...]]

_TO_WORLD = (m.Keyed, m.Listen, m.Ping, m.Drive)
_FROM_WORLD = (m.Heard, m.Echoes, m.Shaken, m.Bumped)


def rights_of(site: Site, member: Member) -> Rights:
    me = member.id
    node = next((node for _, node in site.equipped() if node.id == member.id), None)
    reads, writes = _by_role(site, member)
    if member not in (OPERATOR, VIEWER):
        reads += [(m.SyncReply, me)]
        writes += [(m.SyncRequest, me), (m.Health, me)]
    if site.store is None:
        writes += [(m.Date,)] * (member.role == "scheduler")
    else:
        more_reads, more_writes = _with_a_store(member)
        reads, writes = reads + more_reads, writes + more_writes
    if node is not None and not node.device:
        reads += [(kind, me) for kind in _FROM_WORLD]
        writes += [(kind, me) for kind in _TO_WORLD]
    if node is not None and "ranger" in jobs_of(node):
        writes += [(m.ReadingMessage, me), (m.Sighting, ANY, me)]
    return Rights(*(tuple(dict.fromkeys(_prefix(site, *topic) for topic in topics)) for topics in (reads, writes)))


def _by_role(site: Site, member: Member) -> tuple[list[Topic], list[Topic]]:
    me = member.id
    seen = site.radar_target()
    people = site.follows_people()
    shown: list[Topic] = [(kind,) for kind in KINDS]
    by_role: dict[str, tuple[list[Topic], list[Topic]]] = {
        "anchor": (
            [(m.Grant,), (m.Sighting, me), (m.SurveyNote, me)],
            [(m.ReadingMessage, ANY, me), (m.SurveyNote, ANY, me), (m.Placed, me)],
        ),
        "assistant": ([(m.Grant,)], []),
        "radar": ([(m.ReadingMessage, seen), (m.Fix,) if people else (m.Fix, seen)], [(m.ReadingMessage, seen, me)]),
        "tag": ([(m.Grant,), (m.Fix, me)], [(m.Request, me), (m.Receipt, me)]),
        "robot": (
            [(m.Grant,), (m.ReadingMessage, me), (m.Order, me)],
            [(m.Request, me), (m.Fix, me), (m.Receipt, me), (m.Progress, me)],
        ),
        "scheduler": (
            [(m.SyncRequest,), (m.Health,), (m.Request,), (m.ReadingMessage,), (m.Fix,)],
            [(m.SyncReply,), (m.Grant,)],
        ),
        "estimator": (
            [(m.Health,), (m.Request,), (m.ReadingMessage,), (m.Placed,), *([(m.Fix,)] if people else [])],
            [(m.Fix,), *([(m.Receipt,)] if site.inlet or people else [(m.Receipt, seen)] if seen else [])],
        ),
        "gateway": (
            [*((kind,) for kind in GATEWAY_KINDS), (m.UploadResult,)],
            [(m.Crossing,), (m.Order,), (m.Upload,)],
        ),
        "inlet": ([(m.Upload,), (m.Health,)], [(m.ReadingMessage,), (m.Sighting,), (m.UploadResult,)]),
        "store": (
            [(m.Fix,), (m.Placed,), (m.Recall,), (m.Resent,)],
            [(m.Date,), (m.Remembered,), (m.RememberedPlace,), (m.Resend,)],
        ),
        "recorder": ([(m.Message,)], []),
        "world": ([(kind,) for kind in _TO_WORLD], [(m.Truth,), *((kind,) for kind in _FROM_WORLD)]),
        # Each of an operator's commands syncs under an id of its own.
        "operator": ([*shown, (m.Crossing,), (m.SyncReply,)], [(m.Order,), (m.SyncRequest,)]),
        "viewer": ([(m.Fix,), (m.Crossing,)], []),
    }
    return by_role[member.role]


def _with_a_store(member: Member) -> tuple[list[Topic], list[Topic]]:
    me = member.id
    by_role: dict[str, tuple[list[Topic], list[Topic]]] = {
        "anchor": ([(m.RememberedPlace, me)], [(m.Recall, me)]),
        "tag": ([(m.Remembered, me)], [(m.Recall, me)]),
        "robot": ([(m.Resend,)], [(m.Resent, me)]),
        "estimator": ([(m.Remembered,), (m.Resend,)], [(m.Recall, me), (m.Resent, me)]),
        "gateway": ([], [(m.Recall, me)]),
    }
    return by_role.get(member.role, ([], []))


def _prefix(site: Site, kind: type[m.Message], *keys: str | None) -> str:
    start = topic_path(site.site.name, None if kind is m.Message else TOPICS[kind].name)
    return start + "".join(f"{'+' if key is ANY else quote(key, safe='')}/" for key in keys)
