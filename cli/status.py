"""The command `status`, which shows the nodes, fixes and warnings of a running site."""

from __future__ import annotations

import asyncio
from functools import partial

from rich.console import Console

from dopplernet.broker.actor import HEALTH_PERIOD_S
from dopplernet.cli.support.arguments import BrokerUrl, SiteName
from dopplernet.cli.support.run_view import fixes_table, nodes_table, warning_lines
from dopplernet.cli.support.visit import visiting
from dopplernet.deploy.fleet.layout import hosts_of
from dopplernet.deploy.local.monitor import Monitor
from dopplernet.deploy.site.loading import load_site
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.run import Run
from dopplernet.deploy.wiring.scenery import scenery_of


def status(name: SiteName, broker: BrokerUrl = None) -> int:
    """Example: dopplernet status yard.toml"""
    return asyncio.run(_show(name, load_site(name, complete=False), broker))


async def _show(name: str, site: Site, broker: str | None) -> int:
    scenery = scenery_of(Run.of_fleet(site))
    async with visiting(name, site, broker, partial(Monitor, scenery=scenery)) as monitor:
        await asyncio.sleep(2.5 * HEALTH_PERIOD_S)
        site_state = monitor.site_state
        nodes = monitor.site_state.nodes(monitor.runtime.now_s())
    console = Console(markup=False, highlight=False, emoji=False)
    homes = {member.id: host for host, members in hosts_of(site).items() for member in members} if site.fleet else {}
    console.print(nodes_table(nodes, {"host": homes} if homes else {}))
    if site_state.fixes:
        console.print("", fixes_table(site_state, max(fix.time_s for fix in site_state.fixes.values())), sep="\n")
    for line in warning_lines(nodes):
        console.print(line, soft_wrap=True)
    up = sum(node["state"] == "up" for node in nodes)
    advice = "; `dopplernet logs` may say why not all" if homes and up < len(nodes) else ""
    console.print(f"{up} of {len(nodes)} nodes are up{advice}")
    return 0 if up == len(nodes) else 1
