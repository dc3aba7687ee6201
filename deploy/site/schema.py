"""The schema of a site file. docs/reference/site-file.md explains each key."""

# ruff: noqa: RUF012 (msgspec copies an empty list that is a default)

from __future__ import annotations

import math
from typing import Annotated, Any, Literal

import numpy as np
from msgspec import Meta

from dopplernet.deploy.site.emulation import EmulationConfig as EmulationConfig
from dopplernet.deploy.site.emulation import InnerWallConfig as InnerWallConfig
from dopplernet.deploy.site.emulation import RackConfig as RackConfig
from dopplernet.deploy.site.emulation import RoomConfig as RoomConfig
from dopplernet.deploy.site.values import (
    Amount,
    Metres,
    Position,
    Positive,
    Power,
    RangingPeriod,
    Speed,
    Waypoint,
    Weight,
)
from dopplernet.deploy.site.values import Section as Section
from dopplernet.estimator.driving.navigator import Limits, PilotName
from dopplernet.estimator.models.model import Model
from dopplernet.estimator.records import DEFAULT_CARRIER_HZ, DEFAULT_RADAR_HZ, SPEED_OF_LIGHT_MPS
from dopplernet.estimator.scheduling.planner import MAX_TAGS
from dopplernet.estimator.scheduling.policies import DEFAULT_POLICY
from dopplernet.estimator.survey import frame
from dopplernet.estimator.survey.frame import References
from dopplernet.estimator.tracking.filters import DEFAULT_FILTER
from dopplernet.estimator.tracking.layout import on_one_line
from dopplernet.estimator.tracking.people.names import PEOPLE
from dopplernet.estimator.tracking.single import NewFilter
from dopplernet.formats.plugins.lookup import load_filter, load_models
from dopplernet.nodes.support.windows import LONGEST_WINDOW_S
from dopplernet.nodes.tag import RANGING_PERIOD_S

FORMAT_VERSION = 1
MAX_ZONES = 1000
MAX_BARRIERS = 200
MAX_CLUTTER = 1000
SAME_PLACE_M = 1.0
AREA_MARGIN_M = 2.0


def _in_space(position: list[float], height_m: float = 0.0) -> tuple[float, float, float]:
    x_m, y_m, z_m = [*position, height_m][:3]
    return x_m, y_m, z_m


class FloorPlanConfig(Section, frozen=True, kw_only=True):
    image: str
    corners: tuple[Waypoint, Waypoint]


class AboutConfig(Section, frozen=True, kw_only=True):
    """The [site] section, which describes the site as a whole."""

    name: Annotated[str, Meta(min_length=1, max_length=64)] = "site"
    carrier_hz: Annotated[float, Meta(gt=0, le=3e11)] = DEFAULT_CARRIER_HZ
    wave_speed_mps: Positive = SPEED_OF_LIGHT_MPS
    region: str | None = None
    area: tuple[Waypoint, Waypoint] | None = None
    origin: tuple[Annotated[float, Meta(ge=-89, le=89)], Annotated[float, Meta(ge=-180, le=180)]] | None = None
    x_bearing_deg: Annotated[float, Meta(ge=-360, le=360)] = 90.0
    floor_plan: FloorPlanConfig | None = None


class TrackingConfig(Section, frozen=True, kw_only=True):
    filter: str = DEFAULT_FILTER
    deadline_s: Annotated[float, Meta(ge=0.001, le=2)] = 0.05
    dimensions: Literal[2, 3] = 2
    models: tuple[str, ...] = ()
    people: bool | None = None
    people_height_m: Metres | None = None

    def own_models(self) -> list[Model]:
        return load_models(self.models, "tracking.models")

    def chosen_filter(self) -> str | NewFilter:
        return load_filter(self.filter, "tracking.filter", self.dimensions)


class ScheduleConfig(Section, frozen=True, kw_only=True):
    policy: str = DEFAULT_POLICY
    receivers: Annotated[int, Meta(ge=5, le=1000)] = 8
    reach_m: Positive | None = None
    window_s: Annotated[float, Meta(ge=0.02, le=LONGEST_WINDOW_S)] = 0.4
    guard_s: Annotated[float, Meta(ge=0.001, le=60)] = 0.02
    radar_period_s: Annotated[float, Meta(ge=0.05, le=2)] = 0.5


class NodeConfig(Section, frozen=True, kw_only=True):
    id: str
    host: str | None = None


class GatewayConfig(NodeConfig, frozen=True, kw_only=True):
    id: str = "gateway"
    port: Annotated[int, Meta(ge=0, le=65535)] | None = None
    listen: str = "127.0.0.1"
    names: tuple[str, ...] = ()


