"""Builds an estimator."""

from __future__ import annotations

import math

from dopplernet.deploy.site.device_settings import deadline_s
from dopplernet.deploy.wiring.role import Supplies
from dopplernet.deploy.wiring.run import Run
from dopplernet.deploy.wiring.world import view_of
from dopplernet.estimator.tracking.filters import prepare_filter
from dopplernet.estimator.tracking.people.following import PeopleSettings
from dopplernet.estimator.tracking.session import Session, SessionSettings
from dopplernet.nodes.estimator import Estimator

# At most this many rounds of one target may wait. That is enough for the largest message to the inlet, provided that
# its rounds have four or more readings.
LIVE_BACKLOG = 256


def build_estimator(supplies: Supplies) -> Estimator:
    run = supplies.run
    site = run.site
    settings = _session_settings(run)
    prepare_filter(site.tracking.filter, settings.models)
    session = Session(settings)
    if run.playback is not None:
        for target, start in run.playback.starts:
            session.add_start(target, start)
    return Estimator(
        supplies.runtime,
        session,
        peers=[node.id for node in site.estimator if node.id != supplies.runtime.node],
        deadline_s=deadline_s(site),
        radar_target=site.radar_target(),
        # A live fix must be fresh. A played log can wait.
        max_backlog=math.inf if run.mode.plays_log else LIVE_BACKLOG,
        has_store=site.store is not None,
    )


def _session_settings(run: Run) -> SessionSettings:
    site = run.site
    max_from_inlet = site.inlet.max_targets if site.inlet else 0
    return SessionSettings(
        site.receivers_m(),
        filter=site.tracking.chosen_filter(),
        carrier_hz=site.site.carrier_hz,
        wave_speed_mps=site.site.wave_speed_mps,
        height_m=site.inlet.height_m if site.inlet else 0.0,
        target_heights_m=run.target_heights_m(),
        dimensions=site.tracking.dimensions,
        models=site.tracking.own_models(),
        range_offsets_m=site.range_offsets_m(),
        people=_people_settings(run) if site.follows_people() else None,
        max_external_targets=len(run.playback.heights_m) if run.playback else max_from_inlet,
    )


def _people_settings(run: Run) -> PeopleSettings:
    site = run.site
    views = {radar.id: view_of(site, radar) for radar in site.radar}
    # A played log may also have speeds from nodes that the site does not call radars.
    radars_m = {node: place_m for node, place_m in site.receivers_m().items() if node in views or run.mode.plays_log}
    return PeopleSettings(radars_m, site.people_height_m(), views, reuses_names=True)
