"""The MQTT bus and its client, against Mosquitto."""

import asyncio
import gc
import signal
import socket

import aiomqtt
import pytest

from dopplernet.broker import codec
from dopplernet.broker.messages import Shaken
from dopplernet.broker.topics import Subscription, topic_of
from dopplernet.broker.transport.address import MqttAddress
from dopplernet.broker.transport.bus import QUEUE_LENGTH, BusError
from dopplernet.broker.transport.mqtt import MqttBus, check_reachable
from dopplernet.broker.transport.mqtt_client import Login
from dopplernet.broker.transport.mqtt_session import Session
from dopplernet.deploy.local.child import run_punctually
from tests.support import until


async def joined(mosquitto, heard):
    bus = MqttBus(mosquitto.address, "yard", "a")
    await bus.open([Subscription(Shaken)], lambda envelope: heard.append(envelope.body))
    return bus


async def test_a_retained_message_is_ignored(mosquitto):
    async with aiomqtt.Client(*mosquitto.address) as client:
        await client.publish(topic_of("yard", Shaken("old")), codec.encode("b", 1, Shaken("old")), qos=1, retain=True)
    bus = await joined(mosquitto, heard := [])
    bus.publish(Shaken("new"))
    await until(lambda: heard)
    assert bus._client.connection().getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
    await bus.close()
    assert heard == [Shaken("new")]


async def test_a_burst_that_the_socket_takes_is_not_dropped(mosquitto):
    bus = await joined(mosquitto, [])
    for _ in range(QUEUE_LENGTH + 100):
        bus.publish(Shaken("a"))
    assert bus.counts["overflowed"] == 0
    await bus.close()


def test_a_busy_node_loses_its_broker_with_two_warnings_and_no_traceback(mosquitto, caplog):
    async def main():
        bus = await joined(mosquitto, heard := [])
        mosquitto.stop()
        while not bus.counts["reconnects"]:
            bus.publish(Shaken("lost"))
            await asyncio.sleep(0)
        await until(lambda: len(caplog.records) > 1)
        mosquitto.start()
        await until(lambda: bus.publish(Shaken("back")) or Shaken("back") in heard)
        await bus.close()
        assert bus.counts["reconnects"] == 1

    run_punctually(main())
    gc.collect()
    assert [words.partition(" the broker")[0] for words in caplog.messages] == ["a lost", "a cannot reach"]


async def test_a_session_that_is_cancelled_as_it_connects_leaves_nothing_behind(mosquitto, caplog):
    async def use(client):
        await client.subscribe(["#"])
        await anext(client.messages())

    for turns in range(40):
        task = asyncio.create_task(Session("test", Login(mosquitto.address)).serve(use))
        for _ in range(turns):
            await asyncio.sleep(0.0001)
        task.cancel()
        await until(task.done)
        assert task.cancelled()
    await until(lambda: len(asyncio.all_tasks()) == 1)
    gc.collect()
    assert caplog.messages == []


async def test_a_node_closes_its_socket_though_its_broker_is_frozen(mosquitto):
    bus = await joined(mosquitto, [])
    connection = bus._client.connection()
    mosquitto._process.send_signal(signal.SIGSTOP)
    try:
        while not bus.counts["overflowed"]:
            bus._send("filler", bytes(10_000))
        await bus.close()
    finally:
        mosquitto._process.send_signal(signal.SIGCONT)
    assert connection.fileno() == -1


async def test_a_server_that_hangs_up_and_a_port_that_is_none_are_named():
    async with await asyncio.start_server(lambda _, writer: writer.close(), "127.0.0.1", 0) as server:
        with pytest.raises(BusError, match="it closed the connection"):
            await check_reachable(MqttAddress(*server.sockets[0].getsockname()))
    with pytest.raises(BusError, match="Invalid port"):
        await check_reachable(MqttAddress("127.0.0.1", 0))