class RecorderConfig(NodeConfig, frozen=True, kw_only=True):
    id: str = "recorder"
    max_mb: Annotated[float, Meta(ge=0.1, le=1e7)] = 1024.0


class StoreConfig(NodeConfig, frozen=True, kw_only=True):
    id: str = "store"
    enabled: bool = True
    database: str | None = None  # a file, or a PostgreSQL URL
    max_mb: Annotated[float, Meta(ge=1, le=1e9)] = 2048.0
    max_days: Annotated[float, Meta(ge=1e-4, le=1e5)] | None = None


class SchedulerConfig(NodeConfig, frozen=True, kw_only=True):
    id: str = "scheduler"


class FleetConfig(Section, frozen=True, kw_only=True):
    broker: str
    user: str | None = None
    ssh_port: Annotated[int, Meta(ge=1, le=65535)] | None = None
    ssh_key: str | None = None
    known_hosts: str | None = None
    keys: str | None = None
    packages: tuple[str, ...] = ()


class OutletConfig(Section, frozen=True, kw_only=True):
    broker: str
    prefix: str = "positions"
    format: Literal["plain", "omlox"] = "plain"
    home_assistant: bool = True
    username: str | None = None


class InletConfig(NodeConfig, frozen=True, kw_only=True):
    id: str = "inlet"
    broker: str | None = None
    format: Literal["plain", "espresense"] = "plain"
    kinds: tuple[str, ...] = ()  # if none are listed, the inlet takes all
    username: str | None = None
    height_m: Metres = 0.0
    targets: tuple[str, ...] = ("*",)
    gather_s: Annotated[float, Meta(ge=0.001, le=10)] = 0.2
    max_targets: Annotated[int, Meta(ge=1, le=MAX_TAGS)] = 64
    max_readings_per_s: Annotated[float, Meta(ge=1, le=1e5)] = 500.0


class ZoneConfig(Section, frozen=True, kw_only=True):
    id: Annotated[str, Meta(min_length=1, max_length=64)]
    corners: Annotated[list[Waypoint], Meta(min_length=2, max_length=1000)]

    def outline_m(self) -> tuple[tuple[float, float], ...]:
        """Return the zone's corners. If only two are given, they are opposite corners of a rectangle."""
        if len(self.corners) > 2:
            return tuple((x_m, y_m) for x_m, y_m in self.corners)
        (x0_m, y0_m), (x1_m, y1_m) = self.corners
        return (x0_m, y0_m), (x1_m, y0_m), (x1_m, y1_m), (x0_m, y1_m)


class Equipped(NodeConfig, frozen=True, kw_only=True):
    """The settings of a node that has devices, whether real or emulated."""

    device: str | dict[str, Any] | list[str | dict[str, Any]] = []


class Transmitting(Equipped, frozen=True, kw_only=True):
    """The settings of a node that has a transmitter."""

    power_dbm: Power = -2
    antenna_gain_dbi: Annotated[float, Meta(ge=-60, le=30)] = 0.0


class AssistantConfig(Transmitting, frozen=True, kw_only=True):
    position: Position

    @property
    def position_m(self) -> tuple[float, float, float]:
        return _in_space(self.position)


class AnchorConfig(Equipped, frozen=True, kw_only=True):
    receiver: Literal["iq", "rssi", "none"] = "iq"  # ignored if the anchor has a device
    position: Position | None = None  # without it, the anchor surveys itself
    height_m: Metres = 0.0  # ignored if `position` includes a height
    true_position: Waypoint | None = None  # its position in the emulated world, if that differs
    range_offset_m: Metres | None = None  # how much too long its ranges read
    true_range_offset_m: Metres | None = None  # in the emulated world, in place of `emulation.range_offset_m`

    @property
    def position_m(self) -> tuple[float, float, float]:
        return _in_space(self.position or [math.nan, math.nan], self.height_m)

    @property
    def true_position_m(self) -> tuple[float, float, float]:
        x_m, y_m = self.true_position or self.position_m[:2]
        return x_m, y_m, self.position_m[2]


class TapeConfig(Section, frozen=True, kw_only=True):
    between: Annotated[list[str], Meta(min_length=2, max_length=2)]
    length_m: Positive


class RadarConfig(Equipped, frozen=True, kw_only=True):
    position: Position
    carrier_hz: Annotated[float, Meta(ge=1e9, le=3e11)] = DEFAULT_RADAR_HZ
    heading_deg: Annotated[float, Meta(ge=-360, le=360)] | None = None
    beam_deg: Annotated[float, Meta(gt=0, le=360)] = 80.0
    range_m: Positive = 15.0
    min_speed_mps: Amount = 0.03
    max_speed_mps: Speed = 3.5

    @property
    def position_m(self) -> tuple[float, float, float]:
        return _in_space(self.position)


