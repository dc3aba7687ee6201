"""What every transport must do."""

import asyncio
import math
import signal
import socket
import threading

import msgpack
import pytest

from dopplernet.broker import codec
from dopplernet.broker.messages import Health, Message, Shaken, SyncRequest
from dopplernet.broker.topics import Subscription, topic_of
from dopplernet.broker.transport.bus import QUEUE_LENGTH, Impairment
from dopplernet.broker.transport.connect import make_bus
from dopplernet.broker.transport.memory import MemoryHub
from dopplernet.broker.transport.zeromq import Proxy
from tests.support import on_virtual_time, until


class RunningProxy:
    def __init__(self):
        self.address = None
        self.start()

    def start(self):
        self._proxy = Proxy(self.address)
        self.address = self._proxy.endpoints
        self._thread = threading.Thread(target=self._proxy.serve)
        self._thread.start()

    def stop(self):
        self._proxy.stop()
        self._thread.join()


class Hub:
    def __init__(self):
        self.address = MemoryHub()


@pytest.fixture(params=["memory", "zeromq", "mqtt"])
def broker(request):
    if request.param == "zeromq":
        yield (proxy := RunningProxy())
        proxy.stop()
    else:
        yield request.getfixturevalue("mosquitto") if request.param == "mqtt" else Hub()


@pytest.fixture
async def join(broker):
    buses = []

    async def join(node, *subscriptions, site="yard", farewell=None):
        bus = make_bus(broker.address, site, node)
        bus.heard = []
        buses.append(bus)
        await bus.open(subscriptions, lambda envelope: bus.heard.append(envelope.body), farewell)
        return bus

    yield join
    for bus in buses:
        await bus.close()


async def test_the_very_first_messages_arrive_in_order(join):
    listener, speaker = await join("listener", Subscription(SyncRequest)), await join("speaker")
    sent = [SyncRequest("speaker", float(number)) for number in range(300)]
    for message in sent:
        speaker.publish(message)
    await until(lambda: len(listener.heard) == len(sent))
    assert listener.heard == sent


@pytest.mark.parametrize(("key", "other"), [("tag1", "tag10"), ("+", "a"), ("#", "a"), ("a", "a/b"), ("é", "e")])
async def test_a_key_matches_only_itself(join, key, other):
    listener, speaker = await join("listener", Subscription(Shaken, key)), await join("speaker")
    speaker.publish(Shaken(other))
    speaker.publish(Shaken(key))
    await until(lambda: listener.heard)
    assert listener.heard == [Shaken(key)]


async def test_sites_on_one_broker_do_not_hear_each_other(join):
    listener = await join("listener", Subscription(Message))
    stranger = await join("stranger", Subscription(Message), site="yard2")
    stranger.publish(Shaken("far"))
    await until(lambda: stranger.heard)
    listener.publish(Shaken("near"))
    await until(lambda: listener.heard)
    assert listener.heard == [Shaken("near")]


async def test_overlapping_subscriptions_deliver_once(join):
    bus = await join("bus", Subscription(Message), Subscription(Shaken), Subscription(Shaken, "a"))
    bus.publish(Shaken("a"))
    bus.publish(Shaken("b"))
    await until(lambda: Shaken("b") in bus.heard)
    assert bus.heard == [Shaken("a"), Shaken("b")]


async def test_bad_messages_are_counted_and_the_next_good_one_arrives(join):
    listener, speaker = await join("listener", Subscription(SyncRequest)), await join("speaker")
    good = SyncRequest("speaker", 1.0)

    def wire(version=1, **changes):
        body = {"type": "syncrequest", "node": "speaker", "sent_s": 1.0} | changes
        return msgpack.packb({"v": version, "sender": "speaker", "seq": 0, "body": body})

    malformed = [b"", b"\xc1", wire()[:-3], wire(sent_s=math.nan), wire(sent_s=math.inf), wire(sent_s="1")]
    malformed += [wire(type="nonsense"), wire(node="another topic's"), b"\x91" * 50_000]
    for payload in [*malformed, wire(version=2), wire(padding="x" * codec.MAX_BYTES), wire(added_later=1)]:
        speaker._send(topic_of("yard", good), payload)
    await until(lambda: listener.heard)
    assert listener.heard == [good]
    assert [listener.counts[name] for name in ("malformed", "unknown_version", "oversized")] == [len(malformed), 1, 1]


