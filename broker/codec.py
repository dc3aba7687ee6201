"""Messages as bytes: a msgpack map that holds the version, the sender, a sequence number and the body."""

from __future__ import annotations

import contextlib
import functools
import operator
from typing import TYPE_CHECKING

import msgpack
import msgspec

from dopplernet.broker.messages import Count, Id, Message
from dopplernet.broker.topics import TOPICS

WIRE_VERSION = 1
MAX_BYTES = 64 * 1024

if TYPE_CHECKING:
    AnyMessage = Message
else:
    AnyMessage = functools.reduce(operator.or_, TOPICS)


class Envelope(msgspec.Struct, frozen=True):
    """A message as it travels, with its wire version, sender and sequence number."""

    v: int
    sender: Id
    seq: Count  # counts one sender's messages on one topic, so that a subscriber sees gaps
    body: AnyMessage


class _Version(msgspec.Struct):
    v: int


class BadMessageError(Exception):
    """A peer sent a message that cannot be used. `count` names the health counter to increment."""

    def __init__(self, count: str, detail: str) -> None:
        super().__init__(detail)
        self.count = count


_pack = msgpack.Packer().pack
# Unless told otherwise, msgspec takes bytes to be text in base64.
_BINARY = (bytes, bytearray, memoryview)
# A field that this release does not know may hold any map keys and extension types, so unpacking allows them.
# Validation still refuses them in every known field.
_unpack = functools.partial(msgpack.unpackb, strict_map_key=False, ext_hook=lambda *_: object())
# A map key that cannot be hashed is a TypeError.
_DECODE_ERRORS = (msgspec.ValidationError, ValueError, TypeError)


def encode(sender: str, seq: int, message: Message) -> bytes:
    payload: bytes = _pack(msgspec.to_builtins(Envelope(WIRE_VERSION, sender, seq, message), builtin_types=_BINARY))
    return payload


@functools.lru_cache(maxsize=1)  # in one process, each subscriber is handed the same bytes in turn
def decode(payload: bytes) -> Envelope:
    if len(payload) > MAX_BYTES:
        raise BadMessageError("oversized", f"{len(payload)} bytes, and the limit is {MAX_BYTES}")
    try:
        envelope = msgspec.convert(_unpack(payload), Envelope, builtin_types=(bytes,))
    except _DECODE_ERRORS as error:
        with contextlib.suppress(*_DECODE_ERRORS):
            _check_version(msgspec.convert(_unpack(payload, unicode_errors="replace"), _Version).v)
        raise BadMessageError("malformed", str(error) or type(error).__name__) from error
    _check_version(envelope.v)
    return envelope


def _check_version(version: int) -> None:
    if version != WIRE_VERSION:
        raise BadMessageError("unknown_version", f"wire version {version}, and this is {WIRE_VERSION}")
