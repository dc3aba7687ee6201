"""The fixed transmitter against whose carrier a tag's carrier beats."""

from __future__ import annotations

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.hardware.protocols import Transmitter
from dopplernet.nodes.support.windows import Keyer


class Assistant(Actor):
    role = "assistant"

    def __init__(self, runtime: Runtime, transmitter: Transmitter) -> None:
        super().__init__(runtime)
        self._keyer = Keyer(runtime, transmitter)
