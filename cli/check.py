"""`dopplernet init` and `dopplernet check`."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Iterator
from importlib import resources
from pathlib import Path

import numpy as np

from dopplernet.deploy.fleet.layout import hosts_of
from dopplernet.deploy.site.device_settings import devices_of, duty_of, jobs_of
from dopplernet.deploy.site.loading import load_site
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.actors import Run
from dopplernet.deploy.wiring.gateway import is_loopback
from dopplernet.deploy.wiring.inlet import closed_inlet
from dopplernet.estimator.tracking.node_checks import line_warning, name_some, on_one_line
from dopplernet.formats.output import check_output
from dopplernet.formats.text import InputError

log = logging.getLogger(__name__)

OWN_ROLES = ("recorder", "world", "scheduler", "estimator", "gateway", "inlet")
POOR_M, POOR_SHARE = 3.0, 0.25
# The setting that says which of a host's devices a driver opens.
ADDRESS_KEYS = ("port", "serial", "card")


def init_site(path: Path) -> None:
    check_output(path, [])
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(resources.files("dopplernet.deploy.site").joinpath("template.toml").read_text("utf-8"))
    except FileExistsError:
        raise InputError(f"{path}: it is there already; name another file") from None
    print(f"Wrote {path}. Edit it, then try `dopplernet check {path}` and `dopplernet run {path} --web 0 --open`.")


def check_site(name: str, *, quick: bool) -> int:
    """Returns the exit status: 1 if it would run, but something is doubtful."""
    site = load_site(name)
    try:
        hosts = hosts_of(site) if site.fleet else {}
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    doubts = [] if quick else [*_geometry(site), *_zones(site), *_equipment(site)]
    for words in doubts:
        log.warning("%s", words)
    where = f" on {len(hosts)} hosts" if hosts else ""
    verdict = f"{len(doubts) or 'no'} warning{'s' * (len(doubts) != 1)}"
    members = Run(site, Path(), devices="real").members()
    print(f"{name} is valid: {len(members)} nodes{where}, with {verdict}")
    print(f"The network's own are {', '.join(member.id for member in members if member.role in OWN_ROLES)}")
    return 1 if doubts else 0


def _geometry(site: Site) -> Iterator[str]:
    from dopplernet.analysis.plan import make_plan

    places_m = site.true_receivers_m()
    if not np.isfinite(points_m := np.array(list(places_m.values()))).all():
        return  # it is yet to survey itself
    together = defaultdict(list)
    for node in site.anchor:
        together[tuple(np.round(places_m[node.id], 1))].append(node.id)
    yield from (
        f"{name_some(ids)} are at one place; check their positions" for ids in together.values() if len(ids) > 1
    )
    if on_one_line(points_m):
        yield line_warning(places_m)
    elif (site.assistant or site.radar) and (poor := np.mean(make_plan(site).position_bounds_m > POOR_M)) > POOR_SHARE:
        yield f"in {poor:.0%} of the area, no tracker can be within {POOR_M:g} m; see `dopplernet plan`"


def _zones(site: Site) -> Iterator[str]:
    points_m = np.array(list(site.receivers_m().values()))[:, :2]
    (low_m, high_m), reach_m = (points_m.min(axis=0), points_m.max(axis=0)), np.ptp(points_m, axis=0).max() / 2
    for zone in site.zone:
        if (np.min(zone.corners, axis=0) > high_m + reach_m).any() or (
            np.max(zone.corners, axis=0) < low_m - reach_m
        ).any():
            yield f"the zone {zone.id!r} is far outside the nodes; check its corners"


def _equipment(site: Site) -> Iterator[str]:
    receivers = [node for node in site.anchor if jobs_of(node)]
    for tag in site.mobiles() if receivers else ():
        if all(bool(node.device) != bool(tag.device) for node in receivers):
            kind = "real" if tag.device else "emulated"
            yield f"{tag.id} is {kind} and no anchor is, so none hears it; give both a device, or neither"
    users = defaultdict(list)
    for _, node in site.equipped():
        for device in devices_of(node) if node.host else ():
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
