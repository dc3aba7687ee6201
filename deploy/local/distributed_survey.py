"""Runs the anchors' survey actors over a log of ranges, on virtual time. The log stands in for the tags."""

from __future__ import annotations

import asyncio
import itertools
import math
import statistics
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from dopplernet.broker.actor import Runtime
from dopplernet.broker.messages import Placed, Sighting, SurveyNote
from dopplernet.broker.time.clock import Clock
from dopplernet.broker.time.virtual import run_on_virtual_time
from dopplernet.broker.topics import TOPICS, Subscription
from dopplernet.broker.transport.bus import Impairment
from dopplernet.broker.transport.memory import MemoryBus, MemoryHub
from dopplernet.estimator.records import Reading
from dopplernet.estimator.survey import reasons
from dopplernet.estimator.survey.distributed.survey_map import SITE_FRAME, SurveyMap
from dopplernet.estimator.survey.frame import References, Tape, align, find_frame
from dopplernet.estimator.survey.ranges import FULL_EVENT
from dopplernet.estimator.survey.result import Placement, Survey
from dopplernet.nodes.support.sightings import sightings
from dopplernet.nodes.surveyor import STEP_S, AnchorSurveyor

SITE = "survey"
# Ranges that come one at a time are sent on in bundles of this many.
BUNDLE = 16
# The survey has converged when CHECK_STEPS steps move the nodes by less than SETTLED of their sigma, on average.
CHECK_STEPS = 10
SETTLED = 0.02
MAX_STEPS = 1000


@dataclass(frozen=True)
class Traffic:
    """The cost of a distributed survey, averaged over its nodes and steps.

    `messages` and `sent_bytes` are what a node sends to its neighbours in one step.
    """

    steps: int
    messages: float
    sent_bytes: float
    neighbours: float
    state_bytes: float


class _CountingHub(MemoryHub):
    """An in-memory hub that counts the anchors' survey messages and their bytes."""

    notes = note_bytes = 0

    def send(self, topic: str, payload: bytes) -> None:
        if f"/{TOPICS[SurveyNote].name}/" in topic:
            self.notes += 1
            self.note_bytes += len(payload)
        super().send(topic, payload)


