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
    """Middleware that checks each request's host name, origin and token."""

    token: str | None
    names: Sequence[str] = ()

    @web.middleware
    async def check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if not self._is_known_host(request):
            raise web.HTTPForbidden(text="this host name is not the gateway's; add it to gateway.names")
        # Browsers send `Origin` with each command and WebSocket. Its scheme is ignored: a proxy may change it.
        if (origin := request.headers.get("Origin")) is not None and origin.partition("://")[2] != request.host:
            raise web.HTTPForbidden(text="requests from other origins are refused")
        if self.token is not None and not _has_token(request, self.token):
            raise web.HTTPUnauthorized(
                text="this needs the gateway's token; add ?token=... to the address",
                headers={"WWW-Authenticate": "Bearer"},
            )
        if self.token is not None and "token" in request.query and request.path == "/":
            # Move the token to a cookie, so that it stays in neither the address bar nor the history.
            onward = web.HTTPFound("./")
            onward.set_cookie(COOKIE, self.token, httponly=True, samesite="Lax")
            raise onward
        return await handler(request)

    def _is_known_host(self, request: web.Request) -> bool:
        """Return whether the request's host is an IP address or one of the gateway's names.

        Any other name could be pointed at this machine to let its pages in (DNS rebinding).
        """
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
