"""Who may use the page and the API."""

from __future__ import annotations

import hmac
import ipaddress
import socket
from collections.abc import Sequence
from dataclasses import dataclass

from aiohttp import web
from aiohttp.typedefs import Handler

from dopplernet.nodes.gateway.tokens import READINGS_PATH, readings_token

HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
COOKIE = "dopplernet-token"


@dataclass(frozen=True)
class Guard:
    token: str | None
    names: Sequence[str] = ()

    @web.middleware
    async def check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if not self._knows(request):
            raise web.HTTPForbidden(text="this host name is not the gateway's; add it to gateway.names")
        # Browsers name the origin of each command and each WebSocket. The scheme may be a proxy's.
        if (origin := request.headers.get("Origin")) is not None and origin.partition("://")[2] != request.host:
            raise web.HTTPForbidden(text="requests from other origins are refused")
        if self.token is not None and not _has_token(request, self.token):
            raise web.HTTPUnauthorized(
                text="this needs the gateway's token; add ?token=... to the address",
                headers={"WWW-Authenticate": "Bearer"},
            )
        if self.token is not None and "token" in request.query and request.path == "/":
            # So that it stays in neither the address bar nor the history.
            onward = web.HTTPFound("./")
            onward.set_cookie(COOKIE, self.token, httponly=True, samesite="Lax")
            raise onward
        return await handler(request)

    def _knows(self, request: web.Request) -> bool:
        """Another name that resolves to this machine would let that name's pages in."""
        try:
            name = (request.url.host or "").lower()
        except ValueError:
            return False
        try:
            ipaddress.ip_address(name)
        except ValueError:
            own = socket.gethostname().lower()
            return name in ("localhost", own, f"{own}.local", *map(str.lower, self.names))
        return True


def _has_token(request: web.Request, token: str) -> bool:
    bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
    offered = (bearer or request.query.get("token") or request.cookies.get(COOKIE, "")).encode(errors="replace")
    tokens = [token, readings_token(token)] if request.path == READINGS_PATH else [token]
    return any(hmac.compare_digest(offered, one.encode()) for one in tokens)


async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)
