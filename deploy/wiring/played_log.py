"""Loads the log that `run --from` plays, and the site in which to play it."""

from __future__ import annotations

import itertools
import logging
import math
import secrets
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from dopplernet.deploy.site.checks import MAX_NODES, RESERVED_IDS
from dopplernet.deploy.site.earth import earth_frame
from dopplernet.deploy.site.loading import load_site
from dopplernet.deploy.site.schema import AboutConfig, AnchorConfig, Site
from dopplernet.deploy.wiring.playback import Playback, played_site
from dopplernet.estimator.models.kinds import models_with
from dopplernet.estimator.records import NOBODY, START_SIGMA_M, AnyReading, Start
from dopplernet.estimator.scheduling.planner import MAX_TAGS
from dopplernet.estimator.tracking.filters import DEFAULT_FILTER
from dopplernet.estimator.tracking.people.names import LIVE_NAMES, PEOPLE
from dopplernet.formats.logs.limits import LogLimits
from dopplernet.formats.logs.loading import (
    check_heard,
    check_wave,
    load_readings,
    nodes_named,
    on_one_clock,
    placed_nodes,
)
from dopplernet.formats.logs.log_table import Check
from dopplernet.formats.logs.rows import Known
from dopplernet.formats.places.tables import for_targets, read_node_table, read_starts
from dopplernet.formats.plugins.lookup import load_filter, load_models
from dopplernet.formats.settings.toml import MAX_CHARACTERS
from dopplernet.formats.tables.spreadsheets import is_spreadsheet
from dopplernet.formats.text import InputError, read_text
from dopplernet.nodes.inlet.payloads import MAX_ID_LENGTH

log = logging.getLogger(__name__)

LONG_GAP_S = 600.0


class PlayOptions(NamedTuple):
    """The flags of `run --from`. Where one is None, the value comes from the recording or the site."""

    log: Path
    speed: float = 1.0
    height_m: float | None = None
    carrier_hz: float | None = None
    wave_speed_mps: float | None = None
    start: Path | None = None
    spatial: bool = False
    models: Sequence[str] = ()


def load_playback(
    name: str, source: PlayOptions, duration_s: float, *, is_broker_shared: bool
) -> tuple[Site, Playback]:
    """Return the site to run and the playback of the log's first `duration_s`. `name` is a site or a nodes table."""
    site = _site_or_table(name, is_broker_shared)
    load_models(source.models, "--model")
    tracking = replace(site.tracking, models=tuple(dict.fromkeys([*site.tracking.models, *source.models])))
    known = Known(models_with(tracking.own_models()), site.receivers_m(), has_all_nodes=True)
    whole = load_readings(source.log, known, _early_check(source.log, site, known, duration_s))
    readings = on_one_clock(source.log, whole)
    (_, header, starts, recorded_m) = whole
    if source.spatial or (header.dimensions == 3 and tracking.filter == DEFAULT_FILTER):
        load_filter(tracking.filter, "--3d", 3)
        tracking = replace(tracking, dimensions=3)
    site = replace(site, tracking=tracking)
    listed_m = {
        node: recorded_m.get(node, place) if math.isnan(place[0]) else place
        for node, place in site.receivers_m().items()
    }
    nodes_m = placed_nodes(listed_m)
    check_heard(nodes_named(readings), nodes_m, name)
    readings = [one for one in readings if one.node in nodes_m and (one.reference or one.node) in nodes_m]
    if not readings:
        raise InputError(f"{name}: no reading in the log has a position for both its nodes; add them")
    end_s = min(reading.time_s for reading in readings) + duration_s
    readings = [reading for reading in readings if reading.time_s <= end_s]
    LogLimits(source.log, nodes_m, MAX_TAGS, known.models).check(readings)
    if not header.site:
        heights_m = site.target_heights_m()
        height_m = site.inlet.height_m if site.inlet else 0.0
        header = replace(header, carrier_hz=site.site.carrier_hz, wave_speed_mps=site.site.wave_speed_mps)
        header = replace(header, target_heights_m=heights_m, height_m=height_m)
        starts = [(tag.id, Start(tag.start[0], tag.start[1], START_SIGMA_M)) for tag in site.tag if tag.start]
    carrier_hz = source.carrier_hz or header.carrier_hz
    wave_speed_mps = source.wave_speed_mps or header.wave_speed_mps
    check_wave(source.log, readings, header, carrier_hz, wave_speed_mps)
    heights_m = {
        target: header.target_heights_m.get(target, header.height_m) if source.height_m is None else source.height_m
        for target in sorted({reading.target for reading in readings})
    }
    people_height_m = heights_m.pop(NOBODY, None)
    if people_height_m is not None:
        if reserved := heights_m.keys() & {PEOPLE, *LIVE_NAMES}:
            target = next(iter(reserved))
            raise InputError(f"{source.log}: {target!r} is kept for those in its speeds with no target; rename it")
        if source.height_m is None and site.follows_people():
            people_height_m = site.people_height_m()
    tracking = replace(tracking, people=people_height_m is not None, people_height_m=people_height_m)
    for target in heights_m:
        if len(target) > MAX_ID_LENGTH:
            raise InputError(
                f"{source.log}: the target {target[:80]!r} has over {MAX_ID_LENGTH} characters; shorten it"
            )
    site = played_site(site, nodes_m, header.range_offsets_m | site.range_offsets_m())
    about = replace(site.site, carrier_hz=carrier_hz, wave_speed_mps=wave_speed_mps)
    site = replace(site, site=about, tracking=tracking)
    _check_nodes(name, site)
    times_s = sorted({reading.time_s for reading in readings})
    gap_s, time_s = max(((b - a, a) for a, b in itertools.pairwise(times_s)), default=(0.0, 0.0))
    if gap_s > LONG_GAP_S:
        log.warning(
            "%s has no reading for %.0f s after time %.1f, and the run waits that out", source.log, gap_s, time_s
        )
    if source.start is not None:
        starts = list(for_targets(read_starts(source.start, earth_frame(site)), heights_m).items())
    return site, Playback.of(readings, heights_m, starts, source.speed)


