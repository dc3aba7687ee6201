"""Writes an MCAP file of JSON messages with JSON schemas for Foxglove, which cannot read msgpack."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Iterator
from typing import IO, Any

from mcap.writer import Writer

from dopplernet.broker.messages import Crossing, Fix, Health, ReadingMessage, Truth
from dopplernet.broker.recording.dates import Dated
from dopplernet.broker.recording.scenery import Scenery
from dopplernet.formats.exports import fix_json
from dopplernet.formats.exports.geography import on_earth

Row = dict[str, Any]


def write_foxglove(file: IO[bytes], scenery: Scenery, dimensions: int, messages: Iterable[Dated]) -> None:
    writer = Writer(file)
    schemas = dict[str, int]()
    channels = dict[str, int]()
    writer.start(library="dopplernet")
    for dated in messages:
        time_ns = round(dated.recorded_s * 1e9)
        for topic, name, row in _rows(dated, scenery, dimensions == 3):
            if name not in schemas:
                schemas[name] = writer.register_schema(name, "jsonschema", json.dumps(_schema(row)).encode())
            if topic not in channels:
                channels[topic] = writer.register_channel(topic, "json", schemas[name])
            writer.add_message(channels[topic], time_ns, json.dumps(row).encode(), time_ns)
    writer.finish()  # type: ignore[no-untyped-call]


def _schema(value: object) -> Row:
    """Infer a JSON schema from a value. It has only plain types, as Foxglove supports no references or unions."""
    if isinstance(value, dict):
        return {"type": "object", "properties": {key: _schema(item) for key, item in value.items()}}
    if isinstance(value, list):
        return {"type": "array", "items": _schema(value[0])}
    return {"type": {str: "string", bool: "boolean", int: "integer", float: "number"}[type(value)]}


def _rows(dated: Dated, scenery: Scenery, is_spatial: bool) -> Iterator[tuple[str, str, Row]]:
    """Yield the topic, the schema's name and the JSON object of each row that a message becomes.

    The schemas named `foxglove.*` show in Foxglove's 3D and map panels.
    """
    match message := dated.message:
        case Fix():
            yield (
                f"/{message.target}/fix",
                "dopplernet.Fix" if message.z_m is None else "dopplernet.Fix3d",
                fix_json.fix_row(message, dated.utc_s(message.time_s)),
            )
            yield (
                f"/{message.target}/pose",
                "foxglove.PoseInFrame",
                _pose(message.time_s, message.x_m, message.y_m, message.z_m or 0.0, message.vx_mps, message.vy_mps),
            )
            if place := on_earth(scenery, message.x_m, message.y_m):
                variance_m2 = message.sigma_m**2 / 2
                height_m2 = (message.sigma_z_m or 0.0) ** 2
                covariance = {
                    "position_covariance": [variance_m2, 0.0, 0.0, 0.0, variance_m2, 0.0, 0.0, 0.0, height_m2],
                    "position_covariance_type": 1,
                }
                row = (
                    _stamped(message.time_s)
                    | {"latitude": place[1], "longitude": place[0], "altitude": message.z_m or 0.0}
                    | covariance
                )
                yield f"/{message.target}/location", "foxglove.LocationFix", row
        case Truth() if scenery.shows_truth:
            for pose in message.poses:
                z_m = pose.z_m if is_spatial else 0.0
                yield (
                    f"/{pose.target}/truth",
                    "foxglove.PoseInFrame",
                    _pose(message.time_s, pose.x_m, pose.y_m, z_m, pose.vx_mps, pose.vy_mps),
                )
        case ReadingMessage() if message.value is not None:
            row = {"time": message.time_s, "target": message.target, "kind": message.kind, "value": message.value}
            if message.reference:
                yield f"/{message.node}/difference", "dopplernet.Difference", row | {"reference": message.reference}
            else:
                yield f"/{message.node}/reading", "dopplernet.Reading", row
        case Health():
            row = {
                "state": message.state,
                "clock_offset_s": message.clock_offset_s,
                "warnings": ". ".join(message.warnings),
            }
            yield f"/{message.node}/health", "dopplernet.Health", row
        case Crossing():
            yield (
                f"/{message.target}/zone",
                "dopplernet.ZoneEvent",
                fix_json.event_row(message, dated.utc_s(message.time_s)),
            )


def _stamped(time_s: float) -> Row:
    seconds, nanoseconds = divmod(max(0, round(time_s * 1e9)), 10**9)
    return {"timestamp": {"sec": seconds, "nsec": nanoseconds}, "frame_id": "site"}


def _pose(time_s: float, x_m: float, y_m: float, z_m: float, vx_mps: float, vy_mps: float) -> Row:
    half_rad = math.atan2(vy_mps, vx_mps) / 2
    orientation = {"x": 0.0, "y": 0.0, "z": math.sin(half_rad), "w": math.cos(half_rad)}
    return _stamped(time_s) | {"pose": {"position": {"x": x_m, "y": y_m, "z": z_m}, "orientation": orientation}}
