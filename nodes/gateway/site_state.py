"""The latest state of a site, for the page, the API and the outlet.

It keeps only the nodes and targets that the scenery allows for, so its memory is bounded.
"""

from __future__ import annotations

import math
from collections import Counter, deque
from typing import Any, NamedTuple

from dopplernet.broker.actor import SILENCE_S
from dopplernet.broker.messages import (
    Crossing,
    Date,
    Fix,
    Grant,
    Health,
    Message,
    Placed,
    Progress,
    ReadingMessage,
    Receipt,
    Remembered,
    Truth,
)
from dopplernet.broker.recording.scenery import Scenery
from dopplernet.broker.transport.bus import DROP_COUNTS
from dopplernet.estimator.survey.distributed.survey_map import SurveyMap
from dopplernet.estimator.tracking.people.names import LIVE_NAMES
from dopplernet.estimator.zones import FIXES_IN_A_ROW, ZoneWatch
from dopplernet.formats.exports.fix_json import event_row, fix_row
from dopplernet.formats.records import STALE_S, STILL_MPS
from dopplernet.nodes.gateway.history import History
from dopplernet.nodes.gateway.recent_rounds import RecentRounds
from dopplernet.nodes.inlet.payloads import CAUSES
from dopplernet.nodes.support.calendar import Calendar

TRUTHS_KEPT = 32
GRANTS_KEPT = 256
EVENTS_KEPT = 200
REPORTS_KEPT = 6
SCHEDULE_S = 12.0
# An unlisted target has no way to say that it rests, so its silence may mean that it has left.
UNHEARD_S = 60.0


class HealthReport(NamedTuple):
    heard_s: float
    health: Health


def is_stale(age_s: float, vx_mps: float, vy_mps: float) -> bool:
    """Return whether a fix is too old to show where its target is. The fix of a still target never is."""
    return age_s > STALE_S and math.hypot(vx_mps, vy_mps) > STILL_MPS