class SurveyNetwork:
    """Runs one survey actor for each node, on the current event loop."""

    def __init__(
        self,
        nodes_m: Mapping[str, Sequence[float]],
        target_heights_m: Mapping[str, float],
        tapes: Sequence[Tape] = (),
        impairment: Impairment | None = None,
    ) -> None:
        self.hub = _CountingHub()
        self.actors: dict[str, AnchorSurveyor] = {}
        self._survey_map = SurveyMap(nodes_m)
        self._heights_m = {node: place[2] for node, place in nodes_m.items()}
        self._target_heights_m = target_heights_m
        self._references = References.of(nodes_m, tapes)
        self._impairment = impairment
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._own_bus = MemoryBus(self.hub, SITE, "tag")

    async def start(self) -> None:
        await self._own_bus.open([Subscription(Placed)], lambda envelope: self._hear(envelope.body))
        for node in self._heights_m:
            await self.restart(node)
        await asyncio.sleep(STEP_S / 100)

    async def restart(self, node: str) -> None:
        if node in self.actors:
            self.actors[node].runtime.stop()
            await self._tasks[node]
        runtime = Runtime(MemoryBus(self.hub, SITE, node, self._impairment), Clock(), is_reference=True)
        self.actors[node] = AnchorSurveyor(runtime, self._heights_m, self._target_heights_m, self._references)
        await runtime.connect(self.actors[node])
        self._tasks[node] = asyncio.create_task(runtime.run())

    async def play(self, readings: Sequence[Reading]) -> None:
        """Send each node the ranging events that it heard. No time passes, so each node builds its patch only once."""
        for sighting in _sightings([r for r in readings if r.kind == "range_m" and r.node in self.actors]):
            self._own_bus.publish(sighting)
            await asyncio.sleep(0)

    async def converge(self, report: Callable[[int], None] = lambda _: None) -> Traffic:
        before: dict[str, Placement] = {}
        notes, note_bytes = self.hub.notes, self.hub.note_bytes
        for steps in range(CHECK_STEPS, MAX_STEPS + 1, CHECK_STEPS):  # noqa: B007
            failed, _ = await asyncio.wait(
                self._tasks.values(), timeout=CHECK_STEPS * STEP_S, return_when=asyncio.FIRST_COMPLETED
            )
            for task in failed:
                task.result()
            now = self._survey_map.best()[1]
            report(len(now))
            if now.keys() == before.keys() and _has_settled(before, now):
                break
            before = now
        each = steps * len(self.actors)
        neighbours = statistics.fmean(len(actor.stitcher.notes) for actor in self.actors.values())
        state_bytes = statistics.fmean(map(_state_bytes, self.actors.values()))
        return Traffic(
            steps, (self.hub.notes - notes) / each, (self.hub.note_bytes - note_bytes) / each, neighbours, state_bytes
        )

    def survey(self) -> Survey:
        frame_name, placed = self._survey_map.best()
        warnings = [words for actor in self.actors.values() for words in actor.warnings()]
        if placed and frame_name != SITE_FRAME:  # orient the map as the central survey does
            frame = find_frame(
                {node: np.array(place[:2]) for node, place in placed.items()}, self._references, math.inf
            )
            for node, place in placed.items():
                x_m, y_m = frame.apply(np.array(place[:2])).tolist()
                placed[node] = place._replace(x_m=x_m, y_m=y_m)
            warnings += frame.warnings
        reports = self._survey_map.reports
        unplaced = {node: reports[node].reason or reasons.SEPARATE for node in self.actors if node not in placed}
        offsets_m = {node: own_m for node, own_m in self._survey_map.range_offsets_m().items() if node in placed}
        return Survey(placed, unplaced, list(dict.fromkeys(warnings)), offsets_m=offsets_m)

    def _hear(self, message: object) -> None:
        assert isinstance(message, Placed)
        self._survey_map.hear(message)


def survey_distributed(
    readings: Sequence[Reading],
    nodes_m: Mapping[str, Sequence[float]],
    target_heights_m: Mapping[str, float],
    tapes: Sequence[Tape] = (),
    impairment: Impairment | None = None,
    report: Callable[[int], None] = lambda _: None,
) -> tuple[Survey, Traffic]:
    async def main() -> tuple[Survey, Traffic]:
        network = SurveyNetwork(nodes_m, target_heights_m, tapes, impairment)
        await network.start()
        await network.play(readings)
        traffic = await network.converge(report)
        return network.survey(), traffic

    return run_on_virtual_time(main())


def _sightings(readings: Sequence[Reading]) -> Iterator[Sighting]:
    sizes = Counter(reading[:2] for reading in readings)
    bundles: dict[str, list[tuple[float, str, float]]] = {}
    for (time_s, target), event in itertools.groupby(sorted(readings), key=lambda reading: reading[:2]):
        bundle = bundles.setdefault(target, [])
        bundle += [(time_s, reading.node, reading.value) for reading in event]
        if sizes[time_s, target] >= FULL_EVENT - 1 or len(bundle) >= BUNDLE:
            yield from sightings(target, bundles.pop(target))
    for target, bundle in bundles.items():
        yield from sightings(target, bundle)


def _has_settled(before: Mapping[str, Placement], now: Mapping[str, Placement]) -> bool:
    if not now:
        return True
    old = np.array([before[node] for node in now])
    new = np.array(list(now.values()))
    rotation, shift_m = align(old[:, :2], new[:, :2])
    return bool(
        np.linalg.norm(old[:, :2] @ rotation + shift_m - new[:, :2], axis=1).mean() <= SETTLED * new[:, 2].mean() + 1e-6
    )


def _state_bytes(actor: AnchorSurveyor) -> int:
    """Return the size of the actor's state, encoded as msgpack."""
    stitcher = actor.stitcher
    return len(msgspec.msgpack.encode([list(actor.maker.readings), stitcher.patch, stitcher.notes, stitcher.landmarks]))
