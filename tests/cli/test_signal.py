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
from dopplernet.formats.sample_files import open_samples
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
