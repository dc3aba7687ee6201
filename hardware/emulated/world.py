"""The one actor that knows the truth. Its clock is true time."""

from __future__ import annotations

import random
from collections.abc import Mapping

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import DeviceMessage, Echoes, Heard, Keyed, Listen, Ping, Pose, Shaken, Truth
from dopplernet.hardware.emulated.air import MEMORY_S, Air, Radio
from dopplernet.hardware.emulated.radar import RadarPhysics
from dopplernet.hardware.emulated.ranging import Ranging
from dopplernet.hardware.emulated.route import Point, Route, standing_at

# A little over 10 Hz, so that late timers cannot bring it under.
TRUTH_PERIOD_S = 0.08
SHAKE_PERIOD_S = 0.25


class World(Actor):
    role = "world"

    def __init__(
        self,
        runtime: Runtime,
        fixed_m: Mapping[str, Point],
        targets: Mapping[str, Route],
        radio: Radio,
        radars: Mapping[str, RadarPhysics],
        ranging: Ranging,
        seed: int,
    ) -> None:
        super().__init__(runtime)
        self._targets = targets
        self._bodies = {node: standing_at(position_m) for node, position_m in fixed_m.items()} | dict(targets)
        self._air = Air(radio, self._bodies, seed)
        self._radars = {node: (radar, random.Random(f"{seed}/radar/{node}")) for node, radar in radars.items()}
        self._ranging = ranging
        self._ranging_draws = {target: random.Random(f"{seed}/ranging/{target}") for target in targets}
        self._shaken_s: dict[str, float] = {}
        runtime.subscribe(Keyed, self._hear_keyed)
        runtime.subscribe(Ping, self._hear_ping)
        runtime.subscribe(Listen, self._hear_listen)

    def start(self) -> None:
        self.runtime.every(TRUTH_PERIOD_S, self._tick)

    def stop(self) -> None:
        self._tick()  # so that the truth covers the last fix

    def _tick(self) -> None:
        now_s = self.runtime.now_s()
        poses = [
            Pose(target, *route.position_m(now_s), *route.velocity_mps(now_s))
            for target, route in self._targets.items()
        ]
        self.runtime.publish(Truth(now_s, tuple(poses)))
        for pose in poses:
            if (pose.vx_mps or pose.vy_mps) and now_s >= self._shaken_s.get(pose.target, now_s):
                self._shaken_s[pose.target] = now_s + SHAKE_PERIOD_S
                self.runtime.publish(Shaken(pose.target))

    def _hear_keyed(self, keyed: Keyed) -> None:
        if self._is_real(keyed, keyed.start_s, keyed.end_s):
            self._air.key(keyed)

    def _hear_ping(self, ping: Ping) -> None:
        if (route := self._targets.get(ping.node)) is not None:
            ranges_m = self._ranging.measure(route.position_m(ping.time_s), self._ranging_draws[ping.node])
            self.runtime.publish(Echoes(ping.node, ping.time_s, ranges_m))

    def _hear_listen(self, listen: Listen) -> None:
        if self._is_real(listen, listen.start_s, listen.end_s):
            self.runtime.call_at(listen.end_s, lambda: self.runtime.publish(self._answer(listen)))

    def _answer(self, listen: Listen) -> Heard:
        if listen.node not in self._radars:
            return self._air.hear(listen)
        radar, draws = self._radars[listen.node]
        rate_mps = radar.sense(self._targets.values(), listen.start_s, listen.end_s, draws)
        return Heard(listen.node, listen.start_s, rate_mps, collided=False)

    def _is_real(self, message: DeviceMessage, start_s: float, end_s: float) -> bool:
        now_s = self.runtime.now_s()
        real = message.node in self._bodies and now_s - MEMORY_S < start_s < end_s < now_s + 2 * MEMORY_S
        if not real:
            self.runtime.counts["implausible"] += 1
        return real