Speeds = Speed | Annotated[list[Speed], Meta(min_length=1)]
Pauses = Amount | Annotated[list[Amount], Meta(min_length=1)]


class TargetConfig(NodeConfig, frozen=True, kw_only=True):
    route: Annotated[list[Position], Meta(min_length=1)]
    speed_mps: Speeds = 1.3
    pause_s: Pauses = 0.0
    height_m: Metres = 0.0


class TagConfig(Transmitting, frozen=True, kw_only=True):
    route: list[Position] = []
    speed_mps: Speeds = 1.3
    pause_s: Pauses = 0.0
    height_m: Metres = 0.0
    start: Waypoint | None = None  # where a real tag starts
    carrier: bool = True
    ranging: bool = False
    ranging_period_s: RangingPeriod = RANGING_PERIOD_S
    weight: Weight = 1.0


class RobotConfig(Transmitting, frozen=True, kw_only=True):
    start: Waypoint | None = None
    waypoints: list[Waypoint] = []
    speed_mps: Annotated[float, Meta(ge=0.1, le=3)] = 1.0
    height_m: Metres = 0.0
    weight: Weight = 20.0
    pilot: PilotName = "auto"
    stale_s: Annotated[float, Meta(ge=0.1, le=10)] = 1.2
    max_sigma_m: Annotated[float, Meta(ge=0.3, le=100)] = 1.5
    heading_deg: Annotated[float, Meta(ge=-360, le=360)] | None = None  # in the emulated world; the robot is not told


class CrowdConfig(Section, frozen=True, kw_only=True):
    """Emulated tags on random routes. Each leg's speed and pause are drawn from the ranges given here."""

    id: str = "tag"
    count: Annotated[int, Meta(ge=0, le=MAX_TAGS)]
    area: tuple[Waypoint, Waypoint] | None = None
    speed_mps: tuple[Speed, Speed] = (0.8, 1.8)
    pause_s: tuple[Amount, Amount] = (0.0, 0.0)
    height_m: Metres = 1.0
    ranging: bool = False
    ranging_period_s: RangingPeriod = RANGING_PERIOD_S
    weight: Weight = 1.0
    power_dbm: Power = -2


Mover = TagConfig | TargetConfig


