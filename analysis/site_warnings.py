"""Finds likely mistakes in a site that is valid and would run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from dopplernet.analysis.plan import AccuracyPlan, make_plan
from dopplernet.deploy.site.checks import closed_inlet
from dopplernet.deploy.site.device_settings import devices_of, duty_of, jobs_of
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.builders.gateway import is_loopback
from dopplernet.estimator.models.model import Wave
from dopplernet.estimator.tracking.diagnosis.findings import Cause, Finding
from dopplernet.estimator.tracking.diagnosis.nodes import height_findings
from dopplernet.estimator.tracking.diagnosis.wording import in_words, name_some
from dopplernet.estimator.tracking.layout import Layout, on_one_line

POOR_M = 3.0
POOR_FRACTION = 0.25
WANTED_M = 1.0
# The room is to blame if its echoes make the error this many times larger.
ECHO_RATIO = 1.5
# The setting that says which of a host's devices a driver opens.
ADDRESS_KEYS = ("port", "serial", "card")


def site_warnings(site: Site) -> list[str]:
    return [*_geometry(site), *height_warnings(site), *_zones(site), *_equipment(site)]


def height_warnings(site: Site) -> list[str]:
    if site.tracking.dimensions == 2:
        lifted = [one.id for one in site.movers() if any(point[2:] not in ([], [one.height_m]) for point in one.route)]
        if not lifted:
            return []
        return [f"the route of {name_some(lifted)} leaves its height_m; set tracking.dimensions = 3"]
    nodes_m = np.array(list(site.true_receivers_m().values()))
    if not np.isfinite(nodes_m).all():
        return []
    layout = Layout.of(nodes_m, Wave.of(site.site.wave_speed_mps, site.site.carrier_hz))
    heights_m = [*(mover.height_m for mover in site.movers()), *([site.inlet.height_m] if site.inlet else [])]
    return [in_words(finding) for finding in height_findings(layout, heights_m)]


def echo_warnings(site: Site, plan: AccuracyPlan, wanted_m: float = WANTED_M) -> list[str]:
    if (echoes := plan.echoes) is None or plan.mean_m <= wanted_m or echoes.doppler_m < ECHO_RATIO * echoes.without_m:
        return []
    if (period_s := echoes.longest_period_s(wanted_m)) is None:
        remedy = "ranges will not do either; add anchors that the tags can see, within emulation.range_reach_m"
    elif plan.ranging_period_s is not None and plan.ranging_period_s <= period_s:
        return []
    else:
        keys = f"ranging_period_s = {period_s:g}"
        if plan.ranging_period_s is None:
            keys = f"ranging = true and {keys}"
        remedy = f"a tag must range every {period_s:g} s"
        if site.own_tags() or not site.robot:
            remedy += f"; give each [[tag]] and [[crowd]] {keys}"
        if site.robot:
            remedy += "; a robot cannot range"
    expected = f"expect errors of {plan.mean_m:.1f} m"
    if plan.ranging_period_s:
        expected += " with the ranges that it has"
    return [f"the room is too reflective for Doppler alone: {expected}. For {wanted_m:g} m, {remedy}"]


def _geometry(site: Site) -> Iterator[str]:
    places_m = site.true_receivers_m()
    points_m = np.array(list(places_m.values()))
    if not np.isfinite(points_m).all():
        return  # some anchors have yet to survey themselves
    together = defaultdict(list)
    for node in site.anchor:
        together[tuple(np.round(places_m[node.id], 1))].append(node.id)
    yield from (
        f"{name_some(ids)} are at one place; check their positions" for ids in together.values() if len(ids) > 1
    )
    if on_one_line(points_m):
        yield in_words(Finding(Cause.NODES_IN_LINE, tuple(places_m)))
    elif site.assistant or site.radar:
        plan = make_plan(site, with_additions=False)
        if found := echo_warnings(site, plan):
            yield from found
        elif (poor := np.mean(plan.position_bounds_m > POOR_M)) > POOR_FRACTION:
            verdict = "expect errors of over" if plan.in_room else "no tracker can be within"
            yield f"in {poor:.0%} of the area, {verdict} {POOR_M:g} m; see `dopplernet plan`"


def _zones(site: Site) -> Iterator[str]:
    points_m = np.array(list(site.receivers_m().values()))[:, :2]
    (low_m, high_m) = (points_m.min(axis=0), points_m.max(axis=0))
    reach_m = np.ptp(points_m, axis=0).max() / 2
    for zone in site.zone:
        if (np.min(zone.corners, axis=0) > high_m + reach_m).any() or (
            np.max(zone.corners, axis=0) < low_m - reach_m
        ).any():
            yield f"the zone {zone.id!r} is far outside the nodes; check its corners"


def _equipment(site: Site) -> Iterator[str]:
    receivers = [node for node in site.anchor if jobs_of(node)]
    for tag in site.mobiles():
        if receivers and all(bool(node.device) != bool(tag.device) for node in receivers):
            kind = "real" if tag.device else "emulated"
            yield f"{tag.id} is {kind} and no anchor is, so none hears it; give both a device, or neither"
    users = defaultdict(list)
    for _, node in site.equipped():
        if node.host:
            for device in devices_of(node):
                address = tuple(getattr(device.settings, key, None) for key in (*ADDRESS_KEYS, "host", "address"))
                users[node.host, address].append(node.id)
        if (duty := duty_of(site, node)) < 1:
            yield f"{node.id} may transmit for only {duty:.0%} of the time, so fixes will be few; lower power_dbm"
    for (host, address), ids in users.items():
        if len(ids) > 1 and any(address):
            yield f"{name_some(ids)} open the same device on {host}; give each its own {' or '.join(ADDRESS_KEYS)}"
    yield from filter(None, [closed_inlet(site)])
    if site.inlet and (emulated := [node.id for node in receivers if not node.device]) and not site.mobiles():
        yield f'{name_some(emulated)} would be emulated, with no tag to hear; give each receiver = "none"'
    if site.fleet and site.gateway.port is not None and is_loopback(site.gateway.listen):
        yield 'only the gateway\'s own host can see the map; set gateway.listen = "0.0.0.0", or use an SSH tunnel'
