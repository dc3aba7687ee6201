"""Decides at each moment whether the robot may drive, and lets its pilot steer if so."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from dopplernet.estimator.batch import Layout
from dopplernet.estimator.driving.dnav import Dnav, OpenLoop
from dopplernet.estimator.driving.follower import Follower
from dopplernet.estimator.driving.pilot import HALT, Course, Pilot, Pose, Twist
from dopplernet.estimator.models import Observation
from dopplernet.estimator.records import Start

State = Literal["idle", "driving", "searching", "halted", "arrived"]
PilotName = Literal["auto", "dnav", "dnav-2008", "open-loop"]

# With fewer, a round says nothing of the position.
LEAST_READINGS = 4
STOPPING_S = 0.6
# The search is a slow circle of 0.8 m radius, after a pause in which all round can see that it has stopped.
SEARCH, SEARCH_PAUSE_S, LONGEST_SEARCH_S, FOUND_SHARE = Twist(0.4, 0.5), 3.0, 120.0, 0.7
LONGEST_CREEP_S = 8.0


class Limits(NamedTuple):
    low_m: complex
    high_m: complex
    speed_mps: float
    stale_s: float
    most_sigma_m: float

    def outside_m(self, point_m: complex) -> float:
        below_m, above_m = self.low_m - point_m, point_m - self.high_m
        return math.hypot(max(below_m.real, above_m.real, 0), max(below_m.imag, above_m.imag, 0))


def make_pilot(name: PilotName, layout: Layout, start: Start | None, first_m: complex | None, now_s: float) -> Pilot:
    """The papers' pilots cannot begin without a start, so the default then takes their place."""
    if name == "auto" or start is None:
        return Follower(layout, start, now_s)
    heading_rad = 0.0 if first_m is None else cmath.phase(first_m - complex(start.x_m, start.y_m))
    if name == "open-loop":
        return OpenLoop(start, heading_rad, now_s)
    return Dnav(start, heading_rad, now_s, offset_as_state=name == "dnav-2008")


class Navigator:
    def __init__(self, pilot: Pilot, limits: Limits) -> None:
        self.pilot = pilot
        self.limits = limits
        self.course = Course(0j, [], limits.speed_mps)
        self.state: State = "idle"
        self.reason = ""
        self._twist = HALT
        self._fused_s = self._heard_s = -math.inf
        self._doubted_s: float | None = None
        self._creeps = 0.0
        self._stepped_s = -math.inf

    def go(self, now_s: float, waypoints_m: Sequence[complex]) -> None:
        """With none, it stops. Raises ValueError, and carries on as it was, if one is outside the site."""
        for point_m in (point_m for point_m in waypoints_m if self.limits.outside_m(point_m)):
            low_m, high_m = self.limits.low_m, self.limits.high_m
            raise ValueError(
                f"{point_m.real:g},{point_m.imag:g} is outside the site; "
                f"keep within {low_m.real:g},{low_m.imag:g} and {high_m.real:g},{high_m.imag:g}, or widen site.area"
            )
        self.course = Course(self.pilot.pose(now_s).position_m, list(waypoints_m), self.limits.speed_mps)
        self.state, self.reason, self._doubted_s, self._creeps = "driving" if waypoints_m else "idle", "", None, 0.0

    def hear(self, now_s: float, observation: Observation, window_s: float) -> int | None:
        """Returns how many readings were used, or None if the round was of no use."""
        if len(observation.values) < LEAST_READINGS or observation.time_s <= self._fused_s:
            return None
        self.pilot.note(now_s, self._twist)
        self._fused_s, self._heard_s = observation.time_s, now_s
        return self.pilot.fuse(observation, window_s)

    def step(self, now_s: float, *, is_bumped: bool, base_trouble: str) -> Twist:
        """What to tell the wheels. Call `told` with what they were then told."""
        self.pilot.note(now_s, self._twist)
        span_s, self._stepped_s = min(now_s - self._stepped_s, 1.0), now_s
        if not self.course.ahead_m:
            return HALT
        if base_trouble:
            return self._halt(base_trouble)
        if now_s - self._heard_s > self.limits.stale_s:
            return self._halt("its fixes are stale; check the anchors, the scheduler and the network")
        pose = self.pilot.pose(now_s)
        self.state, self.reason = "driving", ""
        if self._is_in_doubt(now_s, pose):
            twist = self._search(now_s)
        else:
            twist = self.pilot.steer(now_s, self.course)
            self._creeps = self._creeps + span_s if pose.heading_rad is None else 0.0
            if not self.course.ahead_m:
                self.state = "arrived"
                return HALT
            if self._creeps > LONGEST_CREEP_S:
                return self._give_up("the readings show no motion; check that its wheels turn and grip")
            if self._would_leave(pose, twist):
                return self._give_up("it is at the site's edge; send it inwards")
        if is_bumped and twist.speed_mps > 0:
            return self._give_up("it has bumped into something; clear the way, and send it on")
        return twist

    def told(self, now_s: float, twist: Twist) -> None:
        self._twist = twist
        self.pilot.note(now_s, twist)

    def _halt(self, reason: str) -> Twist:
        """Until the reason has passed."""
        self.state, self.reason = "halted", reason
        return HALT

    def _give_up(self, reason: str) -> Twist:
        """Until it is sent somewhere again."""
        self.course.ahead_m.clear()
        return self._halt(reason)

    def _is_in_doubt(self, now_s: float, pose: Pose) -> bool:
        if self._doubted_s is None and pose.sigma_m > self.limits.most_sigma_m:
            self._doubted_s = now_s
        elif self._doubted_s is not None and pose.sigma_m < FOUND_SHARE * self.limits.most_sigma_m:
            self._doubted_s, self.course.origin_m = None, pose.position_m
        return self._doubted_s is not None

    def _search(self, now_s: float) -> Twist:
        doubted_s = now_s - (self._doubted_s or 0.0)
        if doubted_s < SEARCH_PAUSE_S:
            return self._halt("its position is too uncertain; it will circle slowly to find it")
        if doubted_s > LONGEST_SEARCH_S:
            return self._give_up("it could not find its position; check the anchors, or move it among them")
        self.state = "searching"
        share = min(1.0, self.limits.speed_mps / SEARCH.speed_mps, doubted_s - SEARCH_PAUSE_S)
        return Twist(share * SEARCH.speed_mps, share * SEARCH.turn_radps)

    def _would_leave(self, pose: Pose, twist: Twist) -> bool:
        ahead_m = cmath.rect(STOPPING_S * twist.speed_mps, pose.heading_rad) if pose.heading_rad is not None else 0j
        return self.limits.outside_m(pose.position_m + ahead_m) > self.limits.outside_m(pose.position_m) + 1e-9
