"""What came of a run, gathered from its messages and scored against the truth."""

from __future__ import annotations

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dopplernet.broker.bus import DROP_COUNTS
from dopplernet.broker.messages import (
    Grant,
    Health,
    Heard,
    Listen,
    Message,
    Placed,
    Pose,
    Reading,
    Receipt,
    Request,
    Truth,
)
from dopplernet.broker.recording import read_messages
from dopplernet.estimator import records
from dopplernet.nodes.atlas import Atlas
from dopplernet.nodes.estimator import measured, start_at

LONGEST_GAP_S = 1.5
# A window that opens further ahead of its grant than this is counted with the grant before.
EARLIEST_S = 0.02


class Outcome:
    def __init__(self, messages: Iterable[Message]) -> None:
        self.readings: list[records.Reading] = []
        self.starts: dict[tuple[str, float], records.Start] = {}  # by tag and the time at which it woke
        self.receipts: list[Receipt] = []
        self.truth: list[tuple[float, Pose]] = []
        self.grants: dict[Grant, None] = {}
        self.listens: list[Listen] = []
        self.collisions = 0
        self._placings: dict[tuple[str, bool], Placed] = {}
        self._warnings: dict[str, str] = {}
        self._counts: dict[str, dict[str, int]] = {}
        self._counts_before_restarts: Counter[str] = Counter()
        for message in messages:
            self._add(message)

    @classmethod
    def of_recording(cls, path: Path) -> Outcome:
        return cls(envelope.body for _, envelope in read_messages(path))

    def _add(self, message: Message) -> None:
        match message:
            case Reading():
                self.readings += measured([message])
            case Request(last_known=place) if place is not None and place.time_s <= message.woke_s + 1e-3:
                self.starts.setdefault((message.tag, message.woke_s), start_at(place))
            case Receipt():
                self.receipts.append(message)
            case Placed():
                self._placings[message.node, message.place is None] = message
            case Truth():
                self.truth += [(message.time_s, pose) for pose in message.poses]
            case Grant():
                self.grants[message] = None
            case Listen() if message.sampling != "radar":
                self.listens.append(message)
            case Heard():
                self.collisions += message.collided
            case Health():
                self._add_health(message)

    def _add_health(self, health: Health) -> None:
        # One cause may be told again with other names, so each is kept in its newest wording.
        self._warnings |= {re.split("[:;]", words)[0]: words for words in health.warnings}
        before = self._counts.get(health.node, {})
        # Counts only grow, so far smaller ones are a new process's. Slightly smaller ones were overtaken.
        sent, sent_before = health.counts.get("sent", 0), before.get("sent", 0)
        if sent < sent_before / 2:
            self._counts_before_restarts.update(before)
        if not sent_before / 2 <= sent < sent_before:
            self._counts[health.node] = health.counts

    def atlas(self, nodes_m: Mapping[str, Sequence[float]]) -> Atlas:
        """The given positions, and those that the anchors' survey had reached by the end."""
        atlas = Atlas(nodes_m)
        for placed in self._placings.values():
            atlas.hear(placed)
        return atlas

    def turn_truth(self, matrix: records.Array, shift_m: records.Array) -> None:
        """Put the truth into another frame, such as that of a survey."""

        def turned(pose: Pose) -> Pose:
            (x_m, y_m), (vx, vy) = (np.array([[pose.x_m, pose.y_m], [pose.vx_mps, pose.vy_mps]]) @ matrix).tolist()
            return Pose(pose.target, x_m + float(shift_m[0]), y_m + float(shift_m[1]), pose.z_m, vx, vy)

        self.truth = [(time_s, turned(pose)) for time_s, pose in self.truth]

    def warnings(self) -> list[str]:
        return list(self._warnings.values())

    def counts(self) -> Counter[str]:
        """The nodes' counters, added up."""
        return sum(map(Counter, self._counts.values()), self._counts_before_restarts)

    def errors_m(self) -> dict[str, list[float]]:
        """Each target's horizontal error at each of its fixes."""
        paths, fixes = defaultdict(list), defaultdict(list)
        for time_s, pose in self.truth:
            paths[pose.target].append((time_s, pose.x_m, pose.y_m))
        for fix in (receipt.fix for receipt in self.receipts):
            fixes[fix.target].append((fix.time_s, fix.x_m, fix.y_m))
        errors_m = {}
        for target in fixes.keys() & paths.keys():
            (true_s, *true_m), (times_s, *found_m) = (
                np.array(sorted(paths[target])).T,
                np.array(fixes[target]).T,
            )
            misses_m = [found - np.interp(times_s, true_s, true) for found, true in zip(found_m, true_m, strict=True)]
            errors_m[target] = np.hypot(*misses_m).tolist()
        return dict(sorted(errors_m.items()))

    def window_spreads_s(self) -> list[float]:
        """For each grant, the true time between the first and the last anchor's start of its window."""
        if not self.grants:
            return []
        firsts_s, staggered = zip(*sorted({(grant.start_s, grant.staggered) for grant in self.grants}), strict=True)
        borders_s = np.array(firsts_s[1:]) - EARLIEST_S
        windows = defaultdict(list)
        for listen in self.listens:
            windows[int(np.searchsorted(borders_s, listen.start_s))].append(listen.start_s)
        return [max(starts) - min(starts) for index, starts in windows.items() if not staggered[index]]

    def summary(self, targets: Sequence[str], duration_s: float) -> dict[str, Any]:
        errors_m, counts = self.errors_m(), self.counts()
        receipts = defaultdict(list)
        for receipt in self.receipts:
            receipts[receipt.target].append(receipt)
        return {
            "duration_s": round(duration_s, 3),
            **_scores(self.receipts, [error for errors in errors_m.values() for error in errors], duration_s),
            "targets": {name: _scores(receipts[name], errors_m.get(name, []), duration_s) for name in targets},
            "rounds": sum(not grant.calibrating for grant in self.grants),
            "calibration_windows": sum(grant.calibrating for grant in self.grants),
            "collisions": self.collisions,
            "window_spread_s": _spread(self.window_spreads_s()),
            "messages": {name: counts[name] for name in ("sent", "received")},
            "losses": {name: counts[name] for name in (*DROP_COUNTS, "late_grants", "late_readings")},
            "warnings": self.warnings() + self._doubts(receipts, duration_s),
        }

    def _doubts(self, receipts: Mapping[str, Sequence[Receipt]], duration_s: float) -> list[str]:
        found = [
            f"most fixes of {target} are 'searching', and cannot be trusted"
            for target, own in receipts.items()
            if sum(receipt.fix.status == "searching" for receipt in own) > len(own) / 2
        ]
        # The world speaks all the time, so a gap in the truth is one in the bus or in the recording.
        times_s = sorted([0.0, duration_s, *(time_s for time_s, _ in self.truth)])
        gap_s, from_s = max((later_s - time_s, time_s) for time_s, later_s in itertools.pairwise(times_s))
        if self.truth and gap_s > LONGEST_GAP_S:
            found.append(f"nothing was recorded from {from_s:.1f} s to {from_s + gap_s:.1f} s; was the broker down?")
        return found


def _scores(receipts: Sequence[Receipt], errors_m: Sequence[float], duration_s: float) -> dict[str, Any]:
    arrivals_s = [receipt.fix.time_s + receipt.fix.window_s / 2 + receipt.latency_s for receipt in receipts]
    return {
        "fixes": len(receipts),
        "fixes_per_s": round(len(receipts) / duration_s, 3) if duration_s else 0.0,
        "statuses": dict(sorted(Counter(receipt.fix.status for receipt in receipts).items())),
        "first_fix_s": round(min(arrivals_s), 3) if receipts else None,
        "error_m": _spread(errors_m),
        "latency_s": _spread([receipt.latency_s for receipt in receipts]),
    }


def _spread(values: Sequence[float]) -> dict[str, float] | None:
    if not values:
        return None
    median, p95, most = np.percentile(values, [50, 95, 100])
    figures = {"mean": np.mean(values), "median": median, "p95": p95, "max": most}
    return {name: round(float(figure), 6) for name, figure in figures.items()}
