"""The schema of a site file's [emulation] section. docs/reference/site-file.md explains each key."""

from __future__ import annotations

from typing import Annotated, Literal

from msgspec import Meta

from dopplernet.deploy.site.values import Amount, Delay, Metres, Position, Positive, Section, Size, Waypoint
from dopplernet.hardware.emulated.interferers import InterfererKind
from dopplernet.hardware.emulated.materials import MaterialName


class RackConfig(Section, frozen=True, kw_only=True):
    ends: tuple[Waypoint, Waypoint]  # the ends of its centre line
    width_m: Size = 2.4
    height_m: Size | None = None  # by default it reaches the roof
    material: MaterialName = "goods"
    loss_db: Annotated[float, Meta(ge=0, le=200)] | None = None


class InnerWallConfig(RackConfig, frozen=True, kw_only=True):
    width_m: Size = 0.2
    material: MaterialName = "concrete"


class RoomConfig(Section, frozen=True, kw_only=True):
    corners: tuple[Waypoint, Waypoint] | None = None
    height_m: Annotated[float, Meta(ge=1, le=1000)] | None = None
    floor: MaterialName = "concrete"
    walls: MaterialName = "concrete"
    roof: MaterialName = "concrete"
    clutter: Annotated[int, Meta(ge=0)] | list[Annotated[list[Metres], Meta(min_length=3, max_length=3)]] | None = None
    clutter_m2: Annotated[float, Meta(gt=0, le=100)] = 1.0
    racks: tuple[RackConfig, ...] = ()
    inner_walls: tuple[InnerWallConfig, ...] = ()


class InterfererConfig(Section, frozen=True, kw_only=True):
    kind: InterfererKind
    position: Position
    frequency_hz: Positive = 433.92e6
    power_dbm: Annotated[float, Meta(ge=-100, le=40)] = 0.0
    period_s: Annotated[float, Meta(ge=0.1, le=1e6)] | None = None


class EmulationConfig(Section, frozen=True, kw_only=True):
    depth: Literal["readings", "samples"] = "readings"
    room: Literal["field", "light", "concrete", "steel"] | RoomConfig = "field"
    loss: Annotated[float, Meta(ge=0, lt=1)] = 0.0
    delay_s: Delay = 0.0
    jitter_s: Delay = 0.0
    clock_offset_s: Amount = 5.0
    clock_drift_ppm: Annotated[float, Meta(ge=0, le=1000)] = 50.0
    noise_hz: Amount = 0.21
    crystal_error_hz: Amount = 4000.0
    crystal_ppm: Annotated[float, Meta(ge=0, le=200)] | None = None
    timing_error_s: Annotated[float, Meta(ge=0, le=0.2)] = 0.0
    hum_dbc: Annotated[float, Meta(ge=-100, le=-10)] | None = None
    interferers: Annotated[tuple[InterfererConfig, ...], Meta(max_length=100)] = ()
    crystal_walk_hz: Amount = 1.0
    radio_range_m: Positive = 70.0
    reflection: Annotated[float, Meta(ge=0, le=1)] = 0.3
    range_noise_m: Amount = 0.08
    range_offset_m: Metres = 0.17
    range_scale: Annotated[float, Meta(ge=0.5, le=2)] = 1.0
    range_echoes: Annotated[float, Meta(ge=0, le=1)] = 0.05
    range_reach_m: Positive = 30.0
    obstacles: tuple[tuple[Metres, Metres, Positive], ...] = ()
    radar_noise_mps: Amount = 0.08
    radar_false_alarms: Annotated[float, Meta(ge=0, le=1)] = 0.02
