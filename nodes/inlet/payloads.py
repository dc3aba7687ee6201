"""Reads the messages that devices send. docs/reference/inlet.md describes them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, get_args

import msgspec

from dopplernet.broker.messages import Real
from dopplernet.estimator.models.bearing import BEARING, MAX_BEARING_RAD
from dopplernet.estimator.models.model import Model
from dopplernet.estimator.models.range import RANGE
from dopplernet.estimator.models.rssi import RSSI

# With its envelope, an upload must fit in one message of the bus.
MAX_BYTES = 60_000
MAX_ID_LENGTH = 64
ESPRESENSE_TOPICS = "espresense/devices/+/+"
# The first is the default.
ESPRESENSE_KINDS = (RANGE.kind, RSSI.kind)

Cause = Literal["malformed", "oversized", "unknown_node", "implausible", "over_limit"]
CAUSES: tuple[Cause, ...] = get_args(Cause)


class RefusalError(Exception):
    """A device sent something that the inlet refuses. `cause` names the health counter to increment."""

    def __init__(self, cause: Cause, detail: str) -> None:
        # The detail quotes the sender, and is shown on terminals and in health reports of a bounded size.
        super().__init__("".join(letter if letter.isprintable() else " " for letter in detail[:200]))
        self.cause = cause


class Report(NamedTuple):
    """A reading as it was sent."""

    target: str
    node: str
    kind: str
    value: float
    unix_s: float | None = None
    reference: str = ""


class _Plain(msgspec.Struct):
    target: str | int
    node: str | int
    kind: str
    value: Real
    time: float | None = None
    reference: str | int | None = None


class _EspresenseDistance(msgspec.Struct):
    distance: Real


class _EspresenseStrength(msgspec.Struct):
    rssi: Real


def is_id(text: str) -> bool:
    return 0 < len(text) <= MAX_ID_LENGTH and text.isprintable()


def split(payload: bytes) -> list[msgspec.Raw]:
    """Split a JSON list into its unparsed entries, so that a bad one spoils no other.

    A payload that is not a list is a single entry.
    """
    payload = _checked(payload)
    return _decode(payload, list[msgspec.Raw]) if payload.startswith(b"[") else [msgspec.Raw(payload)]


def read_plain(entry: msgspec.Raw, models: Mapping[str, Model]) -> Report:
    plain: _Plain = _decode(bytes(entry), _Plain)
    if (kind := plain.kind.lower()) not in models:
        raise RefusalError("malformed", f"kind is {plain.kind[:40]!r}; use one of {', '.join(models)}")
    model = models[kind]
    reference = str(plain.reference) if model.has_reference and plain.reference is not None else ""
    if model.has_reference and not model.takes_reference(str(plain.node), reference):
        needed = "the transmitting node" if model.is_bistatic else "another node"
        raise RefusalError("malformed", f"a {kind} needs {needed} as its 'reference'; add that key")
    if model is BEARING and abs(plain.value) > MAX_BEARING_RAD:
        raise RefusalError("malformed", f"a {kind} of {plain.value:g} is over a full turn; send radians, not degrees")
    return Report(_target(plain.target), str(plain.node), kind, plain.value, plain.time, reference)


def read_espresense(topic: str, payload: bytes, kind: str = RANGE.kind) -> Report:
    """Read a message's `distance` or its `rssi`, according to which of `ESPRESENSE_KINDS` is wanted."""
    *_, target, node = topic.split("/")
    if kind == RSSI.kind:
        return Report(_target(target), node, kind, _decode(_checked(payload), _EspresenseStrength).rssi)
    return Report(_target(target), node, kind, _decode(_checked(payload), _EspresenseDistance).distance)


def _checked(payload: bytes) -> bytes:
    if len(payload) > MAX_BYTES:
        raise RefusalError("oversized", f"it is over the limit of {MAX_BYTES} bytes; send fewer readings at a time")
    return payload.removeprefix(b"\xef\xbb\xbf").strip()


def _decode(payload: bytes, kind: Any) -> Any:
    try:
        return msgspec.json.decode(payload, type=kind, strict=False)  # small devices often put numbers in quotes
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise RefusalError("malformed", f"{error}, in {payload[:80].decode(errors='replace')!r}") from None


def _target(name: str | int) -> str:
    if not is_id(str(name)):
        raise RefusalError("malformed", f"target is {str(name)[:70]!r}; use 1 to {MAX_ID_LENGTH} printable characters")
    return str(name)
