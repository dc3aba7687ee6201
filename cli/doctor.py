"""`dopplernet doctor`."""

from __future__ import annotations

import asyncio
from collections import Counter
from typing import Annotated

from typer import Argument

from dopplernet.broker.time.clock import Clock
from dopplernet.cli.support.arguments import SiteName
from dopplernet.deploy.site.device_settings import devices_of, make_driver
from dopplernet.deploy.site.loading import find_node, load_site
from dopplernet.deploy.site.schema import Equipped, Site
from dopplernet.hardware.drivers.driver import probe

PATIENCE_S, WATCH_S = 15.0, 1.5


def doctor(name: SiteName, node_id: Annotated[str, Argument(metavar="NODE", help="Its id.")]) -> int:
    """Example: dopplernet doctor yard.toml a1"""
    site = load_site(name, complete=False)
    _, node = find_node(site, name, node_id)
    if not (isinstance(node, Equipped) and node.device):
        print(f"{node_id} has no device in {name}, so there is nothing to probe")
        return 0
    return asyncio.run(_examine(site, node))


async def _examine(site: Site, node: Equipped) -> int:
    status = 0
    for device in devices_of(node):
        driver = make_driver(site, node, device, Clock(), Counter())
        faults = await probe(driver, PATIENCE_S, WATCH_S)
        print(f"{device.name}: {'FAULT' if faults else 'ok'}{f': found {driver.found}' if driver.found else ''}")
        for fault in faults:
            what, _, remedy = fault.partition("; ")
            print(f"  problem: {what}\n  remedy:  {remedy}")
            status = 1
    return status
