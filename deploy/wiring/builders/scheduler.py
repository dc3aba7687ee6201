"""Builds the scheduler."""

from __future__ import annotations

from dopplernet.deploy.site.device_settings import deadline_s, duty_of, jobs_of
from dopplernet.deploy.site.policies import make_policy
from dopplernet.deploy.wiring.builders.store import wall_clock_of
from dopplernet.deploy.wiring.role import Supplies
from dopplernet.estimator.scheduling.coverage import Coverage
from dopplernet.estimator.scheduling.planner import Licence, Planner
from dopplernet.nodes.scheduler import Scheduler, Timing
from dopplernet.nodes.support.date_keeper import DateKeeper


def build_scheduler(supplies: Supplies) -> Scheduler:
    runtime = supplies.runtime
    run = supplies.run
    site = run.site
    schedule = site.schedule
    anchors = [node for node in site.anchor if jobs_of(node)]
    coverage = Coverage(
        {node.id: node.position_m for node in anchors},
        {node.id for node in anchors if "iq" in jobs_of(node)},
        {node.id: node.position_m[:2] for node in site.assistant},
        schedule.reach_m or site.emulation.radio_range_m,
        schedule.receivers,
    )
    licences = {node.id: Licence(1.0, node.power_dbm, duty_of(site, node)) for node in site.assistant}
    licences |= {node.id: Licence(node.weight, node.power_dbm, duty_of(site, node)) for node in site.mobiles()}
    wall_clock = None if site.store else wall_clock_of(runtime, run)
    return Scheduler(
        runtime,
        Planner(make_policy(schedule.policy), coverage, licences, schedule.window_s, run.seed, site.site.carrier_hz),
        timing=Timing(schedule.window_s, schedule.guard_s, deadline_s(site)),
        carrier_hz=site.site.carrier_hz,
        anchors=[node.id for node in anchors],
        assistants=[node.id for node in site.assistant],
        restarted=supplies.is_restart,
        inherits_time=not run.mode.shares_clock,
        dates=DateKeeper(runtime, wall_clock) if wall_clock else None,
    )
