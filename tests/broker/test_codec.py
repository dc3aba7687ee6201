import contextlib

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import inspect

from dopplernet.broker import codec
from dopplernet.broker.messages import ReadingMessage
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
