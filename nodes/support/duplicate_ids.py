"""Notices two processes that run under one id."""

from __future__ import annotations

from collections import deque

from dopplernet.broker.actor import Runtime
from dopplernet.broker.messages import Health
from dopplernet.estimator.tracking.diagnosis.wording import name_some

REPORTS_KEPT = 8
MAX_NODES = 4096
# This many changes of instance show two processes. A restart makes one, and a delayed report two more.
CHANGES = 4


class DuplicateIds:
    def __init__(self, runtime: Runtime) -> None:
        self._instances: dict[str, deque[float]] = {}
        runtime.subscribe(Health, self._hear)

    def warnings(self) -> list[str]:
        doubled = [
            node
            for node, seen in self._instances.items()
            if len(set(seen)) < CHANGES <= sum(seen[n] != seen[n - 1] for n in range(1, len(seen)))
        ]
        return [f"two processes run as {name_some(doubled)}; stop one, or give it an id of its own"] if doubled else []

    def _hear(self, health: Health) -> None:
        if health.state != "offline" and (health.node in self._instances or len(self._instances) < MAX_NODES):
            self._instances.setdefault(health.node, deque(maxlen=REPORTS_KEPT)).append(health.instance)
