"""Checks what devices send, gathers it into rounds, and publishes those as readings. It publishes no fix or order."""

from __future__ import annotations

import asyncio
import statistics
import time
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import partial
from typing import Literal
from urllib.parse import quote

from msgspec import UNSET

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import INSTANT_S, ReadingMessage, Upload, UploadResult
from dopplernet.broker.roster import Roster
from dopplernet.broker.transport.mqtt_client import Login, MqttClient, MqttError
from dopplernet.broker.transport.mqtt_session import Session
from dopplernet.estimator.models.model import Model
from dopplernet.formats.units import SECONDS, TIME_WORDS, unix_unit
from dopplernet.nodes.inlet import payloads
from dopplernet.nodes.inlet.limits import InletLimits
from dopplernet.nodes.inlet.payloads import Cause, RefusalError, Report
from dopplernet.nodes.support.sightings import sightings

# A reading older or earlier than this shows a wrong clock. One from the future would also make every true reading after
# it look late.
MAX_AGE_S = 600.0
MAX_EARLY_S = 2.0
# The offset from site time to Unix time is updated only when it has moved by this much, so that readings with the same
# timestamp get the same site time.
WALL_STEP_S = 0.05
# When all start together, the first readings wait this long at most for an estimator.
STARTING_S = 5.0
REPORTS_KEPT = 10_000
WARNING_S = 60.0
CAUSES_IN_A_RESULT = 5
REFUSALS: dict[Cause, str] = {
    "malformed": "the inlet refuses what is malformed",
    "oversized": "the inlet refuses what is oversized",
    "unknown_node": "the inlet refuses readings of unknown nodes",
    "implausible": "the inlet refuses readings that are not of the present",
    "over_limit": "the inlet refuses what is over its limits",
}


@dataclass(frozen=True)
class InletSettings:
    login: Login | None
    form: Literal["plain", "espresense"]
    nodes: Collection[str]
    estimators: Sequence[str]
    robots: Collection[str]  # robots steer by their readings, so none may come from outside
    patterns: Sequence[str]
    gather_s: float
    max_targets: int
    max_readings_per_s: float
    surveys: bool
    models: Mapping[str, Model]  # of the kinds that it takes
    espresense_kind: str


@dataclass
class _Gathering:
    """One target's reports that wait to be published, each with its site time."""

    deadline: asyncio.TimerHandle
    times_s: dict[Report, float] = field(default_factory=dict)


