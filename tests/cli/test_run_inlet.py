"""Devices feed a site in real processes, with `mosquitto_pub` and `curl`."""

import asyncio
import contextlib
import json
import math
import shutil
import subprocess

import aiohttp
import aiomqtt
import pytest

from dopplernet.nodes.gateway.tokens import readings_token
from tests.forked import dopplernet
from tests.support import PATIENCE_S, blocks, need, rows_of

ANCHORS_M = {"a0": (0, 0, 2.5), "a1": (8, 0, 2.5), "a2": (4, 6, 2.5)}
ANCHORS = (f'{{ id = "{node}", position = {list(at)}, receiver = "none" }}' for node, at in ANCHORS_M.items())
SITE = f"""
anchor = [{", ".join(ANCHORS)}]
[site]
name = "shop"
[inlet]
height_m = 1.0
"""


def messages(form, target, x_m, y_m):
    for node, place_m in ANCHORS_M.items():
        range_m = round(math.dist(place_m, (x_m, y_m, 1)), 2)
        if form == "plain":
            yield "positions/shop/readings", {"target": target, "node": node, "kind": "range_m", "value": range_m}
        else:
            payload = {"mac": "c4e2a1", "id": target, "rssi@1m": -65, "rssi": -78.5, "distance": range_m, "int": 301}
            yield f"espresense/devices/{target}/{node}", payload


async def call(program, *words, feed=""):
    need(shutil.which(program), f"{program} is not installed")
    done = await asyncio.to_thread(
        subprocess.run, [program, *map(str, words)], input=feed, capture_output=True, text=True, timeout=PATIENCE_S
    )
    return done.stdout


async def read(client, path):
    with contextlib.suppress(aiohttp.ClientConnectionError):  # the gateway may not listen yet
        return await (await client.get(path)).json()
    return []


async def repeat_until(act, check):
    async with asyncio.timeout(PATIENCE_S):
        while True:
            await act()
            await asyncio.sleep(0.3)
            if found := await check():
                return found


@pytest.mark.parametrize(("form", "second"), [("plain", "+/#cart"), ("espresense", "iBeacon:e2c5-1-2")])
async def test_unlisted_targets_appear_through_garbage_and_a_broker_restart(live, mosquitto, tmp_path, form, second):
    site = tmp_path / "shop.toml"
    site.write_text(
        f'{SITE}broker = "{mosquitto.address}"\nformat = "{form}"\n[outlet]\nbroker = "{mosquitto.address}"'
    )
    run = live("--web", "0", site=site)

    async def publish(topic, text):
        await call("mosquitto_pub", "-h", "127.0.0.1", "-p", mosquitto.address.port, "-t", topic, "-s", feed=text)

    async def show(target, x_m, y_m):
        async def send():
            for topic, payload in messages(form, target, x_m, y_m):
                await publish(topic, json.dumps(payload))
                await publish(topic, "{garbage")
            await publish(topic, "9" * 70_000)
            await publish(topic.replace("/a2", "/attic"), json.dumps(payload | {"node": "attic"}))

        async def is_there():
            fixes = [fix for fix in await read(client, "/api/fixes") if fix["target"] == target]
            return any(
                fix["status"] != "searching" and math.dist((fix["x"], fix["y"]), (x_m, y_m)) < 0.1 for fix in fixes
            )

        await repeat_until(send, is_there)

    async def health_with(words):
        health = await read(client, "/api/health")
        return words in " ".join(health["warnings"]) and health

    async with aiohttp.ClientSession(await run.address()) as client:
        await show("phone", 3, 2)
        mosquitto.stop()
        await repeat_until(lambda: asyncio.sleep(0), lambda: health_with("the inlet cannot use"))
        await asyncio.to_thread(mosquitto.start)
        await show(second, 5, 1)
        health = await repeat_until(lambda: asyncio.sleep(0), lambda: health_with("no node 'attic'"))
        assert {cause for cause, count in health["refused"].items() if count} == {
            "malformed",
            "oversized",
            "unknown_node",
        }
        assert await read(client, "/api/targets/phone/history")
        async with aiomqtt.Client(*mosquitto.address) as listener, asyncio.timeout(PATIENCE_S):
            await listener.subscribe("homeassistant/device_tracker/+/+/config")
            async for message in listener.messages:
                if (config := json.loads(message.payload))["name"] == second:
                    break
            await listener.subscribe(topic := config["json_attributes_topic"])
            async for message in listener.messages:
                if message.topic.value == topic:
                    break
            assert json.loads(message.payload)["target"] == second
    summary = run.finish()
    assert (summary["restarts"], summary["emulated"], summary["targets"].keys()) == ({}, False, {"phone", second})
    assert summary["inlet"]["malformed"] >= 6
    dopplernet("track", run.out / "recording.mcap", "-o", tmp_path / "again.csv")
    assert float(rows_of(tmp_path / "again.csv")[-1]["x"]) == pytest.approx(5, abs=0.1)


