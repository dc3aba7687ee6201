import asyncio

import pytest

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Health, Shaken
from dopplernet.broker.time.clock import Clock
from dopplernet.broker.transport.memory import MemoryBus, MemoryHub
from tests.support import Bystander, on_virtual_time


class Fragile(Actor):
    role = "fragile"
    started = stopped = False

    def start(self):
        self.started = True

    def stop(self):
        self.stopped = True

    def fail(self, *_):
        raise ZeroDivisionError

    async def fail_later(self):
        self.fail()


@pytest.mark.parametrize("where", ["handler", "timer", "task"])
@on_virtual_time
async def test_a_failure_anywhere_stops_the_actor_and_is_raised(where):
    hub = MemoryHub()
    runtime = Runtime(MemoryBus(hub, "yard", "a"), Clock(), is_reference=True)
    actor, bystander = Fragile(runtime), await Bystander(hub, "yard").listen()
    runtime.subscribe(Shaken, actor.fail)
    await runtime.connect(actor)
    running = asyncio.create_task(runtime.run())
    await asyncio.sleep(0.1)
    {
        "handler": lambda: bystander.publish(Shaken("a")),
        "timer": lambda: runtime.call_at(0.5, actor.fail),
        "task": lambda: runtime.spawn(actor.fail_later()),
    }[where]()
    with pytest.raises(ZeroDivisionError):
        await running
    await asyncio.sleep(5)
    assert actor.stopped
    assert [health.state for health in bystander.all(Health)] == ["up", "offline"]


@on_virtual_time
async def test_an_actor_does_not_start_without_site_time():
    hub = MemoryHub()
    runtime = Runtime(MemoryBus(hub, "yard", "a"), Clock(offset_s=3))
    actor, bystander = Fragile(runtime), await Bystander(hub, "yard").listen()
    await runtime.connect(actor)
    running = asyncio.create_task(runtime.run())
    await asyncio.wait([running], timeout=5)
    assert not actor.started
    assert {health.state for health in bystander.all(Health)} == {"syncing"}
