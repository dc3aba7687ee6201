import asyncio

from dopplernet.broker.actor import Runtime
from dopplernet.broker.messages import ReadingMessage
from dopplernet.broker.time.clock import Clock
from dopplernet.broker.transport.memory import MemoryBus, MemoryHub
from dopplernet.nodes.support.rounds import RoundCollector
from tests.support import on_virtual_time


class Bench:
    """At 10.2 s, just as the window around 10 s ends."""

    def __init__(self):
        self.runtime = Runtime(MemoryBus(MemoryHub(), "yard", "e"), Clock(offset_s=10.2), is_reference=True)
        self.closed = []
        self._rounds = RoundCollector(
            self.runtime, 0.05, lambda got: self.closed.append((got[0].time_s, [r.value for r in got]))
        )

    def add(self, node, value, time_s=10.0):
        self._rounds.add(ReadingMessage(node, "cart", "beat_hz", value, time_s, 0.4, round_size=3))


@on_virtual_time
async def test_a_full_round_closes_at_once_and_a_repeat_does_not_fill_it():
    bench = Bench()
    for node, value in [("a", 1.0), ("a", 9.0), ("b", None)]:
        bench.add(node, value)
    assert bench.closed == []
    bench.add("c", 3.0)
    await asyncio.sleep(0)
    assert bench.closed == [(10.0, [1.0, None, 3.0])]
    assert bench.runtime.counts["repeated_readings"] == 1


@on_virtual_time
async def test_one_nodes_readings_of_two_transmitters_are_no_repeats():
    closed = []
    rounds = RoundCollector(Bench().runtime, 0.05, closed.append)
    readings = [ReadingMessage("a", "cart", "bistatic_mps", 1.0, 10.0, 0.4, 2, reference=other) for other in "ab"]
    for reading in readings:
        rounds.add(reading)
    assert closed == [readings]


@on_virtual_time
async def test_a_short_round_closes_at_its_deadline_and_the_straggler_is_left_out():
    bench = Bench()
    bench.add("a", 1.0)
    await asyncio.sleep(0.049)
    assert bench.closed == []
    await asyncio.sleep(0.002)
    bench.add("b", 2.0)
    await asyncio.sleep(1)
    assert bench.closed == [(10.0, [1.0])]
    assert bench.runtime.counts["late_readings"] == 1


@on_virtual_time
async def test_rounds_close_in_order_and_neither_the_past_nor_the_future_gets_in():
    bench = Bench()
    bench.add("a", 7.0, time_s=1.0)
    bench.add("a", 8.0, time_s=99.0)
    bench.add("a", 0.5, time_s=9.5)
    for node in "abc":
        bench.add(node, 1.0)
    await asyncio.sleep(100)
    assert bench.closed == [(9.5, [0.5]), (10.0, [1.0, 1.0, 1.0])]
