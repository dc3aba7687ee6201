"""The base class for drivers that read samples with no timestamps, from a program's output or from a socket."""

from __future__ import annotations

import asyncio
import contextlib
import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar, Generic, TypeVar

from msgspec import Meta

from dopplernet.hardware.drivers.driver import Context, DeviceError, Driver, Settings
from dopplernet.hardware.drivers.support.sample_buffer import Rate
from dopplernet.hardware.drivers.support.sample_buffer import SampleBuffer as SampleBuffer

SILENCE_S = 3.0
PATIENCE_S = 0.5
CLOSING_S = 1.0
READ_BYTES = 1 << 18
MAX_CLIPPED_FRACTION = 0.01
MEASURING_S = 1.0
REMEMBER_S = 10.0
# No crystal is off by WRONG_RATE. If the measured rate is off by more than that, and by SIGMAS, the device is running
# at a different rate.
WRONG_RATE = 0.005
SIGMAS = 5.0
MANY_LOSSES = 3


class StreamSettings(Settings, frozen=True, kw_only=True):
    ppm: Annotated[float, Meta(ge=-1000, le=1000)] = 0.0
    idle_s: Annotated[float, Meta(gt=0, le=1e9)] = 60.0


class _IdleError(Exception):
    """Nobody has wanted samples for a while."""


S = TypeVar("S", bound=StreamSettings)


