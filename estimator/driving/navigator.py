"""Decides at each moment whether the robot may drive, and lets its pilot steer if so."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from dopplernet.estimator.driving.dnav import Dnav, OpenLoop
from dopplernet.estimator.driving.fence import SLACK_M, Fence
from dopplernet.estimator.driving.follower import CREEP_MPS, HEADING_GAIN_PER_S, TOP_TURN_RADPS, Follower
from dopplernet.estimator.driving.pilot import HALT, Area, Course, Pilot, Pose, Twist, turn_to
from dopplernet.estimator.models.observation import Observation
from dopplernet.estimator.records import Start
from dopplernet.estimator.tracking.layout import Layout

State = Literal["idle", "driving", "searching", "halted", "arrived"]
PilotName = Literal["auto", "dnav", "dnav-2008", "open-loop"]

# With fewer, a round says nothing of the position.
MIN_READINGS = 4
# The search is a slow circle, after a pause in which bystanders can see that the robot has stopped. Beats measure speed
# and not distance, so the circle can be tight.
SEARCH = Twist(0.29, 1.45)
SEARCH_PAUSE_S = 3.0
LONGEST_SEARCH_S = 300.0
FOUND_FRACTION = 0.7
SEARCH_ROOM_M = 1.1 * 2 * SEARCH.speed_mps / SEARCH.turn_radps  # its diameter, with a tenth for the wheels' errors
LONGEST_CREEP_S = 8.0
# With less room, a creep the wrong way could leave none for the circle.
CREEP_ROOM_M = 1.5
LAP_CLOSED_RAD = 0.3
# If the fence keeps the robot further than this from its last waypoint, it has not arrived.
MAX_SHORTFALL_M = 1.0
# If the robot faces inwards to within this angle and still may not drive, turning further will not help.
ALIGNED_RAD = 0.1
AT_EDGE = "it cannot go on and be sure to stay inside the site's edge; send it inwards, or widen site.area"


class Limits(NamedTuple):
    low_m: complex
    high_m: complex
    speed_mps: float
    stale_s: float
    max_sigma_m: float

    @property
    def area(self) -> Area:
        return Area(self.low_m, self.high_m)

    def outside_m(self, point_m: complex) -> float:
        return abs(point_m - self.area.nearest_m(point_m))


def make_pilots(
    name: PilotName, layout: Layout, start: Start | None, first_m: complex | None, now_s: float
) -> tuple[Pilot, Pilot]:
    """Return the pilot that steers, and the lookout whose pose keeps the robot inside the area.

    The papers' pilots need a known start, so without one the default pilot steers. The lookout is always the default
    pilot, because the papers' pilots assume their first heading, and the one named "open-loop" takes no readings.
    """
    default = Follower(layout, start, now_s)
    if name == "auto" or start is None:
        return default, default
    heading_rad = 0.0 if first_m is None else cmath.phase(first_m - complex(start.x_m, start.y_m))
    if name == "open-loop":
        return OpenLoop(start, heading_rad, now_s), default
    return Dnav(start, heading_rad, now_s, offset_as_state=name == "dnav-2008"), default


class Navigator:
    """Wraps a pilot with the safety rules: it halts, searches or retreats when driving on would be unsafe."""

    def __init__(self, pilot: Pilot, lookout: Pilot, limits: Limits, start: Start | None) -> None:
        """The lookout's pose is used to keep the robot inside the area. The lookout may be the pilot itself."""
        self.pilot = pilot
        self._lookout = lookout
        self._filters = [pilot] if lookout is pilot else [pilot, lookout]
        self.limits = limits
        self.course = Course(0j, [], limits.speed_mps, limits.area)
        self.state: State = "idle"
        self.reason = ""
        self._twist = HALT
        self._fused_s = self._heard_s = -math.inf
        self._doubted_s: float | None = None
        self._creeping_s = 0.0
        self._stepped_s = -math.inf
        self._is_circling = self._is_retreating = self._is_unproven = False
        self._lap_rad = 0.0
        # The waypoints left and the distance to the next, when the robot last met the fence.
        self._to_beat = (math.inf, math.inf)
        # The distance to the nearest edge, when the position was last known. With no start, only motion can tell.
        self._room_m = limits.area.clearance_m(complex(start.x_m, start.y_m)) - start.sigma_m if start else math.inf

    def go(self, now_s: float, waypoints_m: Sequence[complex]) -> None:
        """Set new waypoints. With none, the robot stops.

        Raises ValueError, and keeps the old course, if a waypoint is outside the site.
        """
        for point_m in waypoints_m:
            if self.limits.outside_m(point_m):
                low_m, high_m = self.limits.low_m, self.limits.high_m
                raise ValueError(
                    f"{point_m.real:g},{point_m.imag:g} is outside the site; "
                    f"keep within {low_m.real:g},{low_m.imag:g} and {high_m.real:g},{high_m.imag:g}, or widen site.area"
                )
        origin_m = self.pilot.pose(now_s).position_m
        self.course = Course(origin_m, list(waypoints_m), self.limits.speed_mps, self.limits.area)
        self._is_retreating = self._is_unproven
        self._to_beat = (math.inf, math.inf)
        self.state = "driving" if waypoints_m else "idle"
        self.reason = ""
        self._doubted_s = None
        self._creeping_s = 0.0

    def hear(self, now_s: float, observation: Observation, window_s: float) -> int | None:
        """Fuse one round. Return how many readings were used, or None if it was too small or out of order."""
        if len(observation.values) < MIN_READINGS or observation.time_s <= self._fused_s:
            return None
        self._note(now_s)
        self._fused_s = observation.time_s
        self._heard_s = now_s
        used, *_ = [one.fuse(observation, window_s) for one in self._filters]
        return used

    def step(self, now_s: float, *, is_bumped: bool, base_trouble: str) -> Twist:
        """Return the command for the wheels. Afterwards, call `told` with the command that they really got."""
        self._note(now_s)
        span_s = min(now_s - self._stepped_s, 1.0)
        self._stepped_s = now_s
        self._lap_rad += span_s * self._twist.turn_radps
        if not self.course.ahead_m:
            return HALT
        if base_trouble:
            return self._halt(base_trouble)
        if now_s - self._heard_s > self.limits.stale_s:
            return self._halt("its fixes are stale; check the anchors, the scheduler and the network")
        pose = self._lookout.pose(now_s)
        fence = Fence(self.limits.area, pose)
        self.state = "driving"
        self.reason = ""
        if self._is_in_doubt(now_s, pose, fence):
            twist = self._search(now_s)
        else:
            if not self._is_circling:  # a circle stays within the room that it began with
                # Among echoes, fixes can lag far behind a creeping robot, so assume that it heads for the edge.
                left_m = self._room_m - span_s * abs(self._twist.speed_mps) if pose.heading_rad is None else math.inf
                self._room_m = min(self.limits.area.clearance_m(pose.position_m) - pose.sigma_m, left_m)
            twist = self._drive(now_s, pose, fence)
            # Circling reveals the heading about half as fast as creeping, so its time counts half.
            self._creeping_s = self._creeping_s + span_s / (1 + self._is_circling) if pose.heading_rad is None else 0.0
            if self.course.ahead_m and self._creeping_s > LONGEST_CREEP_S:
                return self._give_up(
                    "the readings show no motion; check that its wheels turn and grip, and that echoes do not hide it"
                )
        if is_bumped and twist.speed_mps > 0:
            return self._give_up("it has bumped into something; clear the way, and send it on")
        return twist

    def told(self, now_s: float, twist: Twist) -> None:
        self._twist = twist
        self._note(now_s)

    def _halt(self, reason: str) -> Twist:
        """Stop for now. The robot drives on by itself once the reason has passed."""
        self.state = "halted"
        self.reason = reason
        return HALT

    def _give_up(self, reason: str) -> Twist:
        """Stop and drop the waypoints, so that the robot stays until it gets a new order."""
        self.course.ahead_m.clear()
        return self._halt(reason)

    def _note(self, now_s: float) -> None:
        for one in self._filters:
            one.note(now_s, self._twist)

    def _is_in_doubt(self, now_s: float, pose: Pose, fence: Fence) -> bool:
        sigma_m = pose.sigma_m if self._lookout is self.pilot else max(pose.sigma_m, self.pilot.pose(now_s).sigma_m)
        is_found = sigma_m < FOUND_FRACTION * self.limits.max_sigma_m and pose.heading_rad is not None
        if self._doubted_s is None and (sigma_m > self.limits.max_sigma_m or fence.is_too_tight):
            self._doubted_s = now_s
        elif self._doubted_s is not None and is_found and not fence.is_too_tight:
            # A fix from one spot can be further off than its sigma says, so it first drives away from any edge.
            self._doubted_s = None
            self._is_unproven = True
            self._is_retreating = True
        return self._doubted_s is not None

    def _search(self, now_s: float) -> Twist:
        doubted_s = now_s - (self._doubted_s or 0.0)
        if doubted_s < SEARCH_PAUSE_S:
            return self._halt("its position is too uncertain; it will circle slowly to find it")
        if doubted_s > LONGEST_SEARCH_S:
            return self._give_up(
                "it could not find its position well enough; check the anchors, move it among them, "
                "restart it with a start, or widen site.area"
            )
        self.state = "searching"
        return self._circle(doubted_s - SEARCH_PAUSE_S)

    def _circle(self, fraction: float) -> Twist:
        """Return the command for the search circle, at a fraction of its speed. The radius stays the same."""
        if self._room_m < SEARCH_ROOM_M:
            return self._give_up(
                "it is too near the site's edge to find its bearings; "
                "put it 1 m inside and restart it with that start, or widen site.area"
            )
        if not self._is_circling:
            self._lap_rad = 0.0
        self._is_circling = True
        fraction = min(1.0, self.limits.speed_mps / SEARCH.speed_mps, fraction)
        return Twist(fraction * SEARCH.speed_mps, fraction * SEARCH.turn_radps)

    def _drive(self, now_s: float, pose: Pose, fence: Fence) -> Twist:
        """Return the pilot's command if the fence allows it, and otherwise circle, retreat or give up."""
        course, limits = self.course, self.limits
        course.inner = fence.inner
        if pose.heading_rad is None and (self._is_circling or self._is_retreating or self._room_m < CREEP_ROOM_M):
            return self._circle(1.0)
        # Finish the lap, so that no room is lost if the robot must circle again.
        if self._is_circling and self._lap_rad % math.tau > LAP_CLOSED_RAD and not self._is_unproven:
            return self._circle(1.0)
        self._is_circling = False
        if self._is_retreating and pose.heading_rad is not None:
            if way := (self._is_unproven and fence.to_open_ground) or fence.inwards:
                return self._retreat(turn_to(way, pose.heading_rad), fence)
            self._is_retreating = False
            self._is_unproven = False
            course.origin_m = pose.position_m
        shortfall_m = abs(course.ahead_m[0] - course.goal_m)
        twist = self.pilot.steer(now_s, course)
        if not course.ahead_m:
            if shortfall_m > MAX_SHORTFALL_M:
                return self._give_up(AT_EDGE)
            self.state = "arrived"
            return HALT
        if fence.allows(twist):
            return twist
        if pose.heading_rad is None:
            return self._circle(1.0)
        # Try again from further inside, as long as each try gets nearer to the goal.
        left = (len(course.ahead_m), abs(course.goal_m - pose.position_m))
        if left >= self._to_beat or limits.outside_m(course.ahead_m[0]):
            return self._give_up(AT_EDGE)
        self._is_retreating = True
        self._to_beat = (left[0], left[1] - SLACK_M)
        return HALT

    def _retreat(self, error_rad: float, fence: Fence) -> Twist:
        """Turn on the spot, which is always safe, and then drive inwards."""
        turn_radps = min(max(HEADING_GAIN_PER_S * error_rad, -TOP_TURN_RADPS), TOP_TURN_RADPS)
        twist = Twist(min(CREEP_MPS, self.limits.speed_mps), turn_radps)
        if abs(error_rad) < math.pi / 4 and fence.allows(twist):
            return twist
        return Twist(0.0, turn_radps) if abs(error_rad) > ALIGNED_RAD else self._give_up(AT_EDGE)
