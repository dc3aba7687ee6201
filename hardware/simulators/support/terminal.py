"""Simulates a serial device on a pseudo-terminal."""

from __future__ import annotations

import asyncio
import os
import termios
import tty
from abc import abstractmethod
from contextlib import ExitStack, suppress
from pathlib import Path

from dopplernet.hardware.simulators.support.simulator import Simulator, every, now_s


class SerialSimulator(Simulator):
    """A serial device. `path` links to its port while it is plugged in. A silent device still hears the host."""

    _baud: int | None = None  # None where any rate works, as over USB.

    def __init__(self, path: Path, *, quirks: float = 0.02, seed: int | str = 0) -> None:
        super().__init__(quirks=quirks, seed=seed)
        self.path = path

    @abstractmethod
    def _power_on(self) -> None: ...

    @abstractmethod
    def _receive(self, data: bytes) -> None: ...

    @abstractmethod
    def _period_s(self) -> float: ...

    @abstractmethod
    def _tick(self, start_s: float, end_s: float) -> None: ...

    async def serve(self) -> None:
        def tick(start_s: float, end_s: float) -> None:
            self._poll()  # First, so that a late event loop does not make the host look late.
            self._tick(start_s, end_s)

        loop = asyncio.get_running_loop()
        readable = asyncio.Event()
        with self._open():
            loop.add_reader(self._master, readable.set)
            try:
                self._power_on()
                async with asyncio.TaskGroup() as group:
                    group.create_task(every(self._period_s, tick))
                    while await readable.wait():
                        readable.clear()
                        self._poll()
            finally:
                loop.remove_reader(self._master)

    def _open(self) -> ExitStack:
        with ExitStack() as stack:
            # The slave end stays open here too, so that hosts can come and go.
            self._master, self._slave = os.openpty()
            stack.callback(os.close, self._master)
            stack.callback(os.close, self._slave)
            os.set_blocking(self._master, False)
            tty.setraw(self._slave)
            settings = termios.tcgetattr(self._slave)
            settings[tty.CFLAG] |= termios.HUPCL  # As a real port has it.
            termios.tcsetattr(self._slave, termios.TCSANOW, settings)
            self.path.unlink(missing_ok=True)
            self.path.symlink_to(os.ttyname(self._slave))
            stack.callback(self.path.unlink, missing_ok=True)
            self._polled_s = now_s()
            return stack.pop_all()

    def _poll(self) -> None:
        """Hand over what the host has sent since `_polled_s`."""
        polled_s = now_s()
        try:
            data = os.read(self._master, 4096)
        except BlockingIOError:
            data = b""
        if data and self._baud_matches():
            self._allow_reopening()
            self._receive(data)
        self._polled_s = polled_s

    @property
    def drops_rts_on_close(self) -> bool:
        return bool(termios.tcgetattr(self._slave)[tty.CFLAG] & termios.HUPCL)

    def _baud_matches(self) -> bool:
        return self._baud is None or termios.tcgetattr(self._slave)[tty.OSPEED] == getattr(termios, f"B{self._baud}", 0)

    def _allow_reopening(self) -> None:
        # A pseudo-terminal drops the parity bit, and Debian's C library refuses settings that then change nothing.
        # This flag means nothing here, and gives the next host something to clear.
        settings = termios.tcgetattr(self._slave)
        if not settings[tty.IFLAG] & termios.IGNBRK:
            settings[tty.IFLAG] |= termios.IGNBRK
            termios.tcsetattr(self._slave, termios.TCSANOW, settings)

    def _send(self, data: bytes) -> bool:
        """Return False if data was lost because the host has stopped reading."""
        if self.silent:
            return True
        with suppress(BlockingIOError):
            return os.write(self._master, data if self._baud_matches() else self._noise(len(data))) == len(data)
        return False

    def _noise(self, count: int) -> bytes:
        return bytes(self._random.choices(b"\x00\x80\xc0\xe0\xf0\xf8\xfe\xff", k=count))

    def _damage(self, packet: bytes) -> bytes:
        """Now and then flip a bit of the packet, cut it short, or put a stray byte before it."""
        if not self._quirk():
            return packet
        at = self._random.randrange(len(packet))
        flipped = packet[:at] + bytes([packet[at] ^ 1 << self._random.randrange(8)]) + packet[at + 1 :]
        return self._random.choice([flipped, packet[:at], self._random.randbytes(1) + packet])
