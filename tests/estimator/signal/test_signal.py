import math

import numpy as np
import pytest

from dopplernet.estimator.signal.beat import RSSI_RATE_HZ, peak_beat, spectral_beat
from dopplernet.estimator.signal.carriers import beats_of, joining_beats
from dopplernet.estimator.signal.speed import range_rate
from dopplernet.estimator.signal.tones import Tone, find_tones
from dopplernet.experiments.scenes.signal import two_carriers

WAVELENGTH_M = 0.0125


def wave(frequency_hz, count, rate_hz):
    return np.exp(1j * math.tau * frequency_hz * np.arange(count) / rate_hz)


def noise(draws, count):
    return draws.normal(size=2 * count).view(complex)


def test_the_beat_of_a_weak_carrier_near_the_noise_is_within_twenty_millihertz():
    draws = np.random.default_rng(0)
    errors_hz = [
        spectral_beat(samples, 240e3)[0] - beat_hz for samples, beat_hz in (two_carriers(draws, -5) for _ in range(12))
    ]
    assert np.sqrt(np.mean(np.square(errors_hz))) < 0.02


def test_the_snr_is_that_in_the_windows_own_bandwidth():
    samples = 0.2 * wave(1234.5, 20_000, 1e4) + noise(np.random.default_rng(0), 20_000)
    (tone,) = find_tones(samples, 1e4)
    assert tone.snr_db == pytest.approx(10 * math.log10(0.2**2 / 2 * 20_000), abs=2.5)


@pytest.mark.parametrize(
    "others", ["nothing", "a spike at 0 Hz", "one carrier", "its image", "a carrier that starts late"]
)
def test_without_two_carriers_there_is_no_beat(others):
    draws, carrier = np.random.default_rng(1), 300 * wave(3001.3, 9600, 24e3)
    extra = {
        "nothing": 0,
        "a spike at 0 Hz": carrier + 500 + np.linspace(0, 5, 9600),
        "one carrier": carrier,
        "its image": carrier + 0.02 * carrier.conj(),
        "a carrier that starts late": carrier * (np.arange(9600) > 3000),
    }[others]
    assert not any(spectral_beat(extra + noise(draws, 9600), 24e3) for _ in range(30))


def test_the_papers_peaks_reach_their_published_error_and_refuse_what_is_outside_the_band():
    draws = np.random.default_rng(0)

    def strength_db(beat_hz, depth=0.4):
        return 20 * np.log10(abs(1 + depth * wave(beat_hz, 3545, RSSI_RATE_HZ))) + draws.normal(0, 0.05, 3545)

    beats_hz = draws.uniform(315, 385, 40)
    assert np.std([peak_beat(strength_db(hz), RSSI_RATE_HZ)[0] - hz for hz in beats_hz]) < 0.21
    assert np.std([spectral_beat(strength_db(hz), RSSI_RATE_HZ)[0] - hz for hz in beats_hz]) < 0.01
    assert [peak_beat(x, RSSI_RATE_HZ) for x in (strength_db(250), strength_db(700), strength_db(350, 0))] == [None] * 3


@pytest.mark.parametrize("method", ["spectrum", "autocorrelation"])
def test_a_positive_frequency_approaches_whatever_the_dc_and_mono_has_no_sign(method):
    samples = wave(240, 900, 2000) + 0.01 * noise(np.random.default_rng(0), 900) + 50
    rates_mps = [range_rate(x, 2000, WAVELENGTH_M, method=method)[0] for x in (samples, samples.conj(), samples.real)]
    assert rates_mps == pytest.approx([-1.5, 1.5, 1.5], abs=0.01)


def test_the_speed_band_passes_over_a_stronger_peak():
    samples = 5 * wave(32, 900, 2000) + wave(-320, 900, 2000) + 0.1 * noise(np.random.default_rng(0), 900)
    assert [range_rate(samples, 2000, WAVELENGTH_M, band)[0] for band in ((0, 9), (1, 9))] == pytest.approx(
        [-0.2, 2], abs=0.01
    )


@pytest.mark.parametrize("colour", ["white", "pink", "band", "hum"])
def test_noise_gives_no_speed_though_the_papers_method_reads_one(colour):
    draws, bins = np.random.default_rng(0), np.abs(np.fft.fftfreq(2000, 1 / 2000))
    shape = {"pink": (bins + 1) ** -0.5, "band": 1 / (1 + (bins / 200) ** 4)}.get(colour, 1)
    hum = 3 * (1 + 0.7j) * wave(50, 2000, 4000).real * (colour == "hum")
    windows = [np.fft.ifft(np.fft.fft(noise(draws, 2000)) * shape) + hum for _ in range(60)]
    assert not any(range_rate(x, 4000, WAVELENGTH_M) for x in windows)
    assert colour == "hum" or not any(range_rate(x.real, 4000, WAVELENGTH_M) for x in windows)
    assert all(range_rate(x, 4000, WAVELENGTH_M, method="autocorrelation") for x in windows)


def tones(*frequencies_hz):
    return [Tone(frequency_hz, 30.0) for frequency_hz in frequencies_hz]


def test_tags_are_told_apart_by_their_gaps_even_with_some_unheard():
    expected_hz = [350, 838, 1326]
    assert beats_of(tones(2329, 1000, 1352, 5000), expected_hz) == [352, None, 1329]
    assert beats_of(tones(1352, 1840, 2329), expected_hz) == [None] * 3  # the assistant is not among them
    assert beats_of(tones(1000, 1355), [350, 360]) == [None] * 2


def test_tags_that_take_turns_show_their_beats_signs():
    leak = [Tone(-2000, 15.0)]
    assert joining_beats([tones(1000), tones(-2000, 1001), leak + tones(1000, 1500), tones(1001)]) == [-3001, 500, None]
