"""What all HTTP routes share: the source of the site's state, and the form of a JSON answer."""

from __future__ import annotations

from typing import Protocol

import msgspec
from aiohttp import web

from dopplernet.nodes.gateway.site_state import SiteState

# An inlet's targets may have any name, and aiohttp's default pattern does not match braces.
TARGET_PATH = "/api/targets/{target:[^/]+}"
NO_SUCH_TARGET = "there is no such target; /api/fixes lists them"


class SiteSource(Protocol):
    """What the server shows: a live gateway, or a replay."""

    site_state: SiteState

    def now_s(self) -> float: ...


def json_answer(value: object, status: int = 200) -> web.Response:
    return web.Response(body=msgspec.json.encode(value), status=status, content_type="application/json")
