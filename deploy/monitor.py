"""Listens to a running site on behalf of whoever watches it."""

from __future__ import annotations

import math
from collections import Counter

from dopplernet.broker.actor import SILENCE_S, Actor, Runtime
from dopplernet.broker.messages import Health, Placed, Receipt, Truth


class Monitor(Actor):
    """Keeps the newest of everything."""

    role = "monitor"

    def __init__(self, runtime: Runtime, *, scores: bool) -> None:
        """Errors are worked out if it `scores`, which takes fixes in the same frame as the truth."""
        super().__init__(runtime)
        self.receipts: dict[str, Receipt] = {}
        self.fix_counts: Counter[str] = Counter()
        self.errors_m: dict[str, float] = {}
        self.health: dict[str, Health] = {}
        self.places: dict[str, Placed] = {}
        self._heard_s: dict[str, float] = {}
        self._truths: list[Truth] = []
        runtime.subscribe(Receipt, self._hear_receipt)
        runtime.subscribe(Health, self._hear_health)
        runtime.subscribe(Placed, lambda placed: self.places.update({placed.node: placed}))
        if scores:
            runtime.subscribe(Truth, self._hear_truth)

    def state_of(self, node: str) -> str:
        if node not in self.health:
            return "starting"
        return "silent" if self.runtime.now_s() - self._heard_s[node] > SILENCE_S else self.health[node].state

    def _hear_health(self, health: Health) -> None:
        self.health[health.node] = health
        self._heard_s[health.node] = self.runtime.now_s()

    def _hear_truth(self, truth: Truth) -> None:
        self._truths = [*self._truths[-50:], truth]

    def _hear_receipt(self, receipt: Receipt) -> None:
        fix = receipt.fix
        self.receipts[fix.target] = receipt
        self.fix_counts[fix.target] += 1
        if self._truths:
            truth = min(self._truths, key=lambda truth: abs(truth.time_s - fix.time_s))
            since_s = fix.time_s - truth.time_s
            for pose in truth.poses:
                if pose.target == fix.target:
                    true_m = (pose.x_m + pose.vx_mps * since_s, pose.y_m + pose.vy_mps * since_s)
                    self.errors_m[fix.target] = math.dist(true_m, (fix.x_m, fix.y_m))
