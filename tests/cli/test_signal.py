import json
import math
import struct
import subprocess
import tarfile
import wave

import numpy as np
import pytest

from dopplernet.cli.signal import signal as signal_command
from dopplernet.experiments.scenes.signal import two_carriers
from dopplernet.formats.samples.files import open_samples
from dopplernet.formats.text import InputError
from tests.support import COMMAND, dopplernet, rows_of

TIMES_S = np.arange(8000) / 8000
APPROACHING = 0.3 * np.exp(1j * math.tau * 160.944 * 2 * TIMES_S) * (TIMES_S < 0.4)
APPROACHING += np.random.default_rng(0).normal(0, 0.01, 16_000).view(complex)
RADAR = {"kind": "radar", "carrier": 24.125e9}


def wav(path, frames, width=2):
    levels = np.round(frames * 2 ** (8 * width - 1)).astype("<i4") + 128 * (width == 1)
    with wave.open(str(path), "wb") as file:
        file.setparams((frames.shape[1], width, 8000, 0, "NONE", ""))
        file.writeframes(levels.view(np.uint8).reshape(-1, 4)[:, :width].tobytes())
    return path


def sigmf(path, datatype="cf32_le", **about):
    pairs = APPROACHING.view(float)
    data = {
        "cf32_le": pairs.astype("<f4"),
        "ci16_be": (pairs * 3e4).astype(">i2"),
        "cu16_le": (pairs * 2e3 + 2669).astype("<u2"),
    }
    path.with_suffix(".sigmf-data").write_bytes(data[datatype].tobytes())
    meta = {
        "global": {"core:datatype": datatype, "core:sample_rate": 8000} | about,
        "captures": [{"core:frequency": 24.125e9}],
    }
    path.with_suffix(".sigmf-meta").write_text(json.dumps(meta))
    return path.with_suffix(".sigmf-meta")


def values(path, **changes):
    signal_command(path, **RADAR | changes, output=path.with_name("out.csv"))
    return [row["value"] and round(float(row["value"]), 2) for row in rows_of(path.with_name("out.csv"))]


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_wav_of_any_depth_gives_the_range_rate_and_nothing_for_noise(tmp_path, width):
    stereo = wav(tmp_path / "iq.wav", APPROACHING.view(float).reshape(-1, 2), width)
    assert values(stereo) == [-2, ""]
    assert values(stereo, receding=True) == [2, ""]
    assert values(wav(tmp_path / "mono.wav", APPROACHING.real[:, None], width)) == [2, ""]


def test_a_float_wav_from_a_pipe_has_no_true_size(tmp_path):
    form = struct.pack("<HHIIHHHHIH14x", 0xFFFE, 2, 8000, 64_000, 8, 32, 22, 32, 3, 3)
    header = b"RIFF\xff\xff\xff\xffWAVELIST\3\0\0\0abc\0fmt \x28\0\0\0" + form + b"data\xff\xff\xff\xff"
    (tmp_path / "pipe.wav").write_bytes(header + APPROACHING.astype("<c8").tobytes())
    assert values(tmp_path / "pipe.wav") == [-2, ""]


@pytest.mark.parametrize("datatype", ["cf32_le", "ci16_be", "cu16_le"])
def test_sigmf_brings_its_own_rate_and_carrier(tmp_path, datatype):
    meta = sigmf(tmp_path / "walk", datatype)
    with tarfile.open(tmp_path / "walk.sigmf", "w") as archive:
        for path in sorted(tmp_path.glob("*.sigmf-*")):
            archive.add(path, f"walk/{path.name}")
    for path in (meta, meta.with_suffix(".sigmf-data"), tmp_path / "walk.sigmf"):
        assert values(path, carrier=None) == [-2, ""]
    assert values(meta.with_suffix(".sigmf-data"), datatype=datatype, rate=8000) == [-2, ""]


def test_windows_do_not_drift_at_a_rate_that_is_not_whole(tmp_path):
    with open_samples(sigmf(tmp_path / "walk"), None) as file:
        assert [first for first, _ in file.windows(1000.4)][-1] == 6002


