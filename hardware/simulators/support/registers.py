"""A chip behind a Unix packet socket, which stands in for its SPI bus, I2C bus and reset pin.

Each request gets one reply: a status byte (0 success, 1 no acknowledge), then any data.

    S mosi...                   SPI transfer; the data is what came back on MISO
    R level                     drive the reset pin
    W address register data...  I2C write
    X address register count    I2C read
"""

from __future__ import annotations

import asyncio
import socket
from pathlib import Path

from dopplernet.hardware.simulators.support.simulator import Simulator
from dopplernet.hardware.simulators.support.sockets import serve_unix

ACK = b"\x00"
NACK = b"\x01"


class RegisterSimulator(Simulator):
    """Subclasses override the buses and pins that their chip has."""

    def __init__(self, path: Path, *, quirks: float = 0.02, seed: int | str = 0) -> None:
        super().__init__(quirks=quirks, seed=seed)
        self.path = path

    async def serve(self) -> None:
        await serve_unix(self.path, socket.SOCK_SEQPACKET, self._attend)

    def _transfer(self, mosi: bytes) -> bytes:
        return bytes(len(mosi))

    def _drive_reset(self, high: bool) -> None:
        pass

    def _write(self, address: int, register: int, data: bytes) -> bool:
        return False

    def _read(self, address: int, register: int, count: int) -> bytes | None:
        return None

    async def _attend(self, client: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        while request := await loop.sock_recv(client, 4096):
            await loop.sock_sendall(client, self._answer(request))
            await asyncio.sleep(0)  # Neither call above yields to other work if the host keeps up.

    def _answer(self, request: bytes) -> bytes:
        match chr(request[0]), *request[1:]:
            case "S", *_:
                miso = self._transfer(request[1:])
                return ACK + (bytes(len(miso)) if self.silent else miso)
            case "R", int(level):
                self._drive_reset(bool(level))
                return ACK
            case "W", int(address), int(register), *_ if not self.silent:
                return ACK if self._write(address, register, request[3:]) else NACK
            case "X", int(address), int(register), int(count) if not self.silent:
                data = self._read(address, register, count)
                return NACK if data is None else ACK + data
        return NACK
