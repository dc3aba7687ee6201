"""A stand-in for a program that opens a device and writes its samples to stdout."""

from __future__ import annotations

import asyncio
import contextlib
import inspect
import socket
import sys
from abc import abstractmethod
from pathlib import Path
from typing import ClassVar, NamedTuple

from dopplernet.hardware.simulators.support import relay
from dopplernet.hardware.simulators.support.sockets import serve_unix
from dopplernet.hardware.simulators.support.stream import Block, StreamSimulator

# The previous user of the device gets this long to exit before the device counts as busy.
RELEASE_S = 0.1
LONGEST_COMMAND_LINE = 4096


class RefusedError(Exception):
    """The program prints this message and exits with status 1."""


class Recording(NamedTuple):
    """What a stand-in program prints and streams. `depth` is how many unread blocks it can queue."""

    banner: str
    block: Block
    depth: int
    header: bytes = b""


class ProgramSimulator(StreamSimulator):
    """Writes a stand-in executable to `path` when constructed. It finds its device only while `serve` runs."""

    ABSENT: ClassVar[str]
    BUSY: ClassVar[str]
    LOST: ClassVar[str]

    def __init__(self, path: Path, *, quirks: float = 0.02, seed: int | str = 0) -> None:
        super().__init__(quirks=quirks, seed=seed)
        self.path = path
        self.is_powered = False  # a program that is killed leaves its device as it was
        self._address = path.absolute().with_name(f"{path.name}.sock")
        call = f"sys.exit(relay({str(self._address)!r}, {self.ABSENT!r}, {self.LOST!r}))"
        path.write_text(f"#!{sys.executable} -IS\n{inspect.getsource(relay)}\n\n{call}\n")
        path.chmod(0o755)

    @abstractmethod
    def _start(self, arguments: list[str]) -> Recording:
        """Read the command line, or raise RefusedError."""

    async def serve(self) -> None:
        self._claim = asyncio.Lock()
        await serve_unix(self._address, socket.SOCK_STREAM, self._attend)

    async def _attend(self, client: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 15)  # The real program has no such buffer.
        line = b""
        while not line.endswith(b"\n"):
            if not (data := await loop.sock_recv(client, LONGEST_COMMAND_LINE - len(line))):
                return
            line += data
        try:
            recording = self._start(line.decode().split("\0")[:-1])
            async with asyncio.timeout(RELEASE_S):
                await self._claim.acquire()
        except (RefusedError, TimeoutError) as error:
            await loop.sock_sendall(client, _opening(f"{str(error) or self.BUSY}\n", refused=True))
            return
        self.is_powered = True
        try:
            await loop.sock_sendall(client, _opening(recording.banner, refused=False) + recording.header)
            await self._stream(client, lambda: recording.block, recording.depth, self._power_down)
        finally:
            with contextlib.suppress(OSError):  # if a send failed, the program's closing byte may still be unread
                self._power_down(client.recv(1))
            self._claim.release()

    def _power_down(self, said: bytes) -> None:
        self.is_powered &= not said


def _opening(text: str, refused: bool) -> bytes:
    return b"%d %d\n%s" % (refused, len(text.encode()), text.encode())
