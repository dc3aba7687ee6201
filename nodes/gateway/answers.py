"""What all routes share: whom they ask, and how they answer."""

from __future__ import annotations

from typing import Protocol

import msgspec
from aiohttp import web

from dopplernet.nodes.gateway.site_state import SiteState

# An inlet's targets may be named anything, and aiohttp's own pattern takes no braces.
TARGET_PATH = "/api/targets/{target:[^/]+}"
NO_SUCH_TARGET = "there is no such target; /api/fixes lists them"


class SiteSource(Protocol):
    site_state: SiteState

    def now_s(self) -> float: ...


def json_answer(value: object, status: int = 200) -> web.Response:
    return web.Response(body=msgspec.json.encode(value), status=status, content_type="application/json")
