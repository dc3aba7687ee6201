"""Emulated devices. Each tells the world, in true time, what its node does with it."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable
from typing import Generic, TypeVar

from dopplernet.broker.actor import Runtime
from dopplernet.broker.messages import Bumped, Drive, Echoes, Heard, Keyed, Listen, Ping, Sampling, Shaken
from dopplernet.estimator.signal.bursts import Burst
from dopplernet.estimator.signal.tones import Tone
from dopplernet.hardware.emulated.rover import HALF_TRACK_M, TOP_SPEED_MPS

T = TypeVar("T")
# Converts a time on the node's clock to true time, which is the world's.
TrueTime = Callable[[float], float]

# If no answer comes within this time, the world is taken to be down, and the receiver hears silence.
PATIENCE_S = 0.5
BUMP_LASTS_S = 0.2


class EmulatedTransmitter:
    def __init__(self, runtime: Runtime, true_s: TrueTime, power_dbm: float) -> None:
        self._true_s = true_s
        self._power_dbm = power_dbm
        self._runtime = runtime

    async def transmit(self, frequency_hz: float, start_s: float, end_s: float) -> None:
        loop = asyncio.get_running_loop()
        clock = self._runtime.clock
        # The timers are set now, so the carrier keeps its place even if the node's clock steps meanwhile.
        ahead_s = self._true_s(start_s) - clock.loop_time_s(start_s)
        true_end_s = self._true_s(end_s)
        await clock.sleep_until(start_s)
        keyed_s = loop.time() + ahead_s  # a node that wakes late keys late
        if keyed_s >= true_end_s:
            return
        self._tell(frequency_hz, keyed_s, true_end_s)
        try:
            await asyncio.sleep(true_end_s - keyed_s)
        except asyncio.CancelledError:
            self._tell(frequency_hz, keyed_s, loop.time() + ahead_s)
            raise

    def _tell(self, frequency_hz: float, start_s: float, end_s: float) -> None:
        self._runtime.publish(Keyed(self._runtime.node, frequency_hz, start_s, end_s, self._power_dbm))


class _Answers(Generic[T]):
    """Matches the world's answers to a device's requests, by the true time that both carry."""

    def __init__(self) -> None:
        self._open: dict[float, asyncio.Future[T]] = {}

    async def wait(self, time_s: float, within_s: float) -> T | None:
        answer: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._open[time_s] = answer
        try:
            async with asyncio.timeout(within_s + PATIENCE_S):
                return await answer
        except TimeoutError:
            return None
        finally:
            self._open.pop(time_s, None)

    def give(self, time_s: float, value: T) -> None:
        if (answer := self._open.get(time_s)) is not None and not answer.done():
            answer.set_result(value)


class _Listener:
    """The base of emulated receivers and radars.

    Like an SDR, a listener samples without pause, so its windows are exact on the node's clock.
    """

    def __init__(self, runtime: Runtime, true_s: TrueTime) -> None:
        self._runtime = runtime
        self._true_s = true_s
        self._answers = _Answers[Heard]()
        runtime.subscribe(Heard, lambda heard: self._answers.give(heard.start_s, heard), key=runtime.node)

    async def _listen(self, sampling: Sampling, frequency_hz: float, start_s: float, end_s: float) -> Heard:
        clock, node = self._runtime.clock, self._runtime.node
        listen = Listen(node, frequency_hz, self._true_s(start_s), self._true_s(end_s), sampling)
        self._runtime.publish(listen)
        return await self._answers.wait(listen.start_s, end_s - clock.now_s()) or Heard(node, start_s, None, False)


class EmulatedIqReceiver(_Listener):
    async def tones(self, frequency_hz: float, start_s: float, end_s: float) -> list[Tone]:
        return [Tone(*tone) for tone in (await self._listen("iq", frequency_hz, start_s, end_s)).tones]

    async def bursts(self, frequency_hz: float, start_s: float, end_s: float) -> list[Burst]:
        return [Burst(*burst) for burst in (await self._listen("iq-search", frequency_hz, start_s, end_s)).bursts or ()]


class EmulatedRssiReceiver(_Listener):
    async def beat(self, frequency_hz: float, start_s: float, end_s: float, *, in_band: bool) -> float | None:
        return (await self._listen("rssi" if in_band else "rssi-sweep", frequency_hz, start_s, end_s)).value


class EmulatedSpeedSensor(_Listener):
    async def measure(self, start_s: float, end_s: float) -> float | None:
        return (await self._listen("radar", 0.0, start_s, end_s)).value

    async def speeds(self, start_s: float, end_s: float) -> tuple[float, ...]:
        return (await self._listen("radar-list", 0.0, start_s, end_s)).speeds_mps or ()


class EmulatedRanger:
    def __init__(self, runtime: Runtime, true_s: TrueTime) -> None:
        self._runtime = runtime
        self._true_s = true_s
        self._answers = _Answers[dict[str, float]]()
        runtime.subscribe(Echoes, lambda echoes: self._answers.give(echoes.time_s, echoes.ranges_m), key=runtime.node)

    async def measure(self) -> dict[str, float]:
        ping = Ping(self._runtime.node, self._true_s(self._runtime.clock.now_s()))
        self._runtime.publish(ping)
        return await self._answers.wait(ping.time_s, 0.0) or {}


class EmulatedMotionSensor:
    def __init__(self, runtime: Runtime) -> None:
        self._shaken = asyncio.Event()
        runtime.subscribe(Shaken, lambda _: self._shaken.set(), key=runtime.node)

    async def wait_for_motion(self) -> None:
        await self._shaken.wait()
        self._shaken.clear()


class EmulatedBase:
    half_track_m = HALF_TRACK_M
    top_speed_mps = TOP_SPEED_MPS
    trouble = ""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._bumped_s = -math.inf
        self._was_moving = False
        runtime.subscribe(Bumped, self._hear_bumped, key=runtime.node)

    def drive(self, left_mps: float, right_mps: float) -> None:
        is_moving = bool(left_mps or right_mps)
        if is_moving or self._was_moving:
            self._runtime.publish(Drive(self._runtime.node, left_mps, right_mps))
        self._was_moving = is_moving

    def is_bumped(self) -> bool:
        return self._runtime.clock.now_s() - self._bumped_s < BUMP_LASTS_S

    def _hear_bumped(self, _: Bumped) -> None:
        self._bumped_s = self._runtime.clock.now_s()
