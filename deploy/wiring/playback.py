"""A log that is played through a site, in place of its devices."""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import msgspec

from dopplernet.broker.messages import INSTANT_S, MAX_SPEEDS, ReadingMessage
from dopplernet.broker.time.clock import Clock
from dopplernet.deploy.site.schema import AnchorConfig, NodeConfig, Site
from dopplernet.estimator import records
from dopplernet.estimator.tracking.people.names import PEOPLE

# The log starts this many real seconds after the run does, so that every node is ready.
LEAD_S = 0.5


@dataclass(frozen=True)
class Playback:
    """A log's readings, arranged for the nodes to play. Site time is the log's clock, at `speed` times real time."""

    readings: Mapping[str, Sequence[ReadingMessage]]  # by node, in order of time
    heights_m: Mapping[str, float]  # by target
    starts: Sequence[tuple[str, records.Start]]
    first_s: float
    lasts_s: Mapping[str, float]  # the time of each target's last reading
    speed: float

    @classmethod
    def of(
        cls,
        rows: Iterable[records.AnyReading],
        heights_m: Mapping[str, float],
        starts: Iterable[tuple[str, records.Start]],
        speed: float,
    ) -> Playback:
        rows = sorted(set(rows))
        readings = defaultdict(list)
        firsts_s = dict[str, float]()
        # The speeds that one radar reports at one time, which have no target, go in a single message.
        groups = [
            list(group)
            for _, group in itertools.groupby(rows, key=lambda row: row[:3] if row.target == records.NOBODY else row)
        ]
        sizes = Counter((row.time_s, row.target) for row, *_ in groups)
        for row, *others in groups:
            firsts_s.setdefault(row.target, row.time_s)
            size = sizes[row.time_s, row.target]
            speeds_mps = tuple(one.value for one in (row, *others))[:MAX_SPEEDS]
            message = ReadingMessage(
                *(row.node, row.target or PEOPLE, row.kind, row.value, row.time_s, INSTANT_S, size),
                external=True,
                reference=row.reference or msgspec.UNSET,
                speeds_mps=speeds_mps if row.target == records.NOBODY else msgspec.UNSET,
            )
            readings[row.node].append(message)
        # Give each start a time, so that it stays correct for an estimator that first sees the target later.
        dated = [
            (target, replace(start, time_s=firsts_s[target]) if start.time_s is None else start)
            for target, start in starts
            if target in firsts_s
        ]
        lasts_s = {target: time_s for time_s, target in sizes}
        return cls(dict(readings), heights_m, dated, rows[0].time_s, lasts_s, speed)

    @property
    def length_s(self) -> float:
        return max(self.lasts_s.values()) - self.first_s

    def clock(self) -> Clock:
        return Clock(offset_s=self.first_s - LEAD_S * self.speed, drift=self.speed - 1)

    def real_time_s(self) -> float:
        """Return the real seconds from the start of the run until the whole log has been played."""
        return LEAD_S + self.length_s / self.speed

    def log_time_s(self, real_time_s: float) -> float:
        return min(max(real_time_s - LEAD_S, 0.0) * self.speed, self.length_s)

    def rounds_within(self, log_time_s: float) -> int:
        rounds = {(reading.time_s, reading.target) for played in self.readings.values() for reading in played}
        return sum(time_s - self.first_s <= log_time_s + INSTANT_S for time_s, _ in rounds)

    def for_node(self, node: str) -> Playback:
        return replace(self, readings={node: self.readings.get(node, ())})


def played_site(site: Site, nodes_m: Mapping[str, tuple[float, float, float]], offsets_m: Mapping[str, float]) -> Site:
    """Return the site with these nodes and range offsets, and without anything that measures or moves by itself."""
    radars = tuple(msgspec.structs.replace(node, device=[]) for node in site.radar)
    others = (node for node in nodes_m if all(node != radar.id for radar in radars))
    return msgspec.structs.replace(
        site,
        anchor=tuple(
            AnchorConfig(id=node, position=list(nodes_m[node]), receiver="none", range_offset_m=offsets_m.get(node))
            for node in others
        ),
        radar=radars,
        estimator=site.estimator or (NodeConfig(id="estimator"),),
        assistant=(),
        tape=(),
        tag=(),
        robot=(),
        target=None,
        inlet=None,
    )
