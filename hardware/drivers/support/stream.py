"""Streams of samples that carry no time stamps, from a program's output or from a socket."""

from __future__ import annotations

import asyncio
import contextlib
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Generic, TypeVar

from dopplernet.hardware.drivers.driver import Context, DeviceError, Driver, Settings

KEPT_S = 7.0  # longer than any window
# The device's clock drifts, and a lost block shifts all that follows, so old arrivals are forgotten.
ARRIVALS_KEPT_S = 3.0
SILENCE_S, PATIENCE_S = 3.0, 0.5
READ_BYTES = 1 << 18
MAX_CLIPPED_FRACTION = 0.01


class SampleBuffer:
    """No sample arrives before it was taken. So the earliest arrival, against the count, dates them all."""

    def __init__(self, bytes_per_s: float, frame_bytes: int) -> None:
        self._bytes_per_s = bytes_per_s
        self._frame_bytes = frame_bytes
        self._kept = bytearray()
        self._dropped_bytes = 0
        self._origins: deque[tuple[float, float]] = deque()  # (arrival, latest time of the first sample), rising
        self._grown = asyncio.Event()

    @property
    def span_s(self) -> float:
        return (self._dropped_bytes + len(self._kept)) / self._bytes_per_s

    def add(self, data: bytes, now_s: float) -> None:
        self._kept += data
        if (excess := len(self._kept) - round(KEPT_S * self._bytes_per_s)) > 0:
            del self._kept[:excess]
            self._dropped_bytes += excess
        origin_s = now_s - self.span_s
        while self._origins and self._origins[-1][1] >= origin_s:
            self._origins.pop()
        self._origins.append((now_s, origin_s))
        while self._origins[0][0] < now_s - ARRIVALS_KEPT_S:
            self._origins.popleft()
        self._grown.set()

    def take(self, start_s: float, end_s: float) -> bytes | None:
        """The window's samples, if they are all here."""
        if not self._origins:
            return None
        frames_per_s = self._bytes_per_s / self._frame_bytes
        first = round((start_s - self._origins[0][1]) * frames_per_s) * self._frame_bytes - self._dropped_bytes
        last = first + round((end_s - start_s) * frames_per_s) * self._frame_bytes
        return bytes(self._kept[first:last]) if first >= 0 and last <= len(self._kept) else None

    async def wait_for(self, start_s: float, end_s: float, until_s: float) -> bytes | None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(until_s):
                while (data := self.take(start_s, end_s)) is None:
                    self._grown.clear()
                    await self._grown.wait()
                return data
        return None


S = TypeVar("S", bound=Settings)


class StreamDriver(Driver[S], Generic[S]):
    def __init__(self, settings: S, context: Context) -> None:
        super().__init__(settings, context)
        self._buffer = SampleBuffer(1.0, 1)

    async def window(self, start_s: float, end_s: float) -> bytes | None:
        """On the node's clock."""
        clock = self.context.clock
        await clock.sleep_until(end_s)
        start_s, end_s = clock.loop_time_s(start_s), clock.loop_time_s(end_s)
        if not self.working.is_set():
            return None
        data = await self._buffer.wait_for(start_s, end_s, end_s + self.settings.latency_s() + PATIENCE_S)
        self.context.counts["missed_windows"] += data is None
        return data

    def newest(self, span_s: float) -> bytes:
        end_s = asyncio.get_running_loop().time() - 2 * self.settings.latency_s()
        return self._buffer.take(end_s - span_s, end_s) or b""

    async def read_stream(
        self, reader: asyncio.StreamReader, rate_hz: float, frame_bytes: int, found: str, stale_s: float = 0.0
    ) -> None:
        """Read without pause until the stream ends: the far side would queue what we left, and it would grow stale."""
        self._buffer = SampleBuffer(rate_hz * frame_bytes, frame_bytes)
        loop = asyncio.get_running_loop()
        while True:
            try:
                async with asyncio.timeout(SILENCE_S):
                    data = await reader.read(READ_BYTES)
            except TimeoutError:
                raise DeviceError("it has stopped giving samples; unplug it, and check the USB power") from None
            if not data:
                return
            self._buffer.add(data, loop.time())
            if not self.working.is_set() and self._buffer.span_s > stale_s:
                self.ready(found)

    async def read_program(
        self, words: Sequence[str], rate_hz: float, frame_bytes: int, package: str, remedies: Mapping[str, str]
    ) -> None:
        """`remedies` says what to do when the program's last words hold one of its keys."""
        pipe = asyncio.subprocess.PIPE
        try:
            process = await asyncio.create_subprocess_exec(
                *words, stdin=asyncio.subprocess.DEVNULL, stdout=pipe, stderr=pipe
            )
        except OSError as error:
            raise DeviceError(f"cannot run {words[0]} ({error.strerror}); apt-get install {package}") from error
        assert process.stdout is not None and process.stderr is not None  # noqa: PT018
        complaints = asyncio.create_task(_last_words(process.stderr))
        try:
            await self.read_stream(
                process.stdout, rate_hz, frame_bytes, f"{rate_hz:g} samples a second from {words[0]}"
            )
        finally:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await process.stdout.read()  # it is not seen to end while its pipe is full
            await process.wait()
            said = await complaints
        line, remedy = next(
            ((line, remedy) for key, remedy in remedies.items() for line in said if key in line),
            (said[-1] if said else "no reason given", "check that the device is plugged in"),
        )
        raise DeviceError(f"{words[0]} ended ({line[:200]}); {remedy}")


async def _last_words(reader: asyncio.StreamReader) -> list[str]:
    said = b""
    while data := await reader.read(4096):
        said = (said + data)[-4096:]
    return [line.strip() for line in said.decode(errors="replace").splitlines() if line.strip()]
