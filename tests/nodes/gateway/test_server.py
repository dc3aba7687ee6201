"""The API over real sockets."""

import asyncio
import socket
import types

import aiohttp
import pytest
from msgspec.structs import replace

from dopplernet.broker.messages import Crossing, Health, Remembered
from dopplernet.broker.recording.scenery import Fixture, Scenery
from dopplernet.deploy.wiring.builders.gateway import token_for
from dopplernet.formats.text import InputError
from dopplernet.nodes.gateway import server
from dopplernet.nodes.gateway.guard import Guard
from dopplernet.nodes.gateway.history import POINTS, History
from dopplernet.nodes.gateway.site_state import SiteState
from tests.nodes.gateway.scene import PHYSICS
from tests.support import fix_at, serving, until

TOKEN = "a-token-that-is-long-enough"
SCENERY = Scenery(
    'my "yard"',
    nodes=(Fixture("a1", "anchor", (0, 0, 1)), Fixture("rover", "robot")),
    targets=("cart", "rover"),
    zones={"dock": ((0, 0), (9, 0), (9, 9), (0, 9))},
    origin_deg=(52.0, 5.0),
)


@pytest.fixture
async def api(request):
    orders, ports, site_state = [], [], SiteState(SCENERY)

    async def order(robot, waypoints_m):
        orders.append(waypoints_m)
        return types.SimpleNamespace(state="driving")

    source = types.SimpleNamespace(site_state=site_state, now_s=lambda: 3.0)
    guard = Guard(getattr(request, "param", None), ["map.example"])
    gateway = server.Server(source, guard, PHYSICS, commander=types.SimpleNamespace(order=order))
    for message in (*(fix_at(t, t + 1, 2) for t in (1.0, 2.0)), fix_at(1.5, 50, 50), Health("a1", "anchor", "up")):
        site_state.hear(message, 2.5)
    async with serving(lambda: gateway.serve("127.0.0.1", 0, ports.append)):
        await until(lambda: ports)
        async with aiohttp.ClientSession(
            f"http://127.0.0.1:{ports[0]}", cookie_jar=aiohttp.CookieJar(unsafe=True)
        ) as client:
            yield types.SimpleNamespace(client=client, orders=orders, port=ports[0], server=gateway)


async def read(api, path):
    return await (await api.client.get(path)).json()


async def test_it_tells_where_a_target_is_and_has_been(api):
    (fix,) = await read(api, "/api/fixes")
    assert (
        fix.items()
        >= {
            "time": 2,
            "target": "cart",
            "x": 3,
            "y": 2,
            "vx": 1,
            "vy": 0,
            "sigma": 0.2,
            "status": "ok",
            "zones": ["dock"],
        }.items()
    )
    assert [point["x"] for point in await read(api, "/api/targets/cart/history")] == [2, 3]
    assert [point["x"] for point in await read(api, "/api/targets/cart/history?since=1.5")] == [3]
    assert await read(api, "/api/events") == [{"time": 2, "target": "cart", "zone": "dock", "event": "enter"}]
    assert await read(api, "/api/health") == {"ok": False, "down": ["rover"], "warnings": []}
    (location,) = await read(api, "/api/fixes?format=omlox")
    assert location["position"]["coordinates"] == pytest.approx([5 + 3 / 68_678, 52 + 2 / 111_267], abs=1e-8)
    assert (location["provider_id"], location["crs"], location["course"]) == ("cart", "EPSG:4326", 90)
    async with api.client.ws_connect("/api/stream") as stream:
        assert (await stream.receive_json())["fixes"] == [fix]
    metrics = await (await api.client.get("/metrics")).text()
    assert r'dopplernet_target_fixes_total{site="my \"yard\"",target="cart"} 2.0' in metrics.splitlines()
    for path, status in (
        ("/api/targets/none/history", 404),
        ("/api/events?since=nan", 400),
        ("/guard.py", 404),
        ("/api/events?since=2h ago", 400),
        ("/api/stored", 404),
    ):
        assert (await api.client.get(path)).status == status