def _early_check(path: Path, site: Site, known: Known, duration_s: float) -> Check:
    """Return a check for each part of a table, which refuses an oversized log before it has been read to its end."""
    nodes_m = placed_nodes(site.receivers_m())
    limits = LogLimits(path, nodes_m, MAX_TAGS, known.models)
    end_s = math.inf

    def check(part: Sequence[AnyReading]) -> None:
        nonlocal end_s
        part = [one for one in part if one.node in nodes_m]
        end_s = min(end_s, min((one.time_s for one in part), default=math.inf) + duration_s)
        limits.check([one for one in part if one.time_s <= end_s])

    return check


def _site_or_table(name: str, is_broker_shared: bool) -> Site:
    """Load a site file, or make a site from a table of nodes.

    Such a site is named after the table. Most tables are called nodes.csv, so on a shared broker the name gets a random
    suffix.
    """
    path = Path(name)
    if not _is_table(path):
        return load_site(name, complete=False, local=True)
    (places_m, frame), offsets_m, _ = read_node_table(path)
    _check_count(name, len(placed_nodes(places_m)))
    ending = f"-{secrets.token_hex(3)}" if is_broker_shared else ""
    about = AboutConfig(name=path.stem[: MAX_ID_LENGTH - len(ending)] + ending, origin=frame[:2] if frame else None)
    anchors = (
        AnchorConfig(id=node, position=list(at), range_offset_m=offsets_m.get(node)) for node, at in places_m.items()
    )
    return Site(site=about, anchor=tuple(anchors))


def _is_table(path: Path) -> bool:
    if not path.is_file() or path.suffix == ".toml":
        return False
    if is_spreadsheet(path) or path.stat().st_size > MAX_CHARACTERS:
        return True
    try:
        tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError):
        return True
    return False


def _check_count(name: str, nodes: int) -> None:
    if nodes > MAX_NODES:
        raise InputError(f"{name}: there are {nodes} nodes, and the limit is {MAX_NODES}; split the site")


def _check_nodes(name: str, site: Site) -> None:
    """Check the nodes' count and ids. A table's ids may be any text, since no file or unit is named after them here."""
    nodes = site.receivers_m()
    _check_count(name, len(nodes))
    services = (site.recorder, site.scheduler, site.gateway, *site.estimator)
    for node in nodes:
        if node in RESERVED_IDS or any(node == other.id for other in services):
            raise InputError(f"{name}: the id {node!r} is taken by one of dopplernet's own processes; choose another")
        if len(node) > MAX_ID_LENGTH:
            raise InputError(f"{name}: the id {node[:80]!r} has over {MAX_ID_LENGTH} characters; shorten it")
