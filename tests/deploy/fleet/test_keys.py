"""A fleet's keys against both real brokers, on loopback."""

import asyncio
import contextlib
import subprocess
import threading
import tomllib

import msgspec
import pytest

from dopplernet.broker.codec import decode
from dopplernet.broker.messages import Fix, Message, Order, ReadingMessage
from dopplernet.broker.topics import Subscription, topic_of
from dopplernet.broker.transport.address import parse_url
from dopplernet.broker.transport.connect import make_bus
from dopplernet.broker.transport.credential import Credential
from dopplernet.broker.transport.curve_proxy import CurveProxy, Rights
from dopplernet.deploy.fleet.keyring import Keyring
from dopplernet.deploy.fleet.rights import rights_of
from dopplernet.deploy.fleet.units import mosquitto_settings
from dopplernet.deploy.local.mosquitto import find_mosquitto
from dopplernet.deploy.site.loading import site_from
from dopplernet.deploy.wiring.run import Member
from tests.support import PATIENCE_S, fix_at, free_port, need, on_virtual_time, site_like, site_text, until


def reading(node):
    return ReadingMessage(node, "rover", "beat_hz", 350.0, 1.0, 0.4, 8)


@contextlib.contextmanager
def broker(url, files, folder):
    if url.startswith("zmq"):
        proxy, done = (
            CurveProxy(parse_url(url), *msgspec.json.decode(files["curve.json"], type=tuple[str, dict[str, Rights]])),
            threading.Event(),
        )
        (thread := threading.Thread(target=proxy.serve, args=[lambda: not done.is_set()])).start()
        try:
            yield
        finally:
            done.set()
            thread.join()
        return
    for name, data in files.items():
        (folder / name).write_bytes(data)
    (folder / "mosquitto.conf").write_text("user root\n" + mosquitto_settings(parse_url(url).port, folder, "127.0.0.1"))
    with subprocess.Popen(
        [need(find_mosquitto(), "Mosquitto is not installed"), "-c", folder / "mosquitto.conf"]
    ) as process:
        try:
            yield
        finally:
            process.kill()


@pytest.mark.parametrize("scheme", ["mqtt", "zmq"])
async def test_each_key_has_only_what_is_its_own_and_a_stranger_has_nothing(scheme, tmp_path):
    url = f"{scheme}://127.0.0.1:{free_port()}"
    site = site_from(tomllib.loads(site_text("robot")) | {"fleet": {"broker": url}})
    ours, theirs = Keyring(tmp_path / "ours", site), Keyring(tmp_path / "theirs", site)
    keys = {node: ours.key_file(node) for node in ("recorder", "a1", "a2", "estimator", "viewer", "operator")}
    ours.revoke("a2", reissue=False)
    # It knows the broker's public key and authority, which are no secret.
    first, _, pem = theirs.key_file("recorder").partition(b"\n")
    outside = msgspec.json.decode(keys["a1"].partition(b"\n")[0]) | {
        "curve_secret": msgspec.json.decode(first)["curve_secret"]
    }
    keys |= {"other fleet": msgspec.json.encode(outside) + b"\n" + pem, "no key": None}
    buses, heard, opening = {}, {name: [] for name in keys}, {}
    with broker(url, ours.broker_files(), tmp_path):
        for name, key in keys.items():
            (tmp_path / name).write_bytes(key or b"")
            buses[name] = make_bus(parse_url(url), "robot", "someone", None, key and Credential(tmp_path / name))
            opening[name] = asyncio.create_task(
                buses[name].open([Subscription(Message)], lambda got, name=name: heard[name].append(got.body))
            )
        admitted = ["recorder", "a1", "estimator", "viewer", "operator"]
        await asyncio.wait_for(asyncio.gather(*(opening[name] for name in admitted)), PATIENCE_S)
        await asyncio.sleep(0.5)
        for name, bus in buses.items():
            for message in (reading("a1"), reading("a2"), fix_at(1, 2, 3, name), Order("rover", name, 0, ())):
                bus.publish(message)
        await until(lambda: len(heard["recorder"]) >= 3)
        await asyncio.sleep(0.5)
        assert [name for name, task in opening.items() if task.done()] == admitted
        for name, bus in buses.items():
            opening[name].cancel()
            await bus.close()
    assert set(heard["recorder"]) == {reading("a1"), fix_at(1, 2, 3, "estimator"), Order("rover", "operator", 0, ())}
    assert len(heard["recorder"]) == 3
    assert [type(message) for message in heard["viewer"]] == [Fix]
    assert heard["a1"] == heard["a2"] == heard["other fleet"] == heard["no key"] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "has_store"), [("robot", True), ("radar", False), ("survey", True), ("survey", False)]
)
@on_virtual_time
async def test_the_rights_cover_all_that_the_actors_do(running, name, has_store, tmp_path):
    sections = {"store": {"database": str(tmp_path / "store")}} if has_store else {}
    site, envelopes = site_like(name, **sections), []
    async with running(name, **sections) as (network, _):
        network.hub.taps.append(lambda payload: envelopes.append(decode(payload)))
        await network.advance(5)
    rights = {node: rights_of(site, Member(node, actor.role)) for node, actor in network.actors.items()}
    for sender, topic in {(envelope.sender, topic_of(name, envelope.body)) for envelope in envelopes}:
        assert rights[sender].may_write().match(topic.encode()), (sender, topic)
    for node, actor in network.actors.items():
        for subscription, _ in actor.runtime._handlers:
            assert subscription.prefix(name).startswith(rights[node].reads), (node, subscription)