def test_a_pipe_from_rtl_sdr_gives_the_beat_and_a_picture(tmp_path):
    samples, beat_hz = two_carriers(np.random.default_rng(0), 0)
    data = np.round(samples.view(np.float32) * 127.5 + 127.5).astype(np.uint8).tobytes()
    words = [COMMAND, "signal", "-", "--as", "beat", "--format", "cu8", "--plot", tmp_path / "beat.png"]
    header, row = subprocess.run(words, input=data, capture_output=True, check=True).stdout.decode().split()
    assert header == "time,value,snr_db"
    assert list(map(float, row.split(",")))[:2] == pytest.approx([0.2, beat_hz], abs=0.02)
    assert (tmp_path / "beat.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"kind": "beats"}, "did you mean 'beat'"),
        ({"method": "peaks"}, "--method"),
        ({"window": 2.0}, "shorter than one window"),
        ({"window": 1e-4}, "--window"),
        ({"carrier": 24.125}, "in hertz"),
        ({"speeds": "3,1"}, "--speeds"),
        ({"datatype": "c8"}, "not known"),
        ({"datatype": "ci8"}, "add --rate"),
    ],
)
def test_bad_options_name_their_remedy(tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        values(sigmf(tmp_path / "walk"), **changes)
    assert not (tmp_path / "out.csv").exists()


def test_bad_files_name_their_remedy(tmp_path):
    (tmp_path / "text.wav").write_text("time,value\n")
    assert "--format" in dopplernet("signal", tmp_path / "text.wav", "--as", "radar", status=2).stderr
    with pytest.raises(InputError, match="both channels are the same"):
        values(wav(tmp_path / "twice.wav", np.repeat(APPROACHING.real[:, None], 2, axis=1)))
    with pytest.raises(InputError, match="core:sample_rate"):
        values(sigmf(tmp_path / "walk", **{"core:sample_rate": "fast"}))


def steady(seconds=2):
    """Frames of I and Q, of a target that approaches at 2 m/s."""
    tone = 0.3 * np.exp(1j * math.tau * 160.944 * 2 * np.arange(8000 * seconds) / 8000)
    return tone.view(float).reshape(-1, 2) + np.random.default_rng(0).normal(0, 0.01, (8000 * seconds, 2))


def test_a_wav_with_a_stale_size_is_read_to_its_end_from_a_pipe(tmp_path):
    data = wav(tmp_path / "iq.wav", steady()).read_bytes()
    words = [COMMAND, "signal", "-", "--as", "radar"]
    done = subprocess.run(words, input=data[:40] + struct.pack("<I", 16_000) + data[44:], capture_output=True)
    assert [round(float(row.split(b",")[1]), 2) for row in done.stdout.split()[1:]] == [-2] * 5
    assert b"not believed" in done.stderr


SILENCES = {
    "zero": lambda live: 0,
    "constant": lambda live: 0.4,
    "dither": lambda live: np.random.default_rng(1).integers(-1, 2, len(live)) / 32768,
    "noise": lambda live: np.random.default_rng(1).normal(0, 0.01, len(live)),
    "crosstalk": lambda live: live / 100,
}


@pytest.mark.parametrize("method", ["spectrum", "autocorrelation"])
@pytest.mark.parametrize("silence", SILENCES)
@pytest.mark.parametrize(("side", "name"), [(0, "left"), (1, "right")])
def test_a_silent_channel_is_named_and_the_other_gives_the_speed(tmp_path, caplog, side, name, silence, method):
    frames = steady()
    frames[:, side] = SILENCES[silence](frames[:, 1 - side])
    frames[:3200] = 0
    assert values(wav(tmp_path / "iq.wav", frames), method=method) == pytest.approx(["", 2, 2, 2, 2], abs=0.1)
    assert len(caplog.messages) == 1
    assert f"the {name} channel" in caplog.text


def test_a_channel_that_is_silent_for_a_while_loses_the_sign_for_that_while(tmp_path, caplog):
    frames = steady()
    frames[3200:9600, 1] = 0
    frames.astype("<f4").tofile(tmp_path / "iq.cf32")
    assert values(tmp_path / "iq.cf32", rate=8000) == [-2, 2, 2, -2, -2]
    assert "2 of the 5 readings, from 0.6 to 1 s" in caplog.text


def test_a_silent_channel_is_named_even_if_nothing_moves(tmp_path, caplog):
    assert values(wav(tmp_path / "iq.wav", np.random.default_rng(0).normal(0, [0.01, 0], (8000, 2)))) == ["", ""]
    assert "right channel (Q) is silent" in caplog.text


def test_a_quiet_start_or_hum_is_no_silent_channel(tmp_path, caplog):
    frames = steady()
    frames[:3200] = 0.1
    frames[3200:9600] = np.random.default_rng(0).normal(0, 0.001, (6400, 2))
    frames[3200:6400, 1] = 0
    frames[6400:, 0] += 0.3 * np.sin(math.tau * 50 * np.arange(9600) / 8000)
    assert values(wav(tmp_path / "iq.wav", frames)) == ["", "", "", -2, -2]
    assert not caplog.messages


def test_the_name_of_a_gqrx_file_gives_its_type_rate_and_carrier(tmp_path, caplog):
    steady().astype("<f4").tofile(path := tmp_path / "gqrx_20240131_120000_24125000000_8000_fc.raw")
    assert values(path, carrier=None) == [-2] * 5
    assert len(caplog.messages) == 1
    assert "cf32_le at 8000 samples a second, with a carrier of 24125000000 Hz" in caplog.text
    assert values(path, carrier=48.25e9) == [-1] * 5
    assert values(path, rate=16_000) == [-4] * 2


BARE = {
    "cf32_le": lambda frames: frames.astype("<f4"),
    "ci16_le": lambda frames: np.round(frames * 32767).astype("<i2"),
    "ci16_be": lambda frames: np.round(frames * 32767).astype(">i2"),
    "cu16_le": lambda frames: np.round(frames * 32767 + 32768).astype("<u2"),
    "ci8": lambda frames: np.round(frames * 127).astype("i1"),
    "cu8": lambda frames: np.round(frames * 127 + 127.5).astype("u1"),
}


@pytest.mark.parametrize("gain", [0.1, 1, 2.8])
@pytest.mark.parametrize("datatype", BARE)
def test_the_bytes_of_a_bare_file_suggest_its_format(tmp_path, caplog, datatype, gain):
    BARE[datatype](gain * np.vstack([np.zeros((3200, 2)), steady()])).tofile(path := tmp_path / "iq.bin")
    with pytest.raises(InputError, match=f"--format {datatype} for I/Q"):
        values(path)
    assert values(path, datatype=datatype, rate=8000) == ["", *[-2] * 5]
    assert not caplog.messages
    for wrong in BARE.keys() - {datatype}:
        caplog.clear()
        values(path, datatype=wrong, rate=8000)
        assert f"give --format {datatype}" in caplog.text


def test_bytes_that_say_nothing_suggest_no_format(tmp_path):
    for data in (np.random.default_rng(0).bytes(50_000), b"0.25,1.5\n" * 5000, bytes(50_000)):
        (tmp_path / "iq.bin").write_bytes(data)
        with pytest.raises(InputError, match="add --format with their type"):
            values(tmp_path / "iq.bin")


def test_peaks_are_rows_of_one_time_and_the_first_is_the_plain_reading(tmp_path):
    others = sum(size * np.exp(1j * math.tau * 160.944 * mps * TIMES_S) for size, mps in [(0.2, 1.2), (0.1, -0.7)])
    path = wav(tmp_path / "three.wav", (APPROACHING + others * (TIMES_S < 0.4)).view(float).reshape(-1, 2))
    assert values(path) == values(path, peaks=1) == [-2, ""]
    assert values(path, peaks=2) == [-2, -1.2, ""]
    assert values(path, peaks=9, plot=tmp_path / "three.svg") == [-2, -1.2, 0.7, ""]
    assert [float(row["time"]) for row in rows_of(tmp_path / "out.csv")] == [0.2, 0.2, 0.2, 0.6]
    assert "<svg" in (tmp_path / "three.svg").read_text()


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"peaks": 0}, "1 or more"), ({"kind": "beat"}, "for a radar"), ({"method": "autocorrelation"}, "one speed")],
)
def test_peaks_that_cannot_be_listed_are_refused(tmp_path, changes, words):
    with pytest.raises(InputError, match=f"--peaks.*{words}"):
        values(sigmf(tmp_path / "walk"), **{"peaks": 2} | changes)