class SiteState:
    def __init__(self, scenery: Scenery) -> None:
        self.scenery = scenery
        self.calendar: Calendar | None = None
        self.fixes: dict[str, Fix] = {}
        self.fix_counts: Counter[str] = Counter()
        self.latencies_s: dict[str, float] = {}
        self.errors_m: dict[str, float] = {}
        self.histories: dict[str, History] = {}
        self.rounds: dict[str, RecentRounds] = {}
        self.events: deque[Crossing] = deque(maxlen=EVENTS_KEPT)
        self.zones = ZoneWatch(scenery.zones)
        self._targets = set(scenery.targets)
        self._unlisted: dict[str, None] = {}  # the longest without a fix first
        self._reports = {node.id: deque[HealthReport](maxlen=REPORTS_KEPT) for node in scenery.nodes}
        anchors = (node for node in scenery.nodes if node.role == "anchor")
        self._survey_map = SurveyMap({node.id: node.position_m or (math.nan, math.nan, 0.0) for node in anchors})
        self._progress: dict[str, Progress] = {}
        self._grants: deque[Grant] = deque(maxlen=GRANTS_KEPT)
        self._truths: deque[Truth] = deque(maxlen=TRUTHS_KEPT)

    def hear(self, message: Message, now_s: float) -> list[Crossing]:
        """Update the state from one message, and return the zone events that it causes."""
        match message:
            case ReadingMessage() if self.knows(message.target):
                if message.target not in self.rounds:
                    self.rounds[message.target] = RecentRounds()
                self.rounds[message.target].add(message, self._heard_fix(message.target))
            case Fix() if message.target in self._targets or self.scenery.max_unlisted:
                return self._hear_fix(message)
            case Remembered() if message.target in self._targets or self.scenery.max_unlisted:
                self._remember(message)
            case Date():
                self.calendar = Calendar(message.time_s, message.utc_s)
            case Receipt() if self.knows(message.target):
                self.latencies_s[message.target] = message.latency_s
            case Health() if message.node in self._reports:
                self._reports[message.node].append(HealthReport(now_s, message))
            case Grant() if message not in list(self._grants)[-8:]:
                self._grants.append(message)
            case Placed():
                self._survey_map.hear(message)
            case Progress() if message.robot in self._targets:
                self._progress[message.robot] = message
            case Truth() if self.scenery.shows_truth:
                self._truths.append(message)
        return []

    def knows(self, target: str) -> bool:
        return target in self._targets or target in self._unlisted

    def utc_of(self, time_s: float) -> float | None:
        return self.calendar and self.calendar.utc_of(time_s)

    def _heard_fix(self, target: str) -> Fix | None:
        """Return the target's last live fix, ignoring any that the store remembered.

        A remembered fix must give way to any live one, even if a clock was set back since it was stored.
        """
        return self.fixes[target] if target in self.fix_counts else None

    def _remember(self, remembered: Remembered) -> None:
        target, fix = remembered.target, remembered.fix
        if target != fix.target or self.fix_counts[target] >= FIXES_IN_A_ROW:
            return
        self.zones.restore(target, remembered.zones)  # too few live fixes have come to decide the zones
        self.fixes[target] = self._heard_fix(target) or fix
        if target not in self._targets:
            by_age = sorted({*self._unlisted, target}, key=lambda one: (one in self.fix_counts, self.fixes[one].time_s))
            self._unlisted = dict.fromkeys(by_age)
            self._make_room()

    def _hear_fix(self, fix: Fix) -> list[Crossing]:
        if (last := self._heard_fix(fix.target)) and fix.time_s <= last.time_s:
            return []
        if fix.target not in self._targets:
            self._unlisted.pop(fix.target, None)
            self._unlisted[fix.target] = None
            self._make_room()
        self.fixes[fix.target] = fix
        self.fix_counts[fix.target] += 1
        if fix.target in self.rounds:
            self.rounds[fix.target].add_fix(fix)
        if self._truths:
            truth = min(self._truths, key=lambda truth: abs(truth.time_s - fix.time_s))
            since_s = fix.time_s - truth.time_s
            is_person = fix.target in LIVE_NAMES
            poses = (pose for pose in truth.poses if is_person or pose.target == fix.target)
            if true_m := [(pose.x_m + pose.vx_mps * since_s, pose.y_m + pose.vy_mps * since_s) for pose in poses]:
                self.errors_m[fix.target] = min(math.dist(one_m, (fix.x_m, fix.y_m)) for one_m in true_m)
        if fix.status != "searching":
            if fix.target not in self.histories:
                self.histories[fix.target] = History()
            self.histories[fix.target].add(fix)
        changes = self.zones.follow(fix)
        events = [Crossing(fix.target, zone, "enter" if entered else "leave", fix.time_s) for zone, entered in changes]
        self.events.extend(events)
        return events

    def _make_room(self) -> None:
        if len(self._unlisted) > self.scenery.max_unlisted:
            gone = next(iter(self._unlisted))
            for table in (self._unlisted, self.fixes, self.fix_counts, self.latencies_s, self.histories, self.rounds):
                table.pop(gone, None)
            self.zones.forget(gone)

    def real_age_s(self, fix: Fix, now_s: float) -> float:
        return (now_s - fix.time_s) / self.scenery.speed

    def targets(self, now_s: float) -> list[dict[str, Any]]:
        return [
            fix_row(fix, self.utc_of(fix.time_s))
            | {
                "covariance": [round(value, 4) for value in fix.covariance_m2],
                "age_s": round(now_s - fix.time_s, 3),
                "stale": self._is_stale(fix, now_s),
                "zones": self.zones.zones_of(target),
                "error_m": round(self.errors_m[target], 3) if target in self.errors_m else None,
            }
            for target, fix in sorted(self.fixes.items())
        ]

    def newest_events(self, count: int) -> list[dict[str, Any]]:
        return [event_row(event, self.utc_of(event.time_s)) for event in list(self.events)[-count:]]

    def receivers_m(self) -> dict[str, tuple[float, float, float]]:
        radars = (node for node in self.scenery.nodes if node.role == "radar")
        return self._survey_map.nodes_m() | {node.id: node.position_m for node in radars if node.position_m}

    def surveyed_offsets_m(self) -> dict[str, float]:
        return self._survey_map.range_offsets_m()

    def _is_stale(self, fix: Fix, now_s: float) -> bool:
        if fix.target in self._unlisted and now_s - fix.time_s > UNHEARD_S:
            return True
        return is_stale(self.real_age_s(fix, now_s), fix.vx_mps, fix.vy_mps)

    def nodes(self, now_s: float) -> list[dict[str, Any]]:
        placed = self._survey_map.best()[1]
        rows = []
        for node in self.scenery.nodes:
            place = placed.get(node.id)
            report = self._survey_map.reports.get(node.id)
            row: dict[str, Any] = {
                "id": node.id,
                "role": node.role,
                "position": list(place[:2]) if place else node.position_m and list(node.position_m[:2]),
                "sigma": place.sigma_m if place else None,
            } | self._vitals(self._reports[node.id], now_s)
            if report and not place:
                row["warnings"] = [
                    *row["warnings"],
                    f"{node.id} is not placed: {report.reason or 'it has not joined the map'}",
                ]
            rows.append(row)
        return rows

    def _vitals(self, reports: deque[HealthReport], now_s: float) -> dict[str, Any]:
        if not reports:
            return {
                "state": "unheard",
                "heard_ago_s": None,
                "clock_offset_s": None,
                "readings_per_s": None,
                "drops": 0,
                "warnings": [],
            }
        (first_s, first), (heard_s, health) = reports[0], reports[-1]
        ago_s = max(0.0, now_s - heard_s) / self.scenery.speed
        state = "silent" if ago_s > SILENCE_S and health.state != "offline" else health.state
        readings = max(0, health.counts.get("readings", 0) - first.counts.get("readings", 0))
        return {
            "state": state,
            "heard_ago_s": round(ago_s, 1),
            "clock_offset_s": round(health.clock_offset_s, 4),
            "readings_per_s": round(readings / max(heard_s - first_s, 1.0), 1) if "readings" in health.counts else None,
            "drops": sum(health.counts.get(name, 0) for name in DROP_COUNTS),
            "warnings": list(health.warnings) if state == "up" else [],
        }

    def refusals(self) -> dict[str, int] | None:
        """Return how many inputs the inlet has refused since it started, by cause, or None if no inlet reports."""
        for node in self.scenery.nodes:
            if node.role == "inlet" and self._reports[node.id]:
                return {cause: self._reports[node.id][-1].health.counts.get(cause, 0) for cause in CAUSES}
        return None

    def robots(self) -> list[dict[str, Any]]:
        return [
            {
                "id": robot,
                "state": one.state,
                "reason": one.reason,
                "route": one.route_m,
                "heading_rad": one.heading_rad,
            }
            for robot, one in sorted(self._progress.items())
        ]

    def schedule(self, now_s: float) -> list[dict[str, Any]]:
        return [
            {
                "start_s": round(grant.start_s, 3),
                "window_s": grant.window_s,
                "assistant": grant.assistant.node,
                "tags": [tag.node for tag in grant.tags],
                "calibrating": grant.calibrating,
            }
            for grant in self._grants
            if grant.end_s > now_s - SCHEDULE_S
        ]

    def truth(self, now_s: float) -> list[dict[str, Any]]:
        newest = [truth for truth in list(self._truths)[-1:] if now_s - truth.time_s < STALE_S]
        return [
            {
                "target": pose.target,
                "time": truth.time_s,
                "x": round(pose.x_m, 3),
                "y": round(pose.y_m, 3),
                "vx": round(pose.vx_mps, 3),
                "vy": round(pose.vy_mps, 3),
            }
            for truth in newest
            for pose in truth.poses
        ]