async def test_curl_feeds_it_with_a_token_that_opens_nothing_else(live, tmp_path, monkeypatch):
    monkeypatch.setenv("DOPPLERNET_TOKEN", token := "the-gateways-own-token")
    (site := tmp_path / "shop.toml").write_text(SITE)
    run = live("--web", "0", site=site)
    address, good = await run.address(), json.dumps([payload for _, payload in messages("plain", "cart", 3, 2)])

    async def post(text, path="/api/readings", token=readings_token(token)):  # noqa: B008
        words = ["-s", "--noproxy", "*", "-w", "\n%{http_code}", "--data-binary", "@-"]
        body, _, status = (await call("curl", *words, f"{address}{path}?token={token}", feed=text)).rpartition("\n")
        return int(status), body

    async def is_taken():
        return await post(good) == (200, '{"accepted":3,"refused":{},"causes":[]}')

    await repeat_until(lambda: asyncio.sleep(0), is_taken)
    assert f"{address}/api/readings?token={readings_token(token)}" in run.said.read_text()
    assert [(await post(text))[0] for text in ("{garbage", good.replace('"a', '"b'), good * 9999)] == [400, 400, 413]
    assert (await post(good, token="wrong"))[0] == (await post("{}", "/api/robots/rover/goto"))[0] == 401
    await run.until(run.fixes)
    assert run.finish()["inlet"]["unknown_node"] == 3
    fix = rows_of(run.out / "fixes.csv")[-1]
    assert (float(fix["x"]), float(fix["y"])) == pytest.approx((3, 2), abs=0.2)


@pytest.mark.parametrize("program", ["curl", "mosquitto_pub"])
async def test_the_readmes_example_puts_the_cart_where_it_says(live, mosquitto, tmp_path, program):
    need(shutil.which(program), f"{program} is not installed")
    port, (text,), (script,) = str(mosquitto.address.port), blocks("README.md", "toml"), blocks("README.md", "bash")
    (site := tmp_path / "shop.toml").write_text(
        text if program == "curl" else text.replace("# ", "").replace("1883", port)
    )
    address = await live("--web", "0", site=site).address()
    lines = script.replace("http://127.0.0.1:8080", address).replace("1883", port).splitlines()
    script = "\n".join(["export no_proxy='*'", *lines[:-2], *(line for line in lines if line.startswith(program))])
    async with aiohttp.ClientSession(address) as client:
        (fix,) = await repeat_until(lambda: call("bash", "-c", script), lambda: read(client, "/api/fixes"))
    assert (fix["target"], math.dist((fix["x"], fix["y"]), (3, 2)) < 0.2) == ("cart", True)


def test_an_inlet_that_nothing_can_reach_is_named(tmp_path):
    (site := tmp_path / "shop.toml").write_text(SITE)
    assert "--web PORT" in dopplernet("run", site, status=2).stderr
    assert "--virtual has no sockets" in dopplernet("run", site, "--virtual", status=2).stderr
    assert "no reading can reach it" in dopplernet("check", site, status=1).stderr


@pytest.mark.parametrize(
    ("form", "topic", "payload", "kind", "value"),
    [
        ("espresense", "espresense/devices/keys/a0", {"rssi@1m": -65, "rssi": -78.5, "distance": 3}, "rssi_dbm", -78.5),
        ("plain", "positions/shop/readings", {"value": 0.7, "reference": "a0"}, "bistatic_mps", 0.7),
    ],
)
async def test_mqtt_brings_the_kind_that_the_site_lists(live, mosquitto, tmp_path, form, topic, payload, kind, value):
    site = tmp_path / "shop.toml"
    site.write_text(f'{SITE}broker = "{mosquitto.address}"\nformat = "{form}"\nkinds = ["{kind}"]')
    run = live("--web", "0", site=site)
    text = json.dumps(payload | {"target": "keys", "node": "a0", "kind": kind})
    async with aiohttp.ClientSession(await run.address()) as client, aiomqtt.Client(*mosquitto.address) as device:
        await repeat_until(lambda: device.publish(topic, text), lambda: read(client, "/api/fixes"))
    run.finish()
    assert {(row["kind"], float(row["value"])) for row in rows_of(run.out / "log.csv")} == {(kind, value)}