async def test_a_gap_in_the_sequence_is_counted(join):
    bus = await join("bus", Subscription(Shaken))
    for seq in (1, 2, 7):
        bus._send(topic_of("yard", Shaken("a")), codec.encode("a", seq, Shaken("a")))
    await until(lambda: len(bus.heard) == 3)
    assert bus.counts["missed"] == 4


async def test_what_was_published_before_closing_still_arrives(join):
    listener, speaker = await join("listener", Subscription(Shaken)), await join("speaker")
    speaker.publish(Shaken("last"))
    await speaker.close()
    await until(lambda: listener.heard)
    assert listener.heard == [Shaken("last")]


@pytest.mark.parametrize("broker", ["zeromq", "mqtt"], indirect=True)
async def test_nodes_carry_on_after_the_broker_restarts(broker, join):
    listener, speaker = await join("listener", Subscription(Shaken)), await join("speaker")
    broker.stop()
    speaker.publish(Shaken("into the void"))
    broker.start()
    await until(lambda: speaker.publish(Shaken("back")) or Shaken("back") in listener.heard)
    assert listener.heard[-1] == Shaken("back")


@pytest.mark.parametrize("broker", ["zeromq", "mqtt"], indirect=True)
async def test_a_node_may_start_before_its_broker(broker, join):
    broker.stop()
    joining = asyncio.create_task(join("early", Subscription(Shaken)))
    await asyncio.sleep(0.1)
    was_waiting = not joining.done()
    broker.start()
    bus = await joining
    bus.publish(Shaken("early"))
    await until(lambda: bus.heard)
    assert was_waiting


@pytest.mark.parametrize("broker", ["mqtt"], indirect=True)
async def test_the_broker_reports_a_node_that_went_silent(join):
    farewell = Health("victim", "anchor", "offline")
    listener = await join("listener", Subscription(Health))
    victim = await join("victim", farewell=farewell)
    victim._client.connection().shutdown(socket.SHUT_RDWR)
    await until(lambda: listener.heard)
    assert listener.heard[0] == farewell


@pytest.mark.parametrize("broker", ["mqtt"], indirect=True)
async def test_what_a_frozen_broker_cannot_take_is_bounded_and_the_newest_arrives(broker, join):
    listener, speaker = await join("listener", Subscription(Shaken)), await join("speaker")
    broker._process.send_signal(signal.SIGSTOP)
    for _ in range(4 * QUEUE_LENGTH):
        speaker.publish(Health("speaker", "anchor", "up", warnings=("x" * 500,) * 10))
    speaker.publish(Shaken("newest"))
    broker._process.send_signal(signal.SIGCONT)
    await until(lambda: listener.heard)
    assert speaker.counts["overflowed"] > QUEUE_LENGTH


@on_virtual_time
async def test_a_full_queue_drops_the_oldest_and_counts_them():
    bus, heard = make_bus(MemoryHub(), "yard", "a"), []
    await bus.open([Subscription(SyncRequest)], lambda envelope: heard.append(envelope.body.sent_s))
    for number in range(QUEUE_LENGTH + 500):
        bus.publish(SyncRequest("a", float(number)))
    await asyncio.sleep(1)
    assert heard == list(range(500, QUEUE_LENGTH + 500))
    assert bus.counts["overflowed"] == 500


@on_virtual_time
async def test_emulated_loss_and_delay_follow_the_seed():
    async def arrivals(seed):
        loop, heard = asyncio.get_running_loop(), []
        bus, began_s = make_bus(MemoryHub(), "yard", "a", Impairment(0.2, 0.1, 0.05, seed)), loop.time()
        await bus.open([Subscription(SyncRequest)], lambda got: heard.append((got.seq, loop.time() - began_s)))
        for _ in range(1000):
            bus.publish(SyncRequest("a", 0.0))
        await asyncio.sleep(1)
        assert 750 < len(heard) == 1000 - bus.counts["lost"] < 850
        assert all(0.1 <= delay_s <= 0.15 for _, delay_s in heard)
        return [seq for seq, _ in heard]

    assert await arrivals(1) == await arrivals(1) != await arrivals(2)
