"""Reads and writes a serial port on the event loop, and splits its bytes into lines."""

from __future__ import annotations

import asyncio
import contextlib
import errno
import os
import re
import termios
from collections.abc import AsyncIterator, Callable, Iterable
from pathlib import Path
from typing import TypeVar

import serial

from dopplernet.hardware.drivers.driver import DeviceError
from dopplernet.hardware.drivers.support.diagnosis import is_mini_uart, opening
from dopplernet.hardware.drivers.support.stop import hold_rts
from dopplernet.hardware.drivers.support.worker import Worker

T = TypeVar("T")
LONGEST_LINE = 1024


class SerialPort:
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor

    def write(self, data: bytes) -> None:
        """Write a command without blocking. Commands are short, so a port that cannot take one at once is stuck."""
        with contextlib.suppress(BlockingIOError):
            if os.write(self._descriptor, data) == len(data):
                return
        raise DeviceError("it takes no more commands; cycle its power")

    async def read(self, within_s: float) -> bytes:
        """Return the bytes that have arrived, or b"" if none arrive within the time."""
        loop, readable = asyncio.get_running_loop(), asyncio.Event()
        loop.add_reader(self._descriptor, readable.set)
        timer = loop.call_later(within_s, readable.set)
        try:
            await readable.wait()
        finally:
            timer.cancel()
            loop.remove_reader(self._descriptor)
        with contextlib.suppress(BlockingIOError):
            if data := os.read(self._descriptor, 4096):
                return data
            raise OSError(errno.EIO, "it was unplugged")
        return b""

    async def frames(self, parse: Callable[[bytes], Iterable[T]], within_s: float) -> AsyncIterator[T]:
        """Pass the incoming bytes to `parse` and yield its results, until the time is up."""
        now_s = asyncio.get_running_loop().time
        until_s = now_s() + within_s
        while (left_s := until_s - now_s()) > 0:
            for frame in parse(await self.read(left_s)):
                yield frame


@contextlib.asynccontextmanager
async def open_serial(
    path: str, baud: int, *, even_parity: bool = False, holds_rts: bool = False
) -> AsyncIterator[SerialPort]:
    async with Worker() as worker:
        yield SerialPort(await worker.call(_open, path, baud, even_parity, holds_rts, worker.closing))


def _open(path: str, baud: int, even_parity: bool, holds_rts: bool, closing: contextlib.ExitStack) -> int:
    if even_parity and is_mini_uart(path):
        raise DeviceError(
            f"{path} is the mini UART, which has no parity; set dtoverlay=disable-bt, or use a USB adapter"
        )
    # A pseudo-terminal refuses to set parity.
    has_parity = even_parity and not Path(path).resolve().is_relative_to("/dev/pts")
    with opening(path, "plug it in, and name it by its link in /dev/serial/by-id/"):
        try:
            # With inter_byte_timeout set, an empty read can only mean that the device is gone.
            port = serial.Serial(path, baud, parity="E" if has_parity else "N", exclusive=True, inter_byte_timeout=0)
        except termios.error as error:
            raise OSError(*error.args) from error
        descriptor = closing.enter_context(port).fileno()
        if holds_rts:
            hold_rts(descriptor)
    return descriptor


class Lines:
    """Splits bytes into complete lines, dropping NUL bytes and keeping only the end of an overlong line."""

    def __init__(self) -> None:
        self.partial = b""

    def feed(self, data: bytes) -> list[str]:
        *lines, rest = re.split(rb"[\r\n]", self.partial + data.replace(b"\0", b""))
        self.partial = rest[-LONGEST_LINE:]
        return [line[-LONGEST_LINE:].decode("ascii", "replace") for line in lines if line]
