"""Tracks a log part by part for `track`, and keeps count of what is doubtful in it."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

from dopplernet.cli.support.log_people import LogPeople
from dopplernet.estimator.models.model import Model
from dopplernet.estimator.records import NOBODY, AnyEstimate, AnyReading, Start
from dopplernet.estimator.tracking.filters import DEFAULT_FILTER, FILTERS
from dopplernet.estimator.tracking.node_checks import name_some
from dopplernet.estimator.tracking.tracker import Tracker
from dopplernet.formats.logs.limits import LogLimits
from dopplernet.formats.logs.loading import Log, check_heard, check_wave, nodes_named, placed_nodes
from dopplernet.formats.places.tables import NodeTable, Point, for_targets
from dopplernet.formats.plugins.lookup import load_filter
from dopplernet.formats.text import InputError

# Each target learns about each node, so memory grows with their product.
MAX_TARGETS = 10_000
MAX_PAIRS = 4_000_000
# How far a target may have gone while its clock restarted, for the filters that cannot search.
RESTART_SIGMA_M = 5.0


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


def limits_among(log: Path, nodes_m: Mapping[str, Point]) -> LogLimits:
    placed = placed_nodes(nodes_m)
    return LogLimits(log, placed, min(MAX_TARGETS, MAX_PAIRS // max(len(placed), 1)))


class LogTracker:
    def __init__(
        self, options: TrackOptions, source: Log, nodes: NodeTable | None, starts: Mapping[str, Start]
    ) -> None:
        """`nodes` and `starts` are what the options' files hold."""
        self._options = options
        self._header = source.header
        if nodes is None and not source.nodes_m:
            raise InputError(f"{options.log}: it does not say where its nodes are; add --nodes FILE")
        self.nodes_m = placed_nodes(source.nodes_m if nodes is None else nodes.nodes.places_m)
        self._range_offsets_m = self._header.range_offsets_m | (nodes.range_offsets_m if nodes else {})
        is_recorded_so = self._header.dimensions == 3 and options.filter_name == DEFAULT_FILTER
        self.dimensions = 3 if options.spatial or is_recorded_so else 2
        self._filter = load_filter(options.filter_name, "--filter", self.dimensions)
        self._starts: dict[str, list[Start]] = defaultdict(list)
        for target, start in starts.items() if options.start else source.starts:
            self._starts[target].append(start)
        self._wave = (
            options.carrier_hz or self._header.carrier_hz,
            options.wave_speed_mps or self._header.wave_speed_mps,
        )
        self._height_m = self._header.height_m if options.height_m is None else options.height_m
        self._tracker: Tracker | None = None
        self.people: LogPeople | None = None
        self._targets = set[str]()
        self._heard = Counter[str]()
        self._statuses = Counter[str]()
        self._newest: dict[str, AnyEstimate] = {}

    def track(self, stretches: Iterable[Iterable[Sequence[AnyReading]]]) -> Iterator[tuple[int, list[AnyEstimate]]]:
        """Each stretch comes in parts. Yields the stretch's number, and a part's fixes."""
        options = self._options
        has_beats = False
        for number, parts in enumerate(stretches):
            self._restart()
            for readings in parts:
                has_beats = has_beats or check_wave(options.log, readings, self._header, *self._wave)
                self._heard += nodes_named(readings)
                if self.nodes_m:
                    yield number, self._track_all(readings)
            if self.people:
                yield number, self.people.finish()
        check_heard(self._heard, self.nodes_m, options.nodes or options.log)

    def _restart(self) -> None:
        if self._tracker is not None:
            for target, fix in self._newest.items():
                self._tracker.restart(target)
                if self._options.filter_name != DEFAULT_FILTER:
                    self._tracker.place(target, Start(fix.x_m, fix.y_m, RESTART_SIGMA_M))
            self._newest.clear()

    def _track_all(self, readings: Sequence[AnyReading]) -> list[AnyEstimate]:
        if not self.people and NOBODY in map(attrgetter("target"), readings):
            self.people = self._new_people()
        if not self.people:
            return self._track(readings)
        named = [reading for reading in readings if reading.target != NOBODY]
        unnamed = [reading for reading in readings if reading.target == NOBODY]
        return self.people.track(unnamed, self._track(named) if named else [])

    def _new_people(self) -> LogPeople:
        options = self._options
        flags = {
            "--smooth": options.smooth,
            "--3d": self.dimensions == 3,
            "--filter": options.filter_name != DEFAULT_FILTER,
        }
        for flag in (flag for flag, is_given in flags.items() if is_given):
            raise InputError(f"{flag} cannot follow the speeds with no target in {options.log}; leave it out")
        return LogPeople(self.nodes_m, self._height_m, self._header.scenery)

    def _track(self, readings: Sequence[AnyReading]) -> list[AnyEstimate]:
        options = self._options
        new = {reading.target for reading in readings} - self._targets
        if not self._targets:
            self._starts = for_targets(self._starts, new)
        self._targets |= new
        tracker = self._tracker = self._tracker or Tracker(
            self.nodes_m,
            filter_name=self._filter,
            carrier_hz=self._wave[0],
            wave_speed_mps=self._wave[1],
            height_m=self._height_m,
            target_heights_m=self._header.target_heights_m if options.height_m is None else None,
            dimensions=self.dimensions,
            models=options.models,
            range_offsets_m=self._range_offsets_m,
        )
        for target in new & self._starts.keys():
            for start in self._starts[target]:
                tracker.place(target, start)
        fixes = tracker.smooth(readings) if options.smooth else tracker.track(readings, may_rewind=False)
        self._newest.update({fix.target: fix for fix in fixes})
        self._statuses.update(fix.status for fix in fixes)
        return fixes

    def warnings(self) -> Iterator[str]:
        start, name = self._options.start, self._options.filter_name
        if start and not self._starts:
            yield f"{start} gives no position of any target"
        if start and (strangers := self._starts.keys() - self._targets):
            yield f"{start}: no readings of {name_some(strangers)} in {self._options.log}"
        yield from self._tracker.warnings() if self._tracker else ()
        yield from self.people.tracker.warnings() if self.people else ()
        if self.people and not self.people.names and not self._targets:
            yield "found nobody in the speeds with no target; check the radars' positions and signs"
        if name in FILTERS and name != DEFAULT_FILTER and (unplaced := self._targets - self._starts.keys()):
            yield f"{name} needs a start, and has none for {name_some(unplaced)}; add --start, or use auto"
        if (lost := self._statuses["searching"]) > (total := self._statuses.total()) / 5:
            causes = "too few readings, long gaps, a target that never moves, or a wrong carrier or node position"
            yield f"{lost} of {total} fixes are 'searching' and cannot be trusted; look for {causes}"
