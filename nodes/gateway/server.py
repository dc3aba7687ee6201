"""The page and the API, of a live site or of a replay."""

from __future__ import annotations

import asyncio
import contextlib
import math
import time
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Annotated, Any, Protocol, TypeVar

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from dopplernet.broker.messages import MAX_WAYPOINTS, Real
from dopplernet.formats.exports import fix_json
from dopplernet.formats.text import InputError
from dopplernet.formats.times import iso_utc
from dopplernet.nodes.gateway.answers import NO_SUCH_TARGET, TARGET_PATH, SiteSource, json_answer
from dopplernet.nodes.gateway.guard import Guard, add_headers
from dopplernet.nodes.gateway.metrics import metrics_text
from dopplernet.nodes.gateway.past import PastRoutes
from dopplernet.nodes.gateway.residuals import Physics, residuals_of
from dopplernet.nodes.gateway.tokens import READINGS_PATH
from dopplernet.nodes.gateway.uploads import Uploader
from dopplernet.nodes.inlet.payloads import MAX_BYTES
from dopplernet.nodes.support.commander import Commander, OrderError

T = TypeVar("T")

FRAME_PERIOD_S = 0.2
HEARTBEAT_S = 10.0
SEND_PATIENCE_S = 10.0
MAX_VIEWERS = 64
MAX_BODY_BYTES = 64 * 1024
EVENTS_A_FRAME = 20
# The HTTP status for an upload of which nothing was accepted, by cause. Any other cause gives 400.
REFUSAL_STATUSES = {"oversized": 413, "over_limit": 429}
PAGE_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}


class ReplayControl(msgspec.Struct, forbid_unknown_fields=True):
    """A request to seek, pause or change speed. A field that is left out changes nothing."""

    time_s: Real | None = None
    paused: bool | None = None
    speed: Annotated[float, msgspec.Meta(gt=0, le=1000)] | None = None


class _Goto(msgspec.Struct, forbid_unknown_fields=True):
    waypoints: Annotated[list[tuple[Real, Real]], msgspec.Meta(min_length=1, max_length=MAX_WAYPOINTS)]


class Replayer(Protocol):
    def control(self, wanted: ReplayControl) -> None: ...

    def state(self) -> dict[str, Any]: ...


