"""Simulates a two-wheeled robot base on a serial port."""

from __future__ import annotations

from pathlib import Path

from dopplernet.hardware.simulators.support.simulator import Wheels
from dopplernet.hardware.simulators.support.terminal import SerialSimulator

STILL = (0.0, 0.0)


class RobotSimulator(SerialSimulator):
    """A simulated base whose `speeds_mps` is (left, right). Unplugging it cuts the power, so the wheels stop."""

    def __init__(self, path: Path, wheels: Wheels, *, quirks: float = 0.02, seed: int | str = 0) -> None:
        super().__init__(path, quirks=quirks, seed=seed)
        self.speeds_mps: tuple[float, float] = STILL
        self._wheels = wheels

    async def serve(self) -> None:
        try:
            await super().serve()
        finally:
            self._drive(*STILL)

    def _drive(self, left_mps: float, right_mps: float) -> None:
        if (left_mps, right_mps) != self.speeds_mps:
            self.speeds_mps = (left_mps, right_mps)
            self._wheels.drive(left_mps, right_mps)
