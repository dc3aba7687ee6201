"""Emulated devices. Each tells the world, in true time, what its node does with it."""

from __future__ import annotations

import asyncio

from dopplernet.broker.actor import Runtime
from dopplernet.broker.messages import Heard, Keyed, Listen, Shaken

# After this the world is taken to be down, which a receiver experiences as silence.
PATIENCE_S = 0.5


class EmulatedTransmitter:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime

    async def transmit(self, frequency_hz: float, start_s: float, end_s: float) -> None:
        clock = self._runtime.clock
        await clock.sleep_until(start_s)
        keyed_s = clock.now_s()  # a node that wakes late keys late
        if keyed_s >= end_s:
            return
        self._tell(frequency_hz, keyed_s, end_s)
        try:
            await clock.sleep_until(end_s)
        except asyncio.CancelledError:
            self._tell(frequency_hz, keyed_s, clock.now_s())
            raise

    def _tell(self, frequency_hz: float, start_s: float, end_s: float) -> None:
        true_s = self._runtime.clock.elapsed_s
        self._runtime.publish(Keyed(self._runtime.node, frequency_hz, true_s(start_s), true_s(end_s)))


class EmulatedBeatReceiver:
    """Samples without pause, as an SDR does, so its window is exact on its own clock."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._open: dict[float, asyncio.Future[float | None]] = {}
        runtime.subscribe(Heard, self._hear, key=runtime.node)

    async def measure(self, frequency_hz: float, start_s: float, end_s: float) -> float | None:
        clock, loop = self._runtime.clock, asyncio.get_running_loop()
        listen = Listen(self._runtime.node, frequency_hz, clock.elapsed_s(start_s), clock.elapsed_s(end_s))
        answer: asyncio.Future[float | None] = loop.create_future()
        self._open[listen.start_s] = answer
        self._runtime.publish(listen)
        try:
            async with asyncio.timeout_at(clock.loop_time_s(end_s) + PATIENCE_S):
                return await answer
        except TimeoutError:
            return None
        finally:
            self._open.pop(listen.start_s, None)

    def _hear(self, heard: Heard) -> None:
        answer = self._open.get(heard.start_s)
        if answer is not None and not answer.done():
            answer.set_result(heard.value)


class EmulatedSpeedSensor:
    def __init__(self, runtime: Runtime) -> None:
        self._receiver = EmulatedBeatReceiver(runtime)  # the world knows which of the two a node is

    async def measure(self, start_s: float, end_s: float) -> float | None:
        return await self._receiver.measure(0.0, start_s, end_s)


class EmulatedMotionSensor:
    def __init__(self, runtime: Runtime) -> None:
        self._shaken = asyncio.Event()
        runtime.subscribe(Shaken, lambda _: self._shaken.set(), key=runtime.node)

    async def wait_for_motion(self) -> None:
        await self._shaken.wait()
        self._shaken.clear()
