"""Listening sockets whose clients all see the end of the connection when the device is unplugged."""

from __future__ import annotations

import asyncio
import socket
from collections.abc import Awaitable, Callable
from pathlib import Path

Handler = Callable[[socket.socket], Awaitable[None]]


async def serve_unix(path: Path, kind: socket.SocketKind, handle: Handler) -> None:
    with socket.socket(socket.AF_UNIX, kind) as listener:
        # Bind under another name and then rename, so that the path appears only once it accepts connections.
        draft = path.with_name(f".{path.name}")
        _remove(draft)
        listener.bind(str(draft))
        listener.listen()
        draft.replace(path)
        try:
            await _accept(listener, handle)
        finally:
            _remove(path)


async def serve_tcp(port: int, handle: Handler) -> None:
    with socket.create_server(("127.0.0.1", port)) as listener:
        await _accept(listener, handle)


def _remove(path: Path) -> None:
    path.unlink(missing_ok=True)


async def _accept(listener: socket.socket, handle: Handler) -> None:
    async def attend(client: socket.socket) -> None:
        try:
            await handle(client)
        except* ConnectionError:
            pass  # A host may leave at any time.

    def admit(client: socket.socket) -> None:
        client.setblocking(False)
        group.create_task(attend(client)).add_done_callback(lambda _: client.close())

    loop = asyncio.get_running_loop()
    knock = asyncio.Event()
    listener.setblocking(False)
    # Unlike sock_accept, this cannot lose a connection that arrives together with the cancellation.
    loop.add_reader(listener, knock.set)
    try:
        async with asyncio.TaskGroup() as group:
            while await knock.wait():
                knock.clear()
                try:
                    admit(listener.accept()[0])
                except (BlockingIOError, ConnectionAbortedError):
                    continue
    finally:
        loop.remove_reader(listener)
