"""The commands `goto` and `stop`, which send orders to a running site's robots."""

from __future__ import annotations

import asyncio
import math
import sys
from collections.abc import Sequence
from typing import Annotated

from typer import Argument

from dopplernet.broker.messages import MAX_WAYPOINTS
from dopplernet.cli.support.arguments import BrokerUrl, SiteName
from dopplernet.cli.support.visit import visiting
from dopplernet.deploy.site.loading import load_site
from dopplernet.deploy.site.schema import Site
from dopplernet.formats.text import InputError, suggest
from dopplernet.nodes.support.commander import Operator, OrderError


def goto(
    site: SiteName,
    robot: Annotated[str, Argument(metavar="ROBOT", help="Its id.")],
    waypoints: Annotated[list[str], Argument(metavar="X,Y...", help="In metres.")],
    broker: BrokerUrl = None,
) -> int:
    """Example: dopplernet goto robot rover 20,10 30,20"""
    return _order_robots(site, robot, waypoints, broker)


def stop(
    site: SiteName,
    robot: Annotated[str | None, Argument(metavar="[ROBOT]", help="Its id. Default: all.")] = None,
    broker: BrokerUrl = None,
) -> int:
    """Example: dopplernet stop robot rover"""
    return _order_robots(site, robot, [], broker)


def _order_robots(name: str, robot: str | None, points: Sequence[str], broker: str | None) -> int:
    """Send a robot through the points, or stop it if there are none. If `robot` is None, order all robots.

    Returns the exit status, which is 1 unless every robot obeyed.
    """
    site = load_site(name, complete=False)
    if not (robots := [node.id for node in site.robot]):
        raise InputError(f"{name}: it has no robot; name the site that the robot is in")
    if robot is not None and robot not in robots:
        raise InputError(f"{name}: there is no robot {robot!r}; {suggest(robot, robots)}")
    if len(points) > MAX_WAYPOINTS:
        raise InputError(f"there are {len(points)} waypoints, and the limit is {MAX_WAYPOINTS}; send them in parts")
    return asyncio.run(_order(name, site, [robot] if robot else robots, [_point_m(text) for text in points], broker))


def _point_m(text: str) -> tuple[float, float]:
    try:
        x_m, y_m = map(float, text.split(","))
    except ValueError:
        x_m = y_m = math.nan
    if not math.hypot(x_m, y_m) < 1e7:
        raise InputError(f"{text!r} is no waypoint; write x and y in metres, as in 12.5,4")
    return x_m, y_m


async def _order(
    name: str, site: Site, robots: Sequence[str], waypoints_m: Sequence[tuple[float, float]], broker: str | None
) -> int:
    # A stop must not wait for a scheduler that may be down.
    async with visiting(name, site, broker, Operator, needs_site_time=bool(waypoints_m)) as operator:

        async def tell(robot: str) -> bool:
            try:
                await operator.commander.order(robot, waypoints_m)
            except OrderError as error:
                print(f"error: {error}", file=sys.stderr)
                return False
            print(f"{robot} is on its way" if waypoints_m else f"{robot} has stopped")
            return True

        return 0 if all(await asyncio.gather(*map(tell, robots))) else 1