class StreamDriver(Driver[S], Generic[S]):
    # The rates that the device may substitute for the one asked for. If there are none, any other rate is a fault.
    other_rates_hz: ClassVar[tuple[int, ...]] = ()

    def __init__(self, settings: S, context: Context) -> None:
        super().__init__(settings, context)
        self.buffer = SampleBuffer(1.0, 1)
        self.asked_rate_hz = 1.0
        self._wrong_rate_hz: float | None = None
        self._losses_s: list[float] = []
        self._overcounted = 0
        self._wanted_s = -math.inf
        self._wanted = asyncio.Event()

    @abstractmethod
    async def stream(self) -> None:
        """Open the device, and read it with `read_stream` or `read_program`."""

    async def serve(self) -> None:
        """Stream from the device. While no windows are requested, it is closed, which powers it down."""
        self.stay_awake(asyncio.get_running_loop().time())
        while True:
            with contextlib.suppress(_IdleError):
                await self.stream()
            self.working.clear()
            await self._wanted.wait()

    def stay_awake(self, until_s: float) -> None:
        """Count the device as needed until `until_s`, on the event loop's clock."""
        self._wanted_s = max(self._wanted_s, until_s)
        self._wanted.set()

    async def window(self, start_s: float, end_s: float) -> bytes | None:
        """Return the raw samples between two times on the node's clock, at `buffer.rate_hz`, or None if missed."""
        clock = self.context.clock
        self.stay_awake(clock.loop_time_s(end_s))
        await clock.sleep_until(end_s)
        start_s, end_s = clock.loop_time_s(start_s), clock.loop_time_s(end_s)
        if not self.working.is_set() or self._wrong_rate_hz:
            return None
        due_s = end_s + self.settings.latency_s()
        data = await self.buffer.wait_for(start_s, end_s, due_s, due_s + PATIENCE_S)
        self.context.counts["missed_windows"] += data is None
        return data

    def doubts(self) -> Sequence[str]:
        if self._wrong_rate_hz:
            return [
                f"it gives {self._wrong_rate_hz:.0f} samples a second and not {self.asked_rate_hz:.0f}; "
                "check that the link and this machine keep up, and lower rate_hz"
            ]
        if abs(self.buffer.rate_hz / self.asked_rate_hz - 1) > WRONG_RATE:
            return [
                f"it gives {self.buffer.rate_hz:.0f} samples a second and not {self.asked_rate_hz:.0f}, "
                "which is allowed for; set rate_hz to that"
            ]
        if len(self._losses_s) == MANY_LOSSES and self.context.clock.now_s() - self._losses_s[0] < REMEMBER_S:
            return ["it keeps losing samples; check the USB power, and that this machine keeps up"]
        return ()

    async def read_stream(self, reader: asyncio.StreamReader, buffer: SampleBuffer, found: str) -> None:
        """Read into the buffer until the stream ends. It never pauses, as unread samples would queue and go stale."""
        self.buffer = buffer
        self.asked_rate_hz = buffer.rate_hz
        self._wrong_rate_hz = None
        buffer.adopt_rate(buffer.rate_hz * (1 + 1e-6 * self.settings.ppm))
        loop = asyncio.get_running_loop()
        is_rate_known = not self.other_rates_hz
        measured_s = loop.time()
        while loop.time() - self._wanted_s < self.settings.idle_s:
            try:
                async with asyncio.timeout(SILENCE_S):
                    data = await reader.read(READ_BYTES)
            except TimeoutError:
                raise DeviceError("it has stopped giving samples; unplug it, and check the USB power") from None
            if not data:
                return
            losses = buffer.losses
            now_s = loop.time()
            buffer.add(data, now_s)
            if is_rate_known:
                self._count_losses(buffer.losses - losses)
            if now_s - measured_s > MEASURING_S and (rate := buffer.measured_rate()):
                measured_s = now_s
                is_rate_known |= self._judge(rate)
            if is_rate_known and not self.working.is_set():
                self.ready(found)
        self._wanted.clear()
        raise _IdleError

    def _count_losses(self, more: int) -> None:
        """Count new losses. `more` is negative if samples that seemed lost have arrived after all.

        A counter must never fall, so such a correction is subtracted from the next losses instead.
        """
        if more < 0:
            del self._losses_s[more:]
            self._overcounted -= more
        elif more:
            self._losses_s = [*self._losses_s, self.context.clock.now_s()][-MANY_LOSSES:]
            self.context.counts["lost_blocks"] += not self._overcounted
            self._overcounted = max(0, self._overcounted - 1)

    def _judge(self, rate: Rate) -> bool:
        """Act on a measured rate, and return whether it is precise enough to tell the device's rates apart."""

        def fits(rate_hz: float) -> bool:
            return abs(rate.hz - rate_hz) < max(WRONG_RATE * rate_hz, SIGMAS * rate.sigma_hz)

        # A machine that falls behind makes a stream seem slow too, but not steadily so.
        if SIGMAS * rate.sigma_hz > WRONG_RATE * rate.hz:
            rivals_hz = (one for one in self.other_rates_hz if abs(one / self.buffer.rate_hz - 1) > WRONG_RATE)
            return fits(self.buffer.rate_hz) and not any(map(fits, rivals_hz))
        if not self.other_rates_hz:
            self._wrong_rate_hz = None if fits(self.buffer.rate_hz) else rate.hz
        elif not fits(self.buffer.rate_hz):
            trimmed_hz = (one * (1 + 1e-6 * self.settings.ppm) for one in self.other_rates_hz)
            self.buffer.adopt_rate(next(filter(fits, trimmed_hz), rate.hz))
        return True

    async def read_program(
        self, words: Sequence[str], buffer: SampleBuffer, package: str, remedies: Mapping[str, str]
    ) -> None:
        """Run a program and read its output. If it ends, raise DeviceError with advice.

        `remedies` maps a phrase that may appear in the program's error output to the advice for it.
        """
        pipe = asyncio.subprocess.PIPE
        try:
            process = await asyncio.create_subprocess_exec(
                *words, stdin=asyncio.subprocess.DEVNULL, stdout=pipe, stderr=pipe
            )
        except OSError as error:
            raise DeviceError(f"cannot run {words[0]} ({error.strerror}); apt-get install {package}") from error
        assert process.stdout is not None and process.stderr is not None  # noqa: PT018
        complaints = asyncio.create_task(_stderr_tail(process.stderr))
        try:
            await self.read_stream(process.stdout, buffer, f"{buffer.rate_hz:.0f} samples a second from {words[0]}")
        finally:
            # On SIGTERM the program closes the device. SIGKILL would leave a dongle's tuner powered.
            try:
                with contextlib.suppress(ProcessLookupError, TimeoutError):
                    process.terminate()
                    async with asyncio.timeout(CLOSING_S):
                        await process.stdout.read()  # its exit is not seen while its pipe is full
                        await process.wait()
            finally:
                with contextlib.suppress(ProcessLookupError):
                    process.kill()
            await process.stdout.read()
            await process.wait()
            said = await complaints
        line, remedy = next(
            ((line, remedy) for key, remedy in remedies.items() for line in said if key in line),
            (said[-1] if said else "no reason given", "check that the device is plugged in"),
        )
        raise DeviceError(f"{words[0]} ended ({line[:200]}); {remedy}")


async def _stderr_tail(reader: asyncio.StreamReader) -> list[str]:
    said = b""
    while data := await reader.read(4096):
        said = (said + data)[-4096:]
    return [line.strip() for line in said.decode(errors="replace").splitlines() if line.strip()]
