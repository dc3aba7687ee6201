"""The one actor that knows the truth. Its clock is true time."""

from __future__ import annotations

from typing import TypeVar

from msgspec.structs import replace

from dopplernet.broker import messages as m
from dopplernet.broker.actor import Actor, Runtime
from dopplernet.hardware.emulated.air import MEMORY_S
from dopplernet.hardware.emulated.scene import Scene

# A little over 10 Hz, so that late timers cannot bring it under.
TRUTH_PERIOD_S = 0.08
SHAKE_PERIOD_S = 0.25

Timed = TypeVar("Timed", m.Keyed, m.Listen)


class World(Actor):
    """Answers the emulated devices from the scene, and publishes the targets' true positions."""

    role = "world"

    def __init__(self, runtime: Runtime, scene: Scene, *, from_samples: bool) -> None:
        super().__init__(runtime)
        self._scene = scene
        self.air = scene.air
        self._from_samples = from_samples
        self._shaken_s: dict[str, float] = {}
        runtime.subscribe(m.Keyed, self._hear_keyed)
        runtime.subscribe(m.Drive, self._hear_drive)
        runtime.subscribe(m.Ping, self._hear_ping)
        runtime.subscribe(m.Listen, self._hear_listen)

    def start(self) -> None:
        self.runtime.every(TRUTH_PERIOD_S, self._tick)

    def stop(self) -> None:
        self._tick()  # so that the truth covers the last fix

    def _tick(self) -> None:
        now_s = self.runtime.now_s()
        poses = [
            m.TruePose(target, *body.position_m(now_s), *body.velocity_mps(now_s))
            for target, body in self._scene.targets.items()
        ]
        self.runtime.publish(m.Truth(now_s, tuple(poses)))
        for node, rover in self._scene.rovers.items():
            if rover.is_bumped():
                self.runtime.publish(m.Bumped(node))
        for target, body in self._scene.targets.items():
            if now_s >= self._shaken_s.get(target, now_s) and body.is_moving(now_s):
                self._shaken_s[target] = now_s + SHAKE_PERIOD_S
                self.runtime.publish(m.Shaken(target))

    def _hear_drive(self, drive: m.Drive) -> None:
        if (rover := self._scene.rovers.get(drive.node)) is not None:
            rover.drive(self.runtime.now_s(), drive.left_mps, drive.right_mps)

    def _hear_keyed(self, keyed: m.Keyed) -> None:
        if self._is_plausible(keyed, keyed.start_s, keyed.end_s):
            self.air.key(self._as_it_happens(keyed))

    def _hear_ping(self, ping: m.Ping) -> None:
        if ping.node in self._scene.targets:
            self.runtime.publish(m.Echoes(ping.node, ping.time_s, self._scene.ranges_m(ping.node, ping.time_s)))

    def _hear_listen(self, listen: m.Listen) -> None:
        if self._is_plausible(listen, listen.start_s, listen.end_s):
            known_s = listen.end_s
            if listen.node not in self._scene.radars:
                # Wait until every carrier that may overlap the window has been announced, despite timing errors.
                known_s += 2 * self.air.radio.timing_error_s
            self.runtime.call_at(known_s, lambda: self.runtime.publish(self._answer(listen)))

    def _as_it_happens(self, window: Timed) -> Timed:
        late_s = self.air.lateness_s(window.node)
        return replace(window, start_s=window.start_s + late_s, end_s=window.end_s + late_s)

    def _answer(self, listen: m.Listen) -> m.Heard:
        scene = self._scene
        node = listen.node
        window = (listen.start_s, listen.end_s)
        if node not in scene.radars:
            heard = (scene.radio_sampler if self._from_samples else scene.air).hear(self._as_it_happens(listen))
            return replace(heard, start_s=listen.start_s)
        if listen.sampling == "radar-list":
            speeds_mps = scene.speeds_mps(node, *window, from_samples=self._from_samples)[: m.MAX_SPEEDS]
            return m.Heard(node, listen.start_s, None, collided=False, speeds_mps=tuple(speeds_mps))
        if self._from_samples:
            speed_mps = scene.radar_samplers[node].sense(scene.targets.values(), *window)
            return m.Heard(node, listen.start_s, speed_mps, collided=False)
        echo = scene.echo(node, *window)
        return m.Heard(node, listen.start_s, echo and echo[0], collided=False)

    def _is_plausible(self, message: m.DeviceMessage, start_s: float, end_s: float) -> bool:
        now_s = self.runtime.now_s()
        real = message.node in self.air.bodies and now_s - MEMORY_S < start_s < end_s < now_s + 2 * MEMORY_S
        if not real:
            self.runtime.counts["implausible"] += 1
        return real
