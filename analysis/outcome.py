"""Gathers the results of a run from its messages."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np

from dopplernet.broker.messages import Grant, Health, Heard, Listen, Message, Progress, Receipt, TruePose, Truth
from dopplernet.estimator import records
from dopplernet.estimator.tracking.people.names import LIVE_NAMES
from dopplernet.formats.logs.loading import LogCollector

# A window that opens more than this long before its grant's start is attributed to the previous grant.
EARLIEST_S = 0.02


def misses_m(found: records.Array, path: records.Array) -> list[float]:
    """Return the horizontal distance of each row of `found` from `path` at that time. Rows begin with time, x, y."""
    offsets_m = (found[:, axis] - np.interp(found[:, 0], path[:, 0], path[:, axis]) for axis in (1, 2))
    return list(np.hypot(*offsets_m).tolist())


class Outcome(LogCollector):
    """Collects a run's fixes, truth, grants, counters and warnings, in addition to its log of readings."""

    def __init__(self, messages: Iterable[Message] = ()) -> None:
        self.receipts: list[Receipt] = []
        self.truth: list[tuple[float, TruePose]] = []
        self.grants: dict[Grant, None] = {}
        self.listens: list[Listen] = []
        self.progress: list[Progress] = []
        self.collisions = 0
        self._warnings: dict[str, str] = {}
        self._counts: dict[str, dict[str, int]] = {}
        self._counts_before_restarts: defaultdict[str, Counter[str]] = defaultdict(Counter)
        super().__init__(messages)

    def add(self, message: Message) -> None:
        match message:
            case Receipt():
                self.receipts.append(message)
            case Progress():
                self.progress.append(message)
            case Truth():
                self.truth += [(message.time_s, pose) for pose in message.poses]
            case Grant():
                self.grants[message] = None
            case Listen() if message.sampling not in ("radar", "radar-list", "iq-search"):
                self.listens.append(message)
            case Heard():
                self.collisions += message.collided
            case Health():
                self._add_health(message)
            case _:
                super().add(message)

    def _add_health(self, health: Health) -> None:
        # A warning may be repeated with other names in it, so only its newest wording is kept.
        self._warnings |= {re.split("[:;]", words)[0]: words for words in health.warnings}
        before = self._counts.get(health.node, {})
        # Counters only grow. Much smaller counts mean that the node restarted, and slightly smaller counts mean that
        # this message arrived out of order.
        sent, sent_before = health.counts.get("sent", 0), before.get("sent", 0)
        if sent < sent_before / 2:
            self._counts_before_restarts[health.node].update(before)
        if not sent_before / 2 <= sent < sent_before:
            self._counts[health.node] = health.counts

    def turn_truth(self, matrix: records.Array, shift_m: records.Array) -> None:
        """Transform the truth into another frame, such as that of a survey."""

        def turned(pose: TruePose) -> TruePose:
            (x_m, y_m), (vx, vy) = (np.array([[pose.x_m, pose.y_m], [pose.vx_mps, pose.vy_mps]]) @ matrix).tolist()
            return TruePose(pose.target, x_m + float(shift_m[0]), y_m + float(shift_m[1]), pose.z_m, vx, vy)

        self.truth = [(time_s, turned(pose)) for time_s, pose in self.truth]

    def warnings(self) -> list[str]:
        return list(self._warnings.values())

    def counts_by_node(self) -> dict[str, Counter[str]]:
        return {node: Counter(counts) + self._counts_before_restarts[node] for node, counts in self._counts.items()}

    def counts(self) -> Counter[str]:
        """Return the nodes' counters, added up."""
        return sum(self.counts_by_node().values(), Counter[str]())

    def paths(self) -> dict[str, records.Array]:
        """Return each target's true path as rows of time, x, y, vx, vy and z, in order of time."""
        rows = defaultdict(list)
        for time_s, pose in self.truth:
            rows[pose.target].append((time_s, pose.x_m, pose.y_m, pose.vx_mps, pose.vy_mps, pose.z_m))
        return {target: np.array(sorted(points)) for target, points in rows.items()}

    def errors_m(self) -> dict[str, list[float]]:
        """Return each target's horizontal error at each of its fixes.

        A person whom the tracker named has no known identity, so each fix is compared with the nearest true path.
        """
        paths = self.paths()
        fixes = defaultdict(list)
        for fix in (receipt.fix for receipt in self.receipts):
            fixes[fix.target].append((fix.time_s, fix.x_m, fix.y_m))
        errors_m = {}
        for name in sorted(fixes):
            if name in LIVE_NAMES:
                candidates = list(paths.values())
            elif name in paths:
                candidates = [paths[name]]
            else:
                candidates = []
            if candidates:
                errors_m[name] = np.min([misses_m(np.array(fixes[name]), path) for path in candidates], axis=0).tolist()
        return errors_m

    def height_errors_m(self) -> list[float]:
        paths = self.paths()
        fixes = (receipt.fix for receipt in self.receipts)
        heights_m = {target: (path[:, 0].copy(), path[:, 5].copy()) for target, path in paths.items()}
        known = (fix for fix in fixes if fix.target in paths)
        return [
            abs(fix.z_m - float(np.interp(fix.time_s, *heights_m[fix.target]))) for fix in known if fix.z_m is not None
        ]

    def window_spreads_s(self) -> list[float]:
        """Return, for each grant, the true time between the first and the last anchor's start of its window."""
        if not self.grants:
            return []
        firsts_s, staggered = zip(*sorted({(grant.start_s, grant.staggered) for grant in self.grants}), strict=True)
        borders_s = np.array(firsts_s[1:]) - EARLIEST_S
        windows = defaultdict(list)
        for listen in self.listens:
            windows[int(np.searchsorted(borders_s, listen.start_s))].append(listen.start_s)
        return [max(starts) - min(starts) for index, starts in windows.items() if not staggered[index]]