class Server:
    """The HTTP and WebSocket server. A live site gives it a `commander`, and a replay gives it a `player`."""

    def __init__(
        self,
        source: SiteSource,
        guard: Guard,
        physics: Physics,
        floor_plan: Path | None = None,
        *,
        database: str | None = None,
        commander: Commander | None = None,
        uploader: Uploader | None = None,
        player: Replayer | None = None,
    ) -> None:
        self._source = source
        self._guard = guard
        self._floor_plan = floor_plan
        self._physics = physics
        self._past = PastRoutes(source, database)
        self._commander = commander
        self._uploader = uploader
        self._player = player
        self._viewers: set[web.WebSocketResponse] = set()
        self._frame = (-math.inf, "")
        files = resources.files(__package__).joinpath("page").iterdir()
        self._files = {file.name: file.read_bytes() for file in files if Path(file.name).suffix in PAGE_TYPES}

    async def serve(self, address: str, port: int, listening: Callable[[int], None] = lambda _: None) -> None:
        """Serve until cancelled. `listening` is called with the port once that is open."""
        app = web.Application(middlewares=[self._guard.check, _refuse_bad_input], client_max_size=MAX_BODY_BYTES)
        app.on_response_prepare.append(add_headers)
        app.add_routes(
            [
                web.get("/api/site", self._site),
                web.get("/api/fixes", self._fixes),
                web.get(f"{TARGET_PATH}/readings", self._readings),
                *self._past.routes(),
                web.get("/api/nodes", self._nodes),
                web.get("/api/health", self._health),
                web.get("/api/stream", self._stream),
                web.post("/api/robots/{robot}/{verb:goto|stop}", self._order),
                web.post(READINGS_PATH, self._upload),
                web.post("/api/replay", self._control),
                web.get("/metrics", self._metrics),
                web.get("/floor-plan", self._plan),
                web.get("/{file:[a-z.]*}", self._file),
            ]
        )
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.2, handler_cancellation=True)
        await runner.setup()
        try:
            await web.TCPSite(runner, address, port).start()
            listening(runner.addresses[0][1])
            await asyncio.Event().wait()
        finally:
            self._past.close()
            await runner.cleanup()

    async def _file(self, request: web.Request) -> web.Response:
        if (name := request.match_info["file"] or "index.html") not in self._files:
            raise web.HTTPNotFound
        return web.Response(body=self._files[name], content_type=PAGE_TYPES[Path(name).suffix], charset="utf-8")

    async def _plan(self, _: web.Request) -> web.StreamResponse:
        if self._floor_plan is None:
            raise web.HTTPNotFound
        return web.FileResponse(self._floor_plan)

    async def _site(self, _: web.Request) -> web.Response:
        return json_answer(self._source.site_state.scenery)

    async def _fixes(self, request: web.Request) -> web.Response:
        site_state = self._source.site_state
        now_s = self._source.now_s()
        if (form := request.query.get("format", "plain")) == "plain":
            return json_answer(site_state.targets(now_s))
        if form != "omlox":
            raise web.HTTPBadRequest(text="format must be plain or omlox")
        fixes = site_state.fixes.values()
        return json_answer([fix_json.omlox(fix, site_state.scenery, site_state.utc_of(fix.time_s)) for fix in fixes])

    async def _readings(self, request: web.Request) -> web.Response:
        site_state = self._source.site_state
        target = request.match_info["target"]
        if not site_state.knows(target):
            raise web.HTTPNotFound(text=NO_SUCH_TARGET)
        recent = site_state.rounds.get(target)
        physics = self._physics._replace(
            range_offsets_m={**site_state.surveyed_offsets_m(), **self._physics.range_offsets_m}
        )
        kinds = residuals_of(target, recent, site_state.receivers_m(), physics) if recent else []
        return json_answer([kind | _dated(site_state.utc_of(kind["time"])) for kind in kinds])

    async def _nodes(self, _: web.Request) -> web.Response:
        return json_answer(self._source.site_state.nodes(self._source.now_s()))

    async def _health(self, _: web.Request) -> web.Response:
        nodes = self._source.site_state.nodes(self._source.now_s())
        down = [node["id"] for node in nodes if node["state"] != "up"]
        warnings = list(dict.fromkeys(words for node in nodes for words in node["warnings"]))
        health: dict[str, object] = {"ok": not down, "down": down, "warnings": warnings}
        if (refused := self._source.site_state.refusals()) is not None:
            health["refused"] = refused
        return json_answer(health, 503 if down else 200)

    async def _metrics(self, _: web.Request) -> web.Response:
        text = metrics_text(self._source.site_state, self._source.now_s())
        return web.Response(text=text, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    async def _order(self, request: web.Request) -> web.Response:
        robot = request.match_info["robot"]
        nodes = self._source.site_state.scenery.nodes
        if self._commander is None or not any(node.id == robot and node.role == "robot" for node in nodes):
            raise web.HTTPNotFound(text="there is no such robot running")
        waypoints_m = (await _body(request, _Goto)).waypoints if request.match_info["verb"] == "goto" else []
        try:
            # A stop must go on being sent even if its browser has gone.
            progress = await asyncio.shield(self._commander.order(robot, waypoints_m))
        except OrderError as error:
            raise web.HTTPConflict(text=str(error)) from error
        return json_answer({"state": progress.state})

    async def _upload(self, request: web.Request) -> web.Response:
        """Pass posted readings to the inlet.

        Any content type is accepted, since small devices and `curl -d` do not declare JSON.
        """
        if self._uploader is None:
            raise web.HTTPNotFound(text="this site takes no readings; add [inlet] to its site file")
        try:
            body = await request.content.readexactly(MAX_BYTES + 1)  # enough for the inlet to see that it is too long
        except asyncio.IncompleteReadError as whole:
            body = whole.partial
        try:
            result = await self._uploader.upload(body)
        except TimeoutError:
            raise web.HTTPServiceUnavailable(text="the inlet does not answer; send it again") from None
        status = 200 if result.accepted or not result.refused else REFUSAL_STATUSES.get(min(result.refused), 400)
        return json_answer({"accepted": result.accepted, "refused": result.refused, "causes": result.causes}, status)

    async def _control(self, request: web.Request) -> web.Response:
        if self._player is None:
            raise web.HTTPNotFound(text="this is a live site, and no replay")
        self._player.control(await _body(request, ReplayControl))
        self._frame = (-math.inf, "")
        return json_answer(self._player.state())

    async def _stream(self, request: web.Request) -> web.WebSocketResponse:
        if len(self._viewers) >= MAX_VIEWERS:
            raise web.HTTPServiceUnavailable(text=f"there are {MAX_VIEWERS} viewers already")
        viewer = web.WebSocketResponse(heartbeat=HEARTBEAT_S, max_msg_size=1024, compress=False, timeout=1)
        await viewer.prepare(request)
        self._viewers.add(viewer)
        sending = asyncio.create_task(self._send_frames(viewer, request))
        try:
            async for _ in viewer:  # a viewer sends only pongs and its close frame
                pass
        finally:
            sending.cancel()
            self._viewers.discard(viewer)
        return viewer

    async def _send_frames(self, viewer: web.WebSocketResponse, request: web.Request) -> None:
        """Send frames until the viewer leaves or stalls.

        Each frame holds the whole state, so a slow viewer just gets fewer, and nothing queues up for it.
        """
        with contextlib.suppress(TimeoutError, ConnectionError):
            while True:
                async with asyncio.timeout(SEND_PATIENCE_S):
                    await viewer.send_str(self._newest_frame())
                await asyncio.sleep(FRAME_PERIOD_S)
        if request.transport is not None:
            request.transport.abort()

    def _newest_frame(self) -> str:
        if time.monotonic() - self._frame[0] > FRAME_PERIOD_S / 2:
            site_state = self._source.site_state
            now_s = self._source.now_s()
            frame = {
                "time_s": round(now_s, 3),
                **_dated(site_state.utc_of(now_s)),
                "fixes": site_state.targets(now_s),
                "truth": site_state.truth(now_s),
                "nodes": site_state.nodes(now_s),
                "robots": site_state.robots(),
                "schedule": site_state.schedule(now_s),
                "events": site_state.newest_events(EVENTS_A_FRAME),
                "replay": self._player and self._player.state(),
            }
            self._frame = (time.monotonic(), msgspec.json.encode(frame).decode())
        return self._frame[1]


def _dated(utc_s: float | None) -> dict[str, str]:
    return {} if utc_s is None else {"utc": iso_utc(utc_s)}


@web.middleware
async def _refuse_bad_input(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except InputError as error:
        raise web.HTTPBadRequest(text=str(error)) from error


async def _body(request: web.Request, kind: type[T]) -> T:
    if request.content_type != "application/json":
        raise web.HTTPUnsupportedMediaType(text="send JSON, with Content-Type: application/json")
    try:
        return msgspec.json.decode(await request.read(), type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise web.HTTPBadRequest(text=str(error)) from error
