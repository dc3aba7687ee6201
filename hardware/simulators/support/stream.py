"""Sends blocks of samples to a socket at the pace at which a real device would produce them."""

from __future__ import annotations

import asyncio
import math
import socket
from collections.abc import Callable
from typing import NamedTuple

from dopplernet.hardware.simulators.support.simulator import Simulator, every

# The event loop may fall this far behind before samples are lost.
SLACK_S = 2.0
PIECE_BYTES = 1 << 15


class Block(NamedTuple):
    duration_s: float
    render: Callable[[float], bytes]  # Takes the time of the first sample.


class StreamSimulator(Simulator):
    """A device that streams samples. Its quirk is to drop a block silently, with one opportunity each second."""

    blocks_to_lose = 0  # set this to drop the next few blocks
    link_bytes_per_s = math.inf

    async def _stream(
        self,
        client: socket.socket,
        next_block: Callable[[], Block],
        depth: int,
        receive: Callable[[bytes], None] = lambda data: None,
    ) -> None:
        """Stream until the client leaves, which raises ConnectionError. At most `depth` newest blocks are queued."""
        loop = asyncio.get_running_loop()
        queue: asyncio.Queue[bytes] = asyncio.Queue(depth)
        block = next_block()

        def finish(start_s: float, end_s: float) -> None:
            nonlocal block
            if self.blocks_to_lose:
                self.blocks_to_lose -= 1
            elif not self.silent and not self._quirk(block.duration_s):
                if queue.full():
                    queue.get_nowait()
                queue.put_nowait(block.render(start_s))
            block = next_block()

        async def send() -> None:
            while True:
                data = await queue.get()
                sent_s = loop.time()
                size = len(data) if math.isinf(self.link_bytes_per_s) else PIECE_BYTES
                for at in range(0, len(data), size):
                    if (wait_s := sent_s + at / self.link_bytes_per_s - loop.time()) > 0:
                        await asyncio.sleep(wait_s)
                    await loop.sock_sendall(client, data[at : at + size])

        async with asyncio.TaskGroup() as group:
            group.create_task(every(lambda: block.duration_s, finish, SLACK_S))
            group.create_task(send())
            while data := await loop.sock_recv(client, 4096):
                receive(data)
                await asyncio.sleep(0)
            raise ConnectionResetError
