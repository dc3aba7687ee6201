"""Whatever a port delivers, a parser does not crash, and it reads the next good frame."""

import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dopplernet.hardware.drivers import create2, dwm1001, kld7, ops243, pioneer
from dopplernet.hardware.drivers.support.serial_port import LONGEST_LINE, Lines
from dopplernet.hardware.drivers.support.stream import SampleBuffer


def by_line(read):
    def parser():
        lines = Lines()
        return lambda data: [value for line in lines.feed(data) if (value := read(line))]

    return parser


def strongest_mps(targets):
    return targets[0].rate_mps if targets else None


def kld7_speeds():
    packets = kld7.Packets()
    return lambda data: [
        strongest_mps(kld7.targets_in(one.payload)) for one in packets.feed(data) if one.name == "PDAT"
    ]


def kld7_frame(speed):
    return b"RESP\1\0\0\0\0PDAT\x10\0\0\0" + struct.pack("<HhhHHhhH", 80, 900, 0, 10, 80, 360 * speed, 0, 6000)


def create2_frame(bumps):
    return bytes([19, 6, 7, bumps, 34, 0, 35, 2, -(103 + bumps) % 256])


def ops_speed(line):
    return strongest_mps(ops243.targets_in(ops243.record_in(line)))


# Each has a parser, a frame that holds the number n, and what that should be read as.
PARSERS = {
    "k-ld7": (kld7_speeds, kld7_frame, lambda n: n),
    "create2": (lambda: create2.reports().feed, create2_frame, create2_frame),
    "pioneer": (lambda: pioneer.packets().feed, lambda n: pioneer.packet(0x32, n), lambda n: pioneer.packet(0x32, n)),
    "ops243": (by_line(ops_speed), lambda n: b'{"magnitude":"31.2","speed":"%d.00"}\r\n' % n, lambda n: -n),
    "dwm1001 lec": (
        by_line(dwm1001.ranges_in),
        lambda n: b"DIST,2,AN0,1E15,0.00,0.00,2.00,%d.00,AN1,0123,5.00,0.00,2.00,4.25,POS,1.20,3.40,0.55,61\r\n" % n,
        lambda n: {"1E15": n, "0123": 4.25},
    ),
    "dwm1001 les": (
        by_line(dwm1001.ranges_in),
        lambda n: b"1E15[0.00,0.00,2.00]=%d.00 le_us=2900 est[1.20,3.40,0.55,61]\r\n" % n,
        lambda n: {"1E15": n},
    ),
}


@st.composite
def damaged(draw, frame):
    data = bytearray(frame * draw(st.integers(1, 3)))
    for _ in range(draw(st.integers(0, 4))):
        at = draw(st.integers(0, len(data)))
        data[at : at + draw(st.integers(0, 12))] = draw(st.binary(max_size=12))
    return bytes(data[: draw(st.integers(0, len(data)))])


@pytest.mark.parametrize("name", PARSERS)
@given(data=st.data())
def test_it_picks_up_at_the_next_good_frame(name, data):
    new_parser, frame, meaning = PARSERS[name]
    stream = data.draw(damaged(frame(9)) | st.binary(max_size=200)) + frame(1) + frame(2)
    cuts = sorted(data.draw(st.lists(st.integers(0, len(stream)), max_size=12)))
    parse = new_parser()
    read = [value for start, end in zip([0, *cuts], [*cuts, None], strict=True) for value in parse(stream[start:end])]
    assert read[-2:] == [meaning(1), meaning(2)]


@pytest.mark.parametrize("name", PARSERS)
def test_frames_may_come_a_byte_at_a_time(name):
    new_parser, frame, meaning = PARSERS[name]
    parse = new_parser()
    assert [value for byte in frame(1) + frame(2) for value in parse(bytes([byte]))] == [meaning(1), meaning(2)]


def test_the_kld7s_own_example_approaches():
    assert kld7.targets_in(bytes.fromhex("5000 97FF 2F07 1518")) == [pytest.approx((-1.05 / 3.6, 61.65, 0.8))]


@pytest.mark.parametrize(
    ("line", "rate_mps"),
    [
        ('{"speed":"1.25"}', -1.25),
        ('{"speed":[-1.25, 3]}', 1.25),
        ('{"speed":1.25,"direction":"outbound"}', 1.25),
        ('{"unit":"mph","direction":"inbound","DetectedObjectVelocity":10}', -4.4704),
        *(
            (line, None)
            for line in ('{"speed":"nan"}', '{"speed":0}', '{"speed":[]}', '{"speed":{}}', '{"unit":[],"speed":1}')
        ),
        *((line, None) for line in ('{"unit":"m","range":4.2}', '{"Clock":"4021"}', '"m",4.2', "310.4,-1.2")),
    ],
)
def test_the_ops243s_forms(line, rate_mps):
    assert ops_speed(line) == pytest.approx(rate_mps)


@pytest.mark.parametrize(
    ("line", "ranges_m"),
    [
        ("dwm> DIST,1,AN0,00AB,0.00,0.00,2.00,3.10", {"00AB": 3.1}),
        ("DIST,2,AN0,00AB,0.00,0.00,2.00,nan,AN1,00CD,0.00,0.00,2.00,2.00,POS,nan,nan,nan,0", {"00CD": 2.0}),
        ("DIST,2,AN0,00AB,0.00,0.00,2.00,3.10,AN1,00CD,5.00,0,AN1,00CD,5.00,0.00,2.00,0.00", None),
        ("DIST,2,AN0,00AB,0.00,0.00,2.00,3.10", None),
        ("DIST,1,AN0,00AB,0.00,0.00,2.00,3.1", None),
        ("POS,0,5E6F,1.20,3.40,-0.75,61,x0A", None),
    ],
)
def test_the_dwm1001s_forms(line, ranges_m):
    assert dwm1001.ranges_in(line) == ranges_m


def test_an_endless_line_takes_no_memory():
    lines = Lines()
    for _ in range(100):
        lines.feed(b"x" * 4096)
    assert len(lines.partial) == LONGEST_LINE


@given(st.lists(st.tuples(st.integers(1, 99), st.floats(0, 0.3)), min_size=10, max_size=30))
def test_samples_are_dated_by_the_earliest_arrival_however_they_are_split(chunks):
    stream, buffer, at, now_s = b"".join(n.to_bytes(2) for n in range(2000)), SampleBuffer(2000, 2), 0, 0.0
    buffer.add(stream[: (at := 400)], 100.2)  # on time, for samples that began at 100 s
    for size, lateness_s in chunks:
        now_s = max(now_s, 100 + (at + size) / 2000 + lateness_s)
        buffer.add(stream[at : (at := at + size)], now_s)
    assert buffer.take(100.1, 100.204) == stream[200:408]
    assert buffer.take(100.1, 102) is None
