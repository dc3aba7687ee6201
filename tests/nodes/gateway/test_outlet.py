import asyncio
import functools
import json
from datetime import datetime

import aiomqtt

from dopplernet.broker.messages import Date
from dopplernet.broker.recording.scenery import Scenery
from dopplernet.nodes.gateway.outlet import Outlet, OutletSettings
from dopplernet.nodes.gateway.site_state import SiteState
from tests.support import PATIENCE_S, fix_at, serving, until

CONFIG = "homeassistant/device_tracker/dopplernet-my_2f_yard/cart/config"
ATTRIBUTES = CONFIG.replace("config", "attributes")


async def gather(client, *topics):
    heard = {}
    async with asyncio.timeout(PATIENCE_S):
        async for message in client.messages:
            heard[message.topic.value] = message.payload.decode()
            if heard.keys() >= set(topics):
                return heard
    return heard


async def test_fixes_and_discovery_come_back_after_the_broker_restarts(mosquitto):
    site_state = SiteState(Scenery("my/yard", targets=("cart",), zones={"dock": ((0, 0), (9, 0), (9, 9))}))
    outlet, root = (
        Outlet(OutletSettings(mosquitto.address, "positions", "omlox", True), site_state),
        "positions/my%2Fyard",
    )

    site_state.hear(Date(0.0, 86_400.0, True), 0.0)

    async def feed():
        for time_s in range(10**6):
            fix = fix_at(time_s, 6, 2)
            outlet.offer(fix, site_state.hear(fix, time_s))
            await asyncio.sleep(0.05)

    async with serving(outlet.serve), serving(feed):
        for _ in range(2):
            async with aiomqtt.Client(*mosquitto.address[:2]) as client:
                await client.subscribe("#")
                await until(lambda: site_state.events)
                ends = ("status", "cart/fix", "cart/zone", "cart/omlox")
                heard = await gather(client, CONFIG, ATTRIBUTES, *(f"{root}/{end}" for end in ends))
                config = json.loads(heard[CONFIG])
                assert heard[config["availability_topic"]] == "online"
                fix = json.loads(heard[config["json_attributes_topic"]])
                assert (fix["x"], datetime.fromisoformat(fix["utc"]).timestamp()) == (6, 86_400 + fix["time"])
                assert json.loads(heard[f"{root}/cart/omlox"])["timestamp_generated"].startswith("1970-01-02T")
                assert json.loads(heard[f"{root}/cart/omlox"])["position"] == {"type": "Point", "coordinates": [6, 2]}
                await client.publish("homeassistant/status", "online")
                await gather(client, CONFIG)
                while (await gather(client, config["state_topic"]))[config["state_topic"]] != "dock":
                    pass
            mosquitto.stop()
            await until(outlet.warnings)
            await asyncio.to_thread(mosquitto.start)
        await until(lambda: not outlet.warnings())
    async with aiomqtt.Client(*mosquitto.address[:2]) as client:
        await client.subscribe(f"{root}/status")
        assert await gather(client, f"{root}/status") == {f"{root}/status": "offline"}


async def test_home_assistants_copy_waits_for_a_late_reader_and_goes_with_its_target(mosquitto):
    site_state = SiteState(Scenery("yard", max_unlisted=5))
    outlet = Outlet(OutletSettings(mosquitto.address, "positions", "plain", True), site_state)

    async def retained_after(target):
        async with aiomqtt.Client(*mosquitto.address[:2]) as client:
            await client.subscribe(state := f"homeassistant/device_tracker/dopplernet-yard/{target}/state")
            outlet.offer(fix := fix_at(0, 6, 2, target), site_state.hear(fix, 0))
            await gather(client, state)
        async with aiomqtt.Client(*mosquitto.address[:2]) as client:
            await client.subscribe("homeassistant/#")
            await client.publish("homeassistant/end", "end")
            return {topic.split("/", 3)[3] for topic in await gather(client, "homeassistant/end") if "yard" in topic}

    async with serving(outlet.serve):
        for target in ("cart", "crate"):
            assert await retained_after(target) == {f"{target}/{leaf}" for leaf in ("config", "state", "attributes")}
            del site_state.fixes[target]


async def test_it_stops_at_whichever_turn_of_the_loop_it_is_cancelled(mosquitto):
    site_state = SiteState(Scenery("yard", targets=("cart",)))

    async def feed(outlet):
        while True:
            outlet.offer(fix_at(0, 6, 2), ())
            await asyncio.sleep(0)

    for turns in range(12):
        # A new listener each time, because the outlet sends faster than one reads.
        async with aiomqtt.Client(*mosquitto.address[:2]) as client:
            outlet = Outlet(OutletSettings(mosquitto.address, f"try{turns}", "plain", False), site_state)
            await client.subscribe(zone := f"try{turns}/yard/cart/zone")
            task = asyncio.create_task(outlet.serve())
            async with serving(functools.partial(feed, outlet)):
                await gather(client, zone)
                for _ in range(turns):
                    await asyncio.sleep(0)
                task.cancel()
            await until(task.done)
            assert task.cancelled()
