"""How other nodes deal with the store: they ask what it remembers, and resend the fixes that it missed."""

from __future__ import annotations

from collections import OrderedDict, deque

from dopplernet.broker.actor import Runtime
from dopplernet.broker.messages import Fix, Recall, Resend, Resent

# A request or its answer may be lost.
ASKED_AFTER_S = (0.0, 1.0, 3.0)
RECENT_FIXES = 10_000
RECENT_TARGETS = 4096
FIXES_A_MESSAGE = 100


def ask_store(runtime: Runtime, *, everything: bool = False) -> None:
    """Ask the store what it remembers of this node, or of all. A store that starts later answers unasked."""
    for after_s in ASKED_AFTER_S:
        runtime.call_at(runtime.now_s() + after_s, lambda: runtime.publish(Recall(runtime.node, everything)))


class RecentFixes:
    """Keeps a node's last fixes, and each target's newest, for a store that was down when they went out."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._recent = deque[Fix](maxlen=RECENT_FIXES)
        self._newest = OrderedDict[str, Fix]()
        runtime.subscribe(Resend, self._resend)

    def add(self, fix: Fix) -> None:
        self._recent.append(fix)
        if fix.status != "searching":
            self._newest[fix.target] = fix
            self._newest.move_to_end(fix.target)
            if len(self._newest) > RECENT_TARGETS:
                self._newest.popitem(last=False)

    def _resend(self, _: Resend) -> None:
        fixes = list(dict.fromkeys([*self._newest.values(), *self._recent]))
        for at in range(0, len(fixes), FIXES_A_MESSAGE):
            self._runtime.publish(Resent(self._runtime.node, tuple(fixes[at : at + FIXES_A_MESSAGE])))
