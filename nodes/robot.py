"""A tag on wheels. It takes the anchors' readings itself, and drives to its waypoints on its own fixes."""

from __future__ import annotations

import asyncio
import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Fix, Order, Place, Progress, ReadingMessage, Receipt, Request
from dopplernet.estimator.driving.navigator import Limits, Navigator, PilotName, make_pilots
from dopplernet.estimator.driving.pilot import HALT, Twist
from dopplernet.estimator.models.beat import BEAT
from dopplernet.estimator.models.model import Wave
from dopplernet.estimator.models.observation import Observation
from dopplernet.estimator.records import Start
from dopplernet.estimator.tracking.layout import Layout
from dopplernet.hardware.protocols import Base, Transmitter
from dopplernet.nodes.support.order_log import OrderLog
from dopplernet.nodes.support.recall import RecentFixes
from dopplernet.nodes.support.rounds import RoundCollector
from dopplernet.nodes.support.windows import Keyer
from dopplernet.nodes.tag import HOLD_S, REQUEST_PERIOD_S

log = logging.getLogger(__name__)

CONTROL_PERIOD_S = 0.1
# For this long after it wakes, a robot that is waiting for its first rounds gives no warning.
PATIENCE_S = 5.0


class Mission(NamedTuple):
    """What the site file asks of a robot: its pilot, start, waypoints and safety limits."""

    pilot: PilotName
    start: Start | None
    waypoints_m: Sequence[complex]
    limits: Limits
    stop_mark: Path | None = None  # a file that is there while a stop is in force, so that a reboot cannot undo it


class Robot(Actor):
    role = "robot"

    def __init__(
        self,
        runtime: Runtime,
        transmitter: Transmitter,
        base: Base,
        mission: Mission,
        *,
        anchors_m: Mapping[str, Sequence[float]],
        wave: Wave,
        deadline_s: float,
        has_store: bool = False,
    ) -> None:
        """The anchors' z is their height above the robot's antenna."""
        super().__init__(runtime)
        self._keyer = Keyer(runtime, transmitter)
        self._base = base
        self._mission = mission
        self._anchors_m = anchors_m
        self._layout = Layout.of(np.array(list(anchors_m.values())), wave)
        self._rounds = RoundCollector(runtime, deadline_s, self._fuse)
        self._orders = OrderLog(runtime, self._obey)
        self._answer = ("", "")  # the last order's id, and why it is not in force
        self._reported: Progress | None = None
        self._recent_fixes = RecentFixes(runtime) if has_store else None
        runtime.subscribe(ReadingMessage, self._hear_reading, key=self.id)
        runtime.subscribe(Order, self._hear_order, key=self.id)

    def start(self) -> None:
        pilot, start, waypoints_m, limits, _ = self._mission
        self._woke_s = self._busy_s = now_s = self.runtime.now_s()
        self._asking = True
        pilots = make_pilots(pilot, self._layout, start, next(iter(waypoints_m), None), now_s)
        self._navigator = Navigator(*pilots, limits, start)
        self._navigator.go(now_s, waypoints_m)
        self.runtime.every(CONTROL_PERIOD_S, self._control)
        self.runtime.every(REQUEST_PERIOD_S, self._ask)

    def stop(self) -> None:
        self._base.drive(0.0, 0.0)

    def warnings(self) -> Sequence[str]:
        is_halted = self._navigator.state == "halted" and self.runtime.now_s() - self._woke_s > PATIENCE_S
        return [f"{self.id} has halted, as {self._navigator.reason}"] if is_halted else ()

    def _control(self) -> None:
        now_s = self.runtime.now_s()
        base = self._base
        navigator = self._navigator
        twist = navigator.step(now_s, is_bumped=base.is_bumped(), base_trouble=base.trouble)
        left_mps, right_mps = twist.wheels_mps(base.half_track_m, base.top_speed_mps)
        base.drive(left_mps, right_mps)
        navigator.told(now_s, Twist((left_mps + right_mps) / 2, (right_mps - left_mps) / 2 / base.half_track_m))
        if navigator.course.ahead_m or twist != HALT:
            self._busy_s = now_s
        if self._reported is None or navigator.state != self._reported.state:
            self._report()

    def _ask(self) -> None:
        now_s = self.runtime.now_s()
        was_asking = self._asking
        self._asking = now_s - self._busy_s < HOLD_S
        if not was_asking:
            self._woke_s = now_s
        if self._asking or was_asking:
            pose = self._navigator.pilot.pose(now_s)
            place = Place(pose.position_m.real, pose.position_m.imag, pose.sigma_m, now_s)
            self.runtime.publish(Request(self.id, self._asking, self._woke_s, place, tracks_itself=True))
        self._report()

    def _report(self) -> None:
        navigator = self._navigator
        course = self._navigator.course
        points_m = (course.origin_m, *course.ahead_m) if course.ahead_m else ()
        route_m = tuple((point.real, point.imag) for point in points_m)
        heading_rad = navigator.pilot.pose(self.runtime.now_s()).heading_rad
        facts = (navigator.state, navigator.reason, route_m, heading_rad)
        self._reported = Progress(self.id, *facts, *self._answer, self._orders.boot, self._orders.uptime_s())
        self.runtime.publish(self._reported)

    def _hear_order(self, order: Order) -> None:
        """Judge an order, and report the outcome. Repeats are answered too, as several senders may be waiting."""
        if (refusal := self._orders.hear(order)) is not None:
            self._answer = (order.id, refusal)
            self._control()
        self._ask()

    def _obey(self, order: Order) -> None:
        self._navigator.go(self.runtime.now_s(), [complex(*point_m) for point_m in order.waypoints_m])
        if (mark := self._mission.stop_mark) is None:
            return
        try:
            if order.waypoints_m:
                mark.unlink(missing_ok=True)
            else:
                mark.touch()
                self.runtime.spawn(asyncio.to_thread(os.sync))  # the power may be cut next
        except OSError as error:
            log.warning("%s cannot note its order in %s (%s), so a reboot would undo it", self.id, mark, error.strerror)

    def _hear_reading(self, reading: ReadingMessage) -> None:
        if (
            reading.kind == "beat_hz"
            and not (reading.calibrating or reading.external)
            and reading.node in self._anchors_m
        ):
            self._rounds.add(reading)

    def _fuse(self, readings: Sequence[ReadingMessage]) -> None:
        now_s = self.runtime.now_s()
        time_s = readings[0].time_s
        window_s = readings[0].window_s
        heard = [reading for reading in readings if reading.value is not None]
        nodes_m = np.array([self._anchors_m[reading.node] for reading in heard])
        values = np.array([reading.value for reading in heard])
        used = self._navigator.hear(now_s, Observation.of(BEAT, time_s, nodes_m, values, self._layout.wave), window_s)
        if used is None:
            return
        pose = self._navigator.pilot.pose(time_s)
        if not pose.sigma_m <= self._mission.limits.max_sigma_m:
            status = "searching"
        elif not used:
            status = "coasting"
        elif abs(pose.velocity_mps) <= 0.01:
            status = "resting"
        else:
            status = "ok"
        state = (pose.position_m.real, pose.position_m.imag, pose.velocity_mps.real, pose.velocity_mps.imag)
        fix = Fix(self.id, time_s, window_s, *state, pose.covariance_m2, pose.sigma_m, now_s - time_s, used, status)
        self.runtime.publish(fix)
        if self._recent_fixes is not None:
            self._recent_fixes.add(fix)
        self.runtime.publish(Receipt(self.id, fix, fix.age_s - window_s / 2))