async def test_commands_from_other_origins_and_hosts_are_refused(api):
    async def status(**options):
        return (await api.client.post("/api/robots/rover/goto", **{"json": {"waypoints": [[1, 2]]}} | options)).status

    assert await status(headers={"Origin": "http://other.example"}) == 403
    assert await status(headers={"Origin": "null"}) == 403
    assert await status(headers={"Host": "other.example", "Origin": "http://other.example"}) == 403
    assert await status(json=None, data='{"waypoints": [[1, 2]]}') == 415
    assert await status(json={"waypoints": [[1, "x"]]}) == 400
    with pytest.raises(aiohttp.WSServerHandshakeError):
        await api.client.ws_connect("/api/stream", origin="http://other.example")
    assert api.orders == []
    assert await status(headers={"Host": "map.example", "Origin": "https://map.example"}) == 200
    assert api.orders == [[(1, 2)]]


@pytest.mark.parametrize("api", [TOKEN], indirect=True)
async def test_a_token_guards_everything(api):
    for path in ("/", "/api/fixes", "/metrics", "/api/stream", "/?token=wrong"):
        assert (await api.client.get(path)).status == 401
    assert (await api.client.get("/metrics", headers={"Authorization": f"Bearer {TOKEN}"})).status == 200
    assert TOKEN not in str((await api.client.get(f"/?token={TOKEN}")).url)
    assert (await api.client.get("/api/fixes")).status == 200


def test_any_address_but_loopback_needs_a_token(monkeypatch):
    monkeypatch.delenv("DOPPLERNET_TOKEN", raising=False)
    assert token_for("127.0.0.1") is None
    for token in (None, "short"):
        with pytest.raises(InputError, match="DOPPLERNET_TOKEN"):
            token_for("0.0.0.0", token)


async def test_a_viewer_that_never_reads_holds_up_nobody_and_is_dropped(api, monkeypatch):
    monkeypatch.setattr(server, "SEND_PATIENCE_S", 0.5)
    monkeypatch.setattr(api.server, "_newest_frame", lambda: "x" * 3_000_000)
    with socket.create_connection(("127.0.0.1", api.port)) as stuck:
        upgrade = (
            "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: "
            + "A" * 22
            + "=="
        )
        stuck.sendall(f"GET /api/stream HTTP/1.1\r\nHost: localhost\r\n{upgrade}\r\n\r\n".encode())
        await until(lambda: api.server._viewers)
        await asyncio.sleep(0.3)
        assert await read(api, "/api/fixes")
        await until(lambda: not api.server._viewers)


def test_history_reaches_back_to_the_start_in_fixed_memory():
    history = History()
    for time_s in range(5 * POINTS):
        history.add(fix_at(time_s, time_s, 0))
    times_s = [point["time"] for point in history.points()]
    assert (times_s[0], times_s[-1], times_s[-1] - times_s[-POINTS // 4]) == (0, 5 * POINTS - 1, POINTS // 4 - 1)
    assert len(times_s) <= POINTS


def test_strangers_do_not_grow_the_picture():
    site_state = SiteState(SCENERY)
    site_state.hear(fix_at(1, 1, 1, target="stranger"), 1)
    assert site_state.fixes == {}


def test_what_the_store_remembers_is_no_fix_and_gives_way_to_any():
    site_state = SiteState(replace(SCENERY, max_unlisted=2))
    site_state.hear(fix_at(1, 5, 5, "heard"), 1)
    for target, time_s in (("cart", 99), ("heard", -1), ("recent", -10), ("old", -20)):
        assert site_state.hear(Remembered(target, fix_at(time_s, 4, 4, target), ("dock", "gone")), 1) == []
    shown = {row["target"]: (row["x"], row["zones"]) for row in site_state.targets(1)}
    assert shown == {"cart": (4, ["dock"]), "heard": (5, ["dock"]), "recent": (4, ["dock"])}
    assert site_state.fix_counts == {"heard": 1}
    events = [site_state.hear(fix_at(time_s, 5, 5), time_s) for time_s in (2, 3)]
    assert events == [[Crossing("cart", "gone", "leave", 2)], []]  # as the store has it
    assert site_state.fixes["cart"].x_m == 5
