"""Runs a tracking session on a log for `track`, and checks the log against the command's flags on the way."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from dopplernet.broker.recording.files import Header
from dopplernet.estimator.models.kinds import MODELS
from dopplernet.estimator.models.model import Model
from dopplernet.estimator.records import NOBODY, AnyEstimate, AnyReading, Start
from dopplernet.estimator.tracking.diagnosis.wording import name_some
from dopplernet.estimator.tracking.filters import DEFAULT_FILTER, FILTERS
from dopplernet.estimator.tracking.people.following import PeopleSettings
from dopplernet.estimator.tracking.people.radars import View
from dopplernet.estimator.tracking.session import Session, SessionSettings
from dopplernet.formats.logs.limits import LogLimits
from dopplernet.formats.logs.loading import Log, check_heard, check_wave, nodes_named, placed_nodes
from dopplernet.formats.places.tables import NodeTable, Point, for_targets
from dopplernet.formats.plugins.lookup import load_filter
from dopplernet.formats.text import InputError

# Each target learns about each node, so memory grows with their product.
MAX_TARGETS = 10_000
MAX_PAIRS = 4_000_000


class TrackOptions(NamedTuple):
    """None leaves it to the recording, or to the default."""

    log: Path
    nodes: Path | None
    start: Path | None
    filter_name: str
    models: Sequence[Model]
    carrier_hz: float | None
    wave_speed_mps: float | None
    height_m: float | None
    spatial: bool
    smooth: bool


def limits_among(log: Path, nodes_m: Mapping[str, Point], models: Mapping[str, Model] = MODELS) -> LogLimits:
    placed = placed_nodes(nodes_m)
    return LogLimits(log, placed, min(MAX_TARGETS, MAX_PAIRS // max(len(placed), 1)), models)


class LogTracker:
    """A session whose settings come from the flags, or else from the log's own header."""

    def __init__(
        self, options: TrackOptions, source: Log, nodes: NodeTable | None, starts: Mapping[str, Start]
    ) -> None:
        """`nodes` and `starts` are what the options' files hold."""
        if nodes is None and not source.nodes_m:
            raise InputError(f"{options.log}: it does not say where its nodes are; add --nodes FILE")
        self._options = options
        self._header = source.header
        self.nodes_m = placed_nodes(source.nodes_m if nodes is None else nodes.nodes.places_m)
        self.session = Session(_settings(options, source.header, self.nodes_m, nodes.range_offsets_m if nodes else {}))
        self.people_names: set[str] = set()
        for target, start in starts.items() if options.start else source.starts:
            self.session.add_start(target, start)
        self._targets: set[str] = set()
        self._heard: Counter[str] = Counter()
        self._statuses: Counter[str] = Counter()

    def track(self, stretches: Iterable[Iterable[Sequence[AnyReading]]]) -> Iterator[tuple[int, list[AnyEstimate]]]:
        """Takes each stretch in parts. Yields the fixes of each part, with the number of its stretch."""
        options = self._options
        wave = (self.session.settings.carrier_hz, self.session.settings.wave_speed_mps)
        has_beats = False
        for number, parts in enumerate(stretches):
            for readings in parts:
                has_beats = has_beats or check_wave(options.log, readings, self._header, *wave)
                self._heard += nodes_named(readings)
                if self.nodes_m:
                    self._meet_targets({reading.target for reading in readings})
                    yield number, self._counted(self.session.track(readings, smooth=options.smooth))
            yield number, self._counted(self.session.end_stretch())
        check_heard(self._heard, self.nodes_m, options.nodes or options.log)

    def _meet_targets(self, targets: set[str]) -> None:
        if NOBODY in targets and self.session.people is None:
            self.session.follow_people(self._people_settings())
        named = targets - {NOBODY}
        if named and not self._targets:
            self.session.places.starts = for_targets(self.session.places.starts, named)
        self._targets |= named

    def _people_settings(self) -> PeopleSettings:
        options = self._options
        flags = {
            "--smooth": options.smooth,
            "--3d": self.session.settings.dimensions == 3,
            "--filter": options.filter_name != DEFAULT_FILTER,
        }
        for flag, is_given in flags.items():
            if is_given:
                raise InputError(f"{flag} cannot follow the speeds with no target in {options.log}; leave it out")
        # A recording's scenery has the radars' beams.
        fixtures = self._header.scenery.nodes if self._header.scenery else ()
        views = {node.id: View(*node.beam) for node in fixtures if node.beam}
        return PeopleSettings(self.nodes_m, self.session.settings.height_m, views)

    def _counted(self, fixes: list[AnyEstimate]) -> list[AnyEstimate]:
        self._statuses.update(fix.status for fix in fixes if fix.target in self._targets)
        if self.session.people is not None:
            self.people_names.update(fix.target for fix in fixes if fix.target not in self._targets)
        return fixes

    def warnings(self) -> Iterator[str]:
        start_file = self._options.start
        name = self._options.filter_name
        starts = self.session.places.starts
        if start_file and not starts:
            yield f"{start_file} gives no position of any target"
        if start_file and (strangers := starts.keys() - self._targets):
            yield f"{start_file}: no readings of {name_some(strangers)} in {self._options.log}"
        yield from self.session.warnings()
        if self.session.people and not self.people_names and not self._targets:
            yield "found nobody in the speeds with no target; check the radars' positions and signs"
        if name in FILTERS and name != DEFAULT_FILTER and (unplaced := self._targets - starts.keys()):
            yield f"{name} needs a start, and has none for {name_some(unplaced)}; add --start, or use auto"
        lost = self._statuses["searching"]
        total = self._statuses.total()
        if lost > total / 5:
            causes = "too few readings, long gaps, a target that never moves, or a wrong carrier or node position"
            yield f"{lost} of {total} fixes are 'searching' and cannot be trusted; look for {causes}"


def _settings(
    options: TrackOptions, header: Header, nodes_m: Mapping[str, Point], offsets_m: Mapping[str, float]
) -> SessionSettings:
    is_recorded_in_3d = header.dimensions == 3 and options.filter_name == DEFAULT_FILTER
    dimensions = 3 if options.spatial or is_recorded_in_3d else 2
    return SessionSettings(
        nodes_m,
        filter=load_filter(options.filter_name, "--filter", dimensions),
        carrier_hz=options.carrier_hz or header.carrier_hz,
        wave_speed_mps=options.wave_speed_mps or header.wave_speed_mps,
        height_m=header.height_m if options.height_m is None else options.height_m,
        target_heights_m=header.target_heights_m if options.height_m is None else {},
        dimensions=dimensions,
        models=options.models,
        range_offsets_m=header.range_offsets_m | dict(offsets_m),
    )
