import contextlib
import math
from collections import Counter

import msgpack
import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import inspect

from dopplernet.broker import codec
from dopplernet.broker.messages import Health, ReadingMessage
from dopplernet.broker.topics import TOPICS, topic_of
from dopplernet.broker.transport.address import parse_url
from dopplernet.broker.transport.bus import BusError

READING = ReadingMessage("a1", "cart", "beat_hz", 351.5, 12.2, 0.4, 8)


def test_the_wire_is_plain_msgpack():
    body = {"type": "reading", "node": "a1", "target": "cart", "kind": "beat_hz", "value": 351.5, "time_s": 12.2}
    wire = {"v": 1, "sender": "a1", "seq": 3, "body": body | {"window_s": 0.4, "round_size": 8, "calibrating": False}}
    assert msgpack.unpackb(codec.encode("a1", 3, READING)) == wire
    assert codec.decode(msgpack.packb(wire)).body == READING
    assert topic_of("my yard", READING) == "dopplernet/my%20yard/reading/cart/a1/"


def values_of(info):
    """All that a field may be given: a whole number for a float, a list for a tuple, a Counter for a dict."""
    match info:
        case inspect.StructType():
            given_fields = {field.name: values_of(field.type) for field in info.fields if field.required}
            optional = {field.name: values_of(field.type) for field in info.fields if not field.required}
            return st.fixed_dictionaries(given_fields, optional=optional).map(lambda fields: info.cls(**fields))
        case inspect.UnionType():
            return st.one_of(*map(values_of, info.types))
        case inspect.FloatType():
            return st.floats(info.ge, info.le) | st.integers(math.ceil(info.ge), int(info.le))
        case inspect.IntType():
            return st.integers(0, 2**64 - 1)
        case inspect.StrType():
            return st.text(min_size=info.min_length or 0, max_size=40)
        case inspect.BytesType():
            return st.binary(max_size=300).flatmap(lambda data: st.sampled_from([data, bytearray(data)]))
        case inspect.LiteralType():
            return st.sampled_from(info.values)
        case inspect.TupleType():
            return st.tuples(*map(values_of, info.item_types))
        case inspect.VarTupleType():
            return (lists := st.lists(values_of(info.item_type), max_size=3)) | lists.map(tuple)
        case inspect.DictType():
            dicts = st.dictionaries(values_of(info.key_type), values_of(info.value_type), max_size=3)
            return dicts | dicts.map(Counter)
    return {inspect.BoolType: st.booleans(), inspect.NoneType: st.none()}[type(info)]


@pytest.mark.parametrize("kind", TOPICS)
@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.data())
def test_every_message_is_written_and_read_as_by_msgspecs_own_codec(kind, data):
    message = data.draw(values_of(inspect.type_info(kind)))
    payload = codec.encode("a1", 300, message)
    # The text tells 1 from 1.0. The bytes may differ, as msgspec gives a map room for the fields that it leaves out.
    theirs = msgspec.msgpack.encode(codec.Envelope(1, "a1", 300, message))
    assert repr(msgpack.unpackb(payload)) == repr(msgpack.unpackb(theirs))
    assert repr(codec.decode(payload)) == repr(msgspec.msgpack.decode(payload, type=codec.Envelope))


def health(version=1, **changes):
    body = {"type": "health", "node": "a1", "role": "anchor", "state": "up"} | changes
    return msgpack.packb({"v": version, "sender": "a1", "seq": 0, "body": body})


REFUSED = {
    "NaN": (health(instance=math.nan), "malformed"),
    "deep nesting": (health(later=0)[:-1] + b"\x91" * 2000 + b"\0", "malformed"),
    "bad UTF-8": (health().replace(b"anchor", b"\xff" * 6), "malformed"),
    "trailing bytes": (health() + b"\0", "malformed"),
    "an extension": (health(warnings=msgpack.ExtType(1, b"a")), "malformed"),
    "a timestamp": (health(instance=msgpack.Timestamp(1)), "malformed"),
    "a number as a key": (health(counts={1: 2}), "malformed"),
    "a number as a field's name": (health(x=0).replace(b"\xa1x", b"\x01"), "malformed"),
    "a list as a key": (health(counts={(1,): 2}), "malformed"),
    "bytes as a key": (health(counts={b"sent": 2}), "malformed"),
    "bytes for text": (health(role=b"anchor"), "malformed"),
    "base64 for bytes": (health(type="upload", id="one", body="YQ=="), "malformed"),
    "a length that is a lie": (b"\xdd\xff\xff\xff\xff", "malformed"),
    "too long": (health(later="x" * codec.MAX_BYTES), "oversized"),
    "a later version": (health(2), "unknown_version"),
    "a later version's body": (health(2, counts={1: 2}).replace(b"anchor", b"\xff" * 6), "unknown_version"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_refused_names_its_counter(name):
    payload, count = REFUSED[name]
    with pytest.raises(codec.BadMessageError, match=r"\w") as refusal:
        codec.decode(payload)
    assert refusal.value.count == count


@pytest.mark.parametrize("value", [math.nan, {1: 2}, [[b"a"]], msgpack.ExtType(1, b"a"), msgpack.Timestamp(1)])
def test_an_unknown_field_is_ignored(value):
    assert codec.decode(health(later=value)).body == Health("a1", "anchor", "up")


@given(st.integers(0, 120), st.integers(0, 8), st.binary(max_size=8))
def test_damaged_bytes_raise_only_the_peers_error(at, cut, junk):
    payload = codec.encode("a1", 3, READING)
    with contextlib.suppress(codec.BadMessageError):
        assert type(codec.decode(payload[:at] + junk + payload[at + cut :]).body) in TOPICS


@pytest.mark.parametrize("kind", TOPICS)
def test_every_number_in_a_message_is_bounded(kind):
    def floats(info):
        if isinstance(info, inspect.FloatType):
            yield info
        parts = [field.type for field in getattr(info, "fields", ())]
        parts += [*getattr(info, "types", ()), *getattr(info, "item_types", ())]
        for part in parts + [getattr(info, name) for name in ("item_type", "value_type") if hasattr(info, name)]:
            yield from floats(part)

    assert [number for number in floats(inspect.type_info(kind)) if None in (number.ge, number.le)] == []


@pytest.mark.parametrize("url", ["localhost:1883", "http://localhost", "mqtt://", "mqtt://h:x", "mqtt://u:secret@h"])
def test_a_wrong_broker_address_is_refused_without_being_repeated(url):
    with pytest.raises(BusError, match="mqtt://HOST:PORT") as refusal:
        parse_url(url)
    assert "secret" not in str(refusal.value)
