"""Subscribes to a running site's fixes. These names are public."""

from __future__ import annotations

import asyncio
import contextlib
import secrets
from collections import deque
from collections.abc import AsyncGenerator, Iterator
from pathlib import Path

from dopplernet.broker.codec import Envelope
from dopplernet.broker.messages import Fix
from dopplernet.broker.topics import Subscription
from dopplernet.broker.transport.address import parse_url
from dopplernet.broker.transport.bus import QUEUE_LENGTH, BusError
from dopplernet.broker.transport.connect import make_bus
from dopplernet.broker.transport.credential import Credential
from dopplernet.broker.transport.local_runs import find_run

__all__ = ["BusError", "Fix", "fixes", "stream_fixes"]

PATIENCE_S = 10.0


async def stream_fixes(
    site: str, *, target: str | None = None, broker: str | None = None, key: str | Path | None = None
) -> AsyncGenerator[Fix]:
    """Yield the fixes of the site named `site` as they arrive.

    Without `broker`, or a fleet's `key` file, the site must be running on this machine. The stream reconnects by
    itself. A reader that falls 2,000 fixes behind loses the oldest.
    """
    credential = Credential(Path(key)) if key else None
    if not broker and credential:
        broker = credential.secrets.broker
    address = parse_url(broker) if broker else find_run(site)
    if address is None:
        raise BusError(f"the site {site!r} is not running here; start it with `dopplernet run`, or give its broker")
    bus = make_bus(address, site, f"client-{secrets.token_hex(4)}", None, credential)
    waiting = deque[Fix](maxlen=QUEUE_LENGTH)
    arrived = asyncio.Event()

    def deliver(envelope: Envelope) -> None:
        if isinstance(envelope.body, Fix):
            waiting.append(envelope.body)
            arrived.set()

    try:
        try:
            async with asyncio.timeout(PATIENCE_S):
                await bus.open([Subscription(Fix, target)], deliver)
        except TimeoutError:
            raise BusError(f"the broker of {site!r} does not answer; check that it runs") from None
        while await arrived.wait():
            arrived.clear()
            while waiting:
                yield waiting.popleft()
    finally:
        await bus.close()


def fixes(
    site: str, *, target: str | None = None, broker: str | None = None, key: str | Path | None = None
) -> Iterator[Fix]:
    """Yield a site's fixes as `stream_fixes` does, for a program without asyncio."""

    async def take(stream: AsyncGenerator[Fix]) -> Fix:
        return await anext(stream)

    stream = stream_fixes(site, target=target, broker=broker, key=key)
    with asyncio.Runner() as runner, contextlib.suppress(StopAsyncIteration):
        while True:
            yield runner.run(take(stream))
