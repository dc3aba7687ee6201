"""All the physics of an emulated site. The world actor and the simulated devices both draw on it."""

from __future__ import annotations

import random
from collections.abc import Mapping

from dopplernet.hardware.emulated.air import Air
from dopplernet.hardware.emulated.radar import RadarPhysics
from dopplernet.hardware.emulated.radar_samples import RadarSampler
from dopplernet.hardware.emulated.radio_samples import RadioSampler, Wall
from dopplernet.hardware.emulated.ranging import Ranging
from dopplernet.hardware.emulated.route import Body
from dopplernet.hardware.emulated.rover import Rover


class Scene:
    def __init__(
        self,
        targets: Mapping[str, Body],
        air: Air,
        radars: Mapping[str, RadarPhysics],
        ranging: Ranging,
        wall: Wall,
        seed: int,
    ) -> None:
        self.targets = targets
        self.rovers = {node: body for node, body in targets.items() if isinstance(body, Rover)}
        self.air = air
        self.radars = radars
        self.radio_sampler = RadioSampler(air, wall, seed)
        self.radar_samplers = {node: RadarSampler(one, wall, f"{seed}/samples/{node}") for node, one in radars.items()}
        self._ranging = ranging
        self._draws = {node: random.Random(f"{seed}/radar/{node}") for node in radars}
        self._draws |= {target: random.Random(f"{seed}/ranging/{target}") for target in targets}

    def echo(self, radar: str, start_s: float, end_s: float) -> tuple[float, float] | None:
        return self.radars[radar].sense(self.targets.values(), start_s, end_s, self._draws[radar])

    def echoes(self, radar: str, start_s: float, end_s: float) -> list[tuple[float, float]]:
        return self.radars[radar].sense_all(self.targets.values(), start_s, end_s, self._draws[radar])

    def speeds_mps(self, radar: str, start_s: float, end_s: float, *, from_samples: bool) -> list[float]:
        if from_samples:
            return self.radar_samplers[radar].sense_all(self.targets.values(), start_s, end_s)
        return [rate_mps for rate_mps, _ in self.echoes(radar, start_s, end_s)]

    def ranges_m(self, tag: str, time_s: float) -> dict[str, float]:
        return self._ranging.measure(self.targets[tag].position_m(time_s), self._draws[tag])