class Inlet(Actor):
    """Takes readings from MQTT and HTTP, and publishes those that pass its checks and limits."""

    role = "inlet"

    def __init__(self, runtime: Runtime, settings: InletSettings) -> None:
        super().__init__(runtime)
        self._settings = settings
        self._limits = InletLimits(settings.max_targets, settings.max_readings_per_s)
        self._estimators = Roster(runtime, settings.estimators)
        self._gatherings: dict[str, _Gathering] = {}
        self._stamped: OrderedDict[Report, None] = OrderedDict()
        self._refusals: dict[Cause, tuple[float, str]] = {}
        self._epoch_s = 0.0  # the Unix time of site time zero
        runtime.subscribe(Upload, self._hear_upload)
        if settings.login is not None:
            session = Session(self.role, settings.login)
            runtime.attach(partial(session.serve, self._listen), session.warnings)

    def warnings(self) -> Sequence[str]:
        return [
            f"{REFUSALS[cause]}: {self.runtime.counts[cause]} so far. The last: {detail}"
            for cause, (refused_s, detail) in self._refusals.items()
            if self.runtime.now_s() - refused_s < WARNING_S
        ]

    async def _listen(self, client: MqttClient) -> None:
        is_plain = self._settings.form == "plain"
        topics = f"positions/{quote(self.runtime.site, safe='')}/readings" if is_plain else payloads.ESPRESENSE_TOPICS
        await self.runtime.started.wait()
        if not await client.subscribe([topics], qos=1):
            raise MqttError(f"it does not allow a subscription to {topics}")
        async for message in client.messages():
            if message.retain:
                self._refuse(RefusalError("implausible", "the broker had retained it; publish without retain"))
            elif is_plain:
                self._take_plain(bytes(message.payload))
            else:
                kind = self._settings.espresense_kind
                self._take_each([partial(payloads.read_espresense, message.topic, bytes(message.payload), kind)])

    def _hear_upload(self, upload: Upload) -> None:
        accepted, refusals = self._take_plain(upload.body)
        causes = tuple(dict.fromkeys(map(str, refusals)))[:CAUSES_IN_A_RESULT]
        self.runtime.publish(UploadResult(upload.id, accepted, Counter(one.cause for one in refusals), causes))

    def _take_plain(self, payload: bytes) -> tuple[int, list[RefusalError]]:
        try:
            entries = payloads.split(payload)
        except RefusalError as refusal:
            return 0, [self._refuse(refusal)]
        return self._take_each([partial(payloads.read_plain, entry, self._settings.models) for entry in entries])

    def _take_each(self, readers: Sequence[Callable[[], Report]]) -> tuple[int, list[RefusalError]]:
        """Parse and take each report. Return how many were accepted, and why the others were not."""
        now_s = self.runtime.now_s()
        refusals = []
        targets = dict[str, None]()
        epoch_s = time.time() - now_s
        if abs(epoch_s - self._epoch_s) > WALL_STEP_S:
            self._epoch_s = epoch_s
        for read in readers:
            try:
                report = read()
                self._take(report, now_s)
                targets[report.target] = None
            except RefusalError as refusal:
                refusals.append(self._refuse(refusal))
        for target in targets:
            gathering = self._gatherings.get(target)
            if gathering and len({report.node for report in gathering.times_s}) == len(self._settings.nodes):
                self._hand_on(target)
        return len(readers) - len(refusals), refusals

    def _take(self, report: Report, now_s: float) -> None:
        target = report.target
        counts = self.runtime.counts
        if not any(fnmatchcase(target, pattern) for pattern in self._settings.patterns):
            counts["unwanted"] += 1
            return
        time_s = now_s if report.unix_s is None else report.unix_s - self._epoch_s
        self._check(report, now_s - time_s)
        if report in self._stamped or (target in self._gatherings and report in self._gatherings[target].times_s):
            counts["repeated_readings"] += 1
            return
        self._limits.admit(target, now_s)
        if report.unix_s is not None:
            self._stamped[report] = None
            if len(self._stamped) > REPORTS_KEPT:
                self._stamped.popitem(last=False)
        if target not in self._gatherings:
            due = self.runtime.call_at(now_s + self._settings.gather_s, partial(self._hand_on, target))
            self._gatherings[target] = _Gathering(due)
        self._gatherings[target].times_s[report] = time_s
        counts["readings"] += 1

    def _check(self, report: Report, age_s: float) -> None:
        for node in (report.node, report.reference or report.node):
            if node not in self._settings.nodes:
                raise RefusalError("unknown_node", f"the site has no node {node[:70]!r}; add it as an [[anchor]]")
        if report.target in self._settings.robots:
            raise RefusalError("malformed", f"{report.target!r} is a robot, which takes no readings from outside")
        if not -MAX_EARLY_S <= age_s <= MAX_AGE_S:
            when = f"{abs(age_s):.4g} s {'ago' if age_s > 0 else 'from now'}"
            remedy = "give Unix seconds from a clock that is set"
            if unit := unix_unit(report.unix_s or 0.0):
                remedy = f"it looks like {TIME_WORDS[unit]}, so divide it by {1 / SECONDS[unit]}"
            raise RefusalError("implausible", f"{report.node}'s time is {when}; {remedy}, or leave time out")

    def _refuse(self, refusal: RefusalError) -> RefusalError:
        self.runtime.counts[refusal.cause] += 1
        self._refusals[refusal.cause] = (self.runtime.now_s(), str(refusal))
        return refusal

    def _hand_on(self, target: str) -> None:
        gathering = self._gatherings[target]
        now_s = self.runtime.now_s()
        gathering.deadline.cancel()
        if now_s < self.runtime.began_s() + STARTING_S and not self._estimators.up():
            gathering.deadline = self.runtime.call_at(now_s + self._settings.gather_s, partial(self._hand_on, target))
            return
        del self._gatherings[target]
        rounds = sorted(rounds_of(gathering.times_s).items())
        for time_s, reports in rounds:
            if time_s > now_s:  # the sender's clock is a little ahead
                self.runtime.call_at(time_s, partial(self._publish, time_s, reports))
            else:
                self._publish(time_s, reports)
        if self._settings.surveys:
            ranges = ((time_s, one.node, one.value) for time_s, own in rounds for one in own if one.kind == "range_m")
            for sighting in sightings(target, ranges):
                self.runtime.publish(sighting)

    def _publish(self, time_s: float, reports: Sequence[Report]) -> None:
        for target, node, kind, value, _, reference in reports:
            of_round = (time_s, INSTANT_S, len(reports))
            self.runtime.publish(
                ReadingMessage(node, target, kind, value, *of_round, external=True, reference=reference or UNSET)
            )


def rounds_of(times_s: dict[Report, float]) -> dict[float, list[Report]]:
    """Group one target's reports into rounds, by site time.

    Reports with the same timestamp form a round. Reports with no timestamp form a round until one of their nodes
    reports again.
    """
    rounds = defaultdict[float, list[Report]](list)
    unstamped = list[dict[tuple[str, str, str], Report]]()
    for report, time_s in times_s.items():
        key = (report.node, report.kind, report.reference)
        if report.unix_s is not None:
            rounds[time_s].append(report)
        elif unstamped and key not in unstamped[-1]:
            unstamped[-1][key] = report
        else:
            unstamped.append({key: report})
    for reports in unstamped:
        rounds[statistics.mean(times_s[report] for report in reports.values())] += reports.values()
    return rounds
