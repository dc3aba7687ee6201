"""Who is alive, as told by their health reports."""

from __future__ import annotations

from collections.abc import Sequence

from dopplernet.broker.actor import SILENCE_S, Runtime
from dopplernet.broker.messages import Health


class Roster:
    """Tracks which of the given nodes are up. It ignores all others, so that unknown nodes cannot make it grow."""

    def __init__(self, runtime: Runtime, nodes: Sequence[str]) -> None:
        self._clock = runtime.clock
        self._nodes = nodes
        self._known = set(nodes)
        self._newest: dict[str, tuple[float, Health]] = {}
        if nodes:
            runtime.subscribe(Health, self._hear)

    def up(self, within_s: float = SILENCE_S) -> dict[str, Health]:
        """Return the latest report of each node that knows site time and has reported lately, in the order given."""
        since_s = self._clock.now_s() - within_s * self._clock.rate
        reports = (self._newest[node] for node in self._nodes if node in self._newest)
        return {report.node: report for heard_s, report in reports if heard_s > since_s and report.state == "up"}

    def _hear(self, health: Health) -> None:
        if health.node in self._known:
            self._newest[health.node] = (self._clock.now_s(), health)
