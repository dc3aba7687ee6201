"""Measures how a robot and a crowd of 64 tags fare in each room, on virtual time.

python -m dopplernet.experiments.bench.bench_indoors
"""

from __future__ import annotations

import itertools
import tomllib
from collections.abc import Sequence
from typing import Any

import numpy as np

from dopplernet.analysis.outcome import Outcome, misses_m
from dopplernet.analysis.robot_score import score_robot
from dopplernet.broker.codec import decode
from dopplernet.broker.messages import Order
from dopplernet.broker.time.virtual import run_on_virtual_time
from dopplernet.deploy.local.virtual import VirtualNetwork, run_virtual
from dopplernet.deploy.site.loading import site_from, site_text
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.run import Run
from dopplernet.experiments.bench.measure import print_table

ROOMS = ("field", "concrete", "steel")
ROBOT_SEEDS = 4
ROBOT_S = 130
CROWD_S = 120.0
AREA_M = [[15, 8], [35, 22]]
EDGE = {"start": [18, 11], "waypoints": [[35, 8], [35, 22], [25, 22], [25, 15]]}
LOST = "After a restart"
# Each drive is a pair of overrides: one for the robot's settings and one for the site's.
DRIVES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "Its course": ({}, {}),
    "Its course, with the antenna at 1 m": ({"height_m": 1.0}, {}),
    "Along an area's edge": (EDGE, {"area": AREA_M}),
    "The same with `dnav`": (EDGE | {"pilot": "dnav", "heading_deg": -10}, {"area": AREA_M}),
    LOST: ({"start": [18, 11], "waypoints": [[30, 18]]}, {"area": AREA_M}),
}


def site_in(name: str, room: str) -> dict[str, Any]:
    return tomllib.loads(site_text(name)) | {"emulation": {"room": room}}


def outcome_of(site: Site, seed: int, duration_s: float) -> Outcome:
    outcome = Outcome()
    run_virtual(Run(site, None, seed), duration_s, outcome.add)
    return outcome


async def driven(site: Site, seed: int, *, is_lost: bool) -> Outcome:
    """Run the site until its robot has no route left, or until its time is up."""
    outcome = Outcome()
    network = VirtualNetwork(Run(site, None, seed))
    (robot,) = site.robot
    network.hub.taps.append(lambda payload: outcome.add(decode(payload).body))
    async with network:
        if is_lost:
            await network.restart(robot.id)
            await network.advance(1)
            sender = network.actors[site.assistant[0].id].runtime
            sender.publish(Order(robot.id, "go", sender.now_s(), tuple((x_m, y_m) for x_m, y_m in robot.waypoints)))
        for _ in range(ROBOT_S // 2):
            await network.advance(2)
            if not outcome.progress[-1].route_m:
                break
        await network.advance(1)
    return outcome


def fix_figures(outcomes: Sequence[Outcome]) -> dict[str, float]:
    """Return the errors of the fixes that claim a position, which `searching` fixes do not, and the share of `ok`."""
    rows, statuses = [], []
    for outcome in outcomes:
        paths = outcome.paths()
        statuses += [receipt.fix.status for receipt in outcome.receipts]
        for fix in (receipt.fix for receipt in outcome.receipts if receipt.fix.status != "searching"):
            rows.append((*misses_m(np.array([[fix.time_s, fix.x_m, fix.y_m]]), paths[fix.target]), fix.sigma_m))
    errors_m, sigmas_m = np.array(rows or [(np.nan, np.nan)]).T
    return {
        "mean_m": float(errors_m.mean()),
        "rms_m": float(np.sqrt(np.mean(errors_m**2))),
        "sigma_m": float(np.sqrt(np.mean(sigmas_m**2))),
        "ok": statuses.count("ok") / len(statuses),
    }


def robot_row(drive: str, room: str) -> dict[str, str]:
    table = site_in("robot", room)
    (of_robot, of_site) = DRIVES[drive]
    table |= {"robot": [table["robot"][0] | of_robot], "site": table["site"] | of_site, "estimator": []}
    site = site_from(table)
    (robot,) = site.robot
    outcomes = [run_on_virtual_time(driven(site, seed, is_lost=drive == LOST)) for seed in range(ROBOT_SEEDS)]
    scores = [score_robot(robot, outcome) for outcome in outcomes]
    figures = fix_figures(outcomes)
    path = np.vstack([outcome.paths()[robot.id] for outcome in outcomes])
    clearance_m = min(map(site.limits(robot).area.clearance_m, (path[:, 1] + 1j * path[:, 2]).tolist()))
    off_m = [score["path_error_m"] for score in scores if "path_error_m" in score]
    changes = [pair for one in outcomes for pair in itertools.pairwise(one.progress)]
    stops = sum(was.state == "driving" and now.state == "halted" and "stale" not in now.reason for was, now in changes)
    return {
        "Drive": drive,
        "Room": f"`{room}`",
        "Arrived": f"{sum(score['state'] == 'arrived' for score in scores)} of {ROBOT_SEEDS}",
        "Stops": str(stops),
        "From its course m": f"{np.mean(off_m):.2f}" if off_m else "",
        "RMS error, sigma m": "{rms_m:.2f}, {sigma_m:.2f}".format_map(figures) if figures["rms_m"] > 0 else "No fix",
        "Least room to the edge m": f"{clearance_m:.2f}",
    }


def crowd_row(name: str, table: dict[str, Any]) -> dict[str, str]:
    outcome = outcome_of(site_from(table), 0, CROWD_S)
    figures = fix_figures([outcome])
    return {
        "Site": name,
        "Mean error m": f"{figures['mean_m']:.2f}",
        "RMS error, sigma m": "{rms_m:.2f}, {sigma_m:.2f}".format_map(figures),
        "Fixes that are `ok`": f"{figures['ok']:.0%}",
        "Warnings": " / ".join(outcome.warnings()),
    }


def main() -> None:
    print_table([robot_row(drive, room) for drive in DRIVES for room in ROOMS])
    sites = {f"`crowd`, `{room}`": site_in("crowd", room) for room in ROOMS}
    sites["`warehouse`"] = tomllib.loads(site_text("warehouse"))
    print_table([crowd_row(name, table) for name, table in sites.items()])


if __name__ == "__main__":
    main()
