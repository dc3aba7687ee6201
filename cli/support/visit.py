"""Joins a running site for the length of one command."""

from __future__ import annotations

import asyncio
import contextlib
import secrets
from collections.abc import AsyncIterator, Callable
from typing import TypeVar

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.time.clock import Clock
from dopplernet.broker.transport.address import parse_url
from dopplernet.broker.transport.bus import Bus, BusError
from dopplernet.broker.transport.connect import make_bus
from dopplernet.broker.transport.credential import Credential
from dopplernet.broker.transport.local_runs import find_run
from dopplernet.deploy.fleet.layout import key_name, keys_folder
from dopplernet.deploy.fleet.rights import OPERATOR
from dopplernet.deploy.site.schema import Site
from dopplernet.formats.text import InputError

A = TypeVar("A", bound=Actor)
PATIENCE_S = 6.0


@contextlib.asynccontextmanager
async def visiting(
    name: str, site: Site, broker: str | None, make: Callable[[Runtime], A], *, needs_site_time: bool = False
) -> AsyncIterator[A]:
    runtime = Runtime(_bus(name, site, broker), Clock(), is_reference=not needs_site_time, is_visitor=True)
    actor = make(runtime)
    running = None
    try:
        try:
            async with asyncio.timeout(PATIENCE_S):
                await runtime.connect(actor)
                running = asyncio.create_task(runtime.run())
                await runtime.started.wait()
        except TimeoutError:
            raise InputError(
                f"{name}: its {'scheduler' if running else 'broker'} does not answer; check that it runs"
            ) from None
        yield actor
    finally:
        runtime.stop()
        await (running or runtime.abandon())


def _bus(name: str, site: Site, broker: str | None) -> Bus:
    """Return a bus to the site's local run if there is one, and otherwise to its fleet."""
    credential = None
    try:
        address = parse_url(broker) if broker else find_run(site.site.name)
        if site.fleet is not None and (address is None or broker == site.fleet.broker):
            credential = Credential(keys_folder(name, site) / key_name(OPERATOR.id))
            address = parse_url(site.fleet.broker)
    except BusError as error:
        raise InputError(f"{'--broker' if broker else name}: {error}") from error
    if address is None:
        raise InputError(f"{name}: this site is not running here; start it with `dopplernet run`, or give --broker")
    return make_bus(address, site.site.name, f"operator-{secrets.token_hex(4)}", None, credential)