class Site(Section, frozen=True, kw_only=True):
    """A whole site file, with one field for each of its sections."""

    version: int = FORMAT_VERSION
    site: AboutConfig = AboutConfig()
    tracking: TrackingConfig = TrackingConfig()
    schedule: ScheduleConfig = ScheduleConfig()
    emulation: EmulationConfig = EmulationConfig()
    anchor: tuple[AnchorConfig, ...] = ()
    assistant: tuple[AssistantConfig, ...] = ()
    radar: tuple[RadarConfig, ...] = ()
    tape: tuple[TapeConfig, ...] = ()
    tag: tuple[TagConfig, ...] = ()
    robot: tuple[RobotConfig, ...] = ()
    crowd: tuple[CrowdConfig, ...] = ()
    target: TargetConfig | tuple[TargetConfig, ...] | None = None
    estimator: tuple[NodeConfig, ...] = (NodeConfig(id="estimator"),)
    scheduler: SchedulerConfig = SchedulerConfig()
    recorder: RecorderConfig = RecorderConfig()
    store: StoreConfig | None = None
    fleet: FleetConfig | None = None
    gateway: GatewayConfig = GatewayConfig()
    outlet: OutletConfig | None = None
    inlet: InletConfig | None = None
    zone: tuple[ZoneConfig, ...] = ()

    def nodes(self) -> list[tuple[str, NodeConfig]]:
        """Return each node of the site with its role, which is the name of its section."""
        sections = {name: getattr(self, name) for name in self.__struct_fields__}
        sections["tag"] = self.own_tags()
        del sections["target"]  # a [[target]] carries no device, so it is not a node
        if self.gateway.port is None and not self.outlet and not self.zone:
            del sections["gateway"]  # the gateway would have nothing to do
        nodes = [
            (name, entry)
            for name, section in sections.items()
            for entry in (section if isinstance(section, tuple) else [section])
            if isinstance(entry, NodeConfig)
        ]
        # The network's own nodes come first, so that a clash of ids is reported at the node that the user named.
        return sorted(nodes, key=lambda pair: isinstance(pair[1], Equipped))

    def equipped(self) -> list[tuple[str, Equipped]]:
        """Return the nodes that have devices, real or emulated, each with its role."""
        return [(role, node) for role, node in self.nodes() if isinstance(node, Equipped)]

    def find_equipped(self, node_id: str) -> Equipped | None:
        return next((node for _, node in self.equipped() if node.id == node_id), None)

    def has_emulated_nodes(self) -> bool:
        """Return whether any node needs the emulated world. An anchor with no receiver is only a position."""
        return any(
            not node.device
            for _, node in self.equipped()
            if not (isinstance(node, AnchorConfig) and node.receiver == "none")
        )

    def own_tags(self) -> tuple[TagConfig, ...]:
        """Return the tags that are nodes of the site.

        In a site with an inlet, a tag with no route and no device is not a node. It only gives a target's height.
        """
        return tuple(tag for tag in self.tag if self.inlet is None or tag.route or tag.device)

    def mobiles(self) -> tuple[TagConfig | RobotConfig, ...]:
        return (*self.own_tags(), *self.robot)

    def movers(self) -> tuple[Mover, ...]:
        return (*self.tag, *self.targets())

    def targets(self) -> tuple[TargetConfig, ...]:
        """Return the [[target]] entries, which are the targets that carry no tag."""
        return (self.target,) if isinstance(self.target, TargetConfig) else self.target or ()

    def follows_people(self) -> bool:
        """Return True if the radars report all speeds, for any number of people, and False if they
        follow one target.
        """
        return len(self.targets()) > 1 if self.tracking.people is None else self.tracking.people

    def named_targets(self) -> list[str]:
        """Return the targets whose fixes carry their ids from the site file. The tracker names people by itself."""
        unnamed = {target.id for target in self.targets() if self.follows_people()}
        return [target for target in self.target_heights_m() if target not in unnamed]

    def people_height_m(self) -> float:
        given_m = self.tracking.people_height_m
        heights_m = [node.position_m[2] for node in self.radar]
        return sum(heights_m) / max(len(heights_m), 1) if given_m is None else given_m

    def radar_target(self) -> str | None:
        """Return the target name under which the radars report, or None if there are no radars."""
        if not self.radar:
            return None
        if self.follows_people():
            return PEOPLE
        if targets := self.targets():
            return targets[0].id
        tags = self.own_tags()
        return tags[0].id if len(tags) == 1 else "target"

    def receivers_m(self) -> dict[str, tuple[float, float, float]]:
        """Return the position of each anchor and radar. An anchor that will survey itself has NaN for x and y."""
        return {node.id: node.position_m for node in self.anchor} | {node.id: node.position_m for node in self.radar}

    def true_receivers_m(self) -> dict[str, tuple[float, float, float]]:
        return self.receivers_m() | {node.id: node.true_position_m for node in self.anchor}

    def range_offsets_m(self) -> dict[str, float]:
        """Return the range offsets that the site file gives, by anchor."""
        return {node.id: node.range_offset_m for node in self.anchor if node.range_offset_m is not None}

    def surveys(self) -> bool:
        return any(node.position is None for node in self.anchor)

    def references(self) -> References:
        tapes = [frame.Tape(tape.between[0], tape.between[1], tape.length_m) for tape in self.tape]
        return References.of({node.id: node.position_m for node in self.anchor}, tapes)

    def shares_the_worlds_frame(self) -> bool:
        """Return whether fixes will be in the emulated world's frame.

        They will not if the anchors survey themselves and too few known positions tie that survey to the site.
        """
        true_m = self.true_receivers_m()
        agreeing = [
            place for node, place in self.receivers_m().items() if math.dist(place, true_m[node]) < SAME_PLACE_M
        ]
        return len(agreeing) >= min(3, len(true_m)) and (not self.surveys() or not on_one_line(np.array(agreeing)))

    def target_heights_m(self) -> dict[str, float]:
        return {mover.id: mover.height_m for mover in self.movers()} | {
            robot.id: robot.height_m for robot in self.robot
        }

    def limits(self, robot: RobotConfig) -> Limits:
        """Return a robot's limits. It must stay in the site's area or, without one, near the anchors' bounding box."""
        margin_m = 0.0 if self.site.area else AREA_MARGIN_M
        xs_m, ys_m = zip(*(self.site.area or [node.position_m[:2] for node in self.anchor]), strict=True)
        low_m = complex(min(xs_m) - margin_m, min(ys_m) - margin_m)
        high_m = complex(max(xs_m) + margin_m, max(ys_m) + margin_m)
        return Limits(low_m, high_m, robot.speed_mps, robot.stale_s, robot.max_sigma_m)
