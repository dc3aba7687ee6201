import io
import struct
from pathlib import Path

import numpy as np
import pytest

from dopplernet.formats.samples import wav
from dopplernet.formats.samples.wav import Wav

SAMPLES = np.random.default_rng(0).bytes(40_000)
INFO = b"LIST\x0c\0\0\0INFOINAM\0\0\0\0"
ID3 = b"ID3\3\0\0\0\0\x10\1" + SAMPLES[:2049]
UNKNOWN = 0xFFFFFFFF


def chunk(name, body, size=None):
    return name + struct.pack("<I", len(body) if size is None else size) + body


def riff(body, rate_hz=8000, name=b"RIFF", first=b""):
    return chunk(name, b"WAVE" + first + chunk(b"fmt ", struct.pack("<HHIIHH", 1, 2, rate_hz, 0, 4, 16)) + body)


def rf64(size, rest=b""):
    sizes = chunk(b"ds64", struct.pack("<QQQI", 0, size, 0, 0))
    return riff(chunk(b"data", SAMPLES, UNKNOWN) + rest, name=b"RF64", first=sizes)


class Pipe(io.BytesIO):
    """Gives a few bytes at a time, so that marks fall across reads."""

    def read1(self, count):
        return super().read1(7)


@pytest.fixture(params=[io.BytesIO, Pipe])
def read(request):
    return lambda data: Wav(Path("in.wav"), request.param(data), b"").read(1 << 20)


TRAILERS = {
    "nothing": b"",
    "a list": INFO,
    "a strange chunk": chunk(b"Zq9x", SAMPLES[:999]) + b"\0" + INFO,
    "a strange last chunk": chunk(b"acid", SAMPLES[:1000]),
    "a chunk that is cut off": chunk(b"id3 ", ID3, 90_000),
    "zeros": bytes(9000),
    "erased flash": b"\xff" * 9000,
    "a tag": ID3,
    "padding and tags": bytes(513) + ID3 + b"TAG" + SAMPLES[:125],
    "an APE tag": b"APETAGEX" + SAMPLES[:900],
}
SOUND = {
    "a size from a pipe": riff(chunk(b"data", SAMPLES, UNKNOWN)),
    "a size from a pipe, and a list": riff(chunk(b"data", SAMPLES, 0x7FFFF000) + INFO),
    "RF64": rf64(len(SAMPLES), chunk(b"acid", SAMPLES[:1000])),
    "time stamps between blocks": riff(
        b"".join(chunk(b"kiwi", bytes(10)) + chunk(b"data", SAMPLES[at : at + 2000]) for at in range(0, 40_000, 2000))
    ),
    "odd sizes": riff(
        chunk(b"data", SAMPLES[:1001]) + b"\0" + chunk(b"note", b"abc") + b" " + chunk(b"data", SAMPLES[1001:]) + b"\0"
    ),
    "no pad bytes": riff(chunk(b"note", b"a") + chunk(b"data", SAMPLES[:1001]) + chunk(b"data", SAMPLES[1001:])),
    "an empty chunk first": riff(chunk(b"data", b"") + chunk(b"data", SAMPLES)),
    "joined files": riff(chunk(b"data", SAMPLES[:8000]) + INFO) + riff(chunk(b"data", SAMPLES[8000:])),
    "joined pipes": riff(chunk(b"data", SAMPLES[:8000], UNKNOWN)) + riff(chunk(b"data", SAMPLES[8000:], UNKNOWN)),
} | {f"then {name}": riff(chunk(b"data", SAMPLES)) + rest for name, rest in TRAILERS.items()}


@pytest.mark.parametrize("name", SOUND)
def test_all_samples_and_nothing_else_are_read_with_no_warning(name, read, caplog):
    assert read(SOUND[name]) == SAMPLES
    assert not caplog.messages


@pytest.mark.parametrize("rest", [b"", INFO, ID3], ids=["nothing", "list", "tag"])
@pytest.mark.parametrize("size", [0, 4000, 4001])
@pytest.mark.parametrize("after", [b"", bytes(9000), b"~}|{" * 99, b"abcd\x10\0\0\0"], ids=len)
def test_a_size_that_is_too_small_is_not_believed(size, after, rest, read, caplog):
    samples = SAMPLES[:size] + after + SAMPLES[size:]
    assert read(riff(chunk(b"data", samples, size) + rest)) == samples
    assert caplog.text.count("not believed") == len(caplog.messages) == 1


def test_a_stale_size_in_rf64_is_not_believed(read, caplog):
    assert read(rf64(4000)) == SAMPLES
    assert "after 1000 samples" in caplog.text


def test_a_wrapped_size_still_tells_where_the_samples_end(read, monkeypatch):
    monkeypatch.setattr(wav, "_WRAP_BYTES", 1 << 14)
    assert read(riff(chunk(b"data", SAMPLES, len(SAMPLES) % (1 << 14)) + chunk(b"acid", SAMPLES[:1000]))) == SAMPLES


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (riff(chunk(b"data", SAMPLES, 50_000)), "cut off"),
        (riff(chunk(b"data", SAMPLES, 3 << 30)), "cut off"),
        (riff(chunk(b"data", SAMPLES)) + riff(chunk(b"data", SAMPLES), rate_hz=9000), "another format"),
        (riff(chunk(b"data", SAMPLES) + INFO) + SAMPLES, "the rest was not read"),
    ],
    ids=["short", "short of 3 GiB", "joined", "damaged"],
)
def test_what_cannot_be_read_is_named(data, words, read, caplog):
    assert read(data) == SAMPLES
    assert words in caplog.text


def test_half_a_frame_before_a_joined_file_does_not_swap_its_channels(read):
    assert read(riff(chunk(b"data", SAMPLES[:402], UNKNOWN)) + riff(chunk(b"data", SAMPLES)))[404:] == SAMPLES
