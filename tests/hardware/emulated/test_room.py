import dataclasses
import math
import random

import numpy as np
import pytest

from dopplernet.broker.messages import Keyed, Listen
from dopplernet.estimator.radio.tuning import RADIO_STEP_HZ
from dopplernet.hardware.emulated.air import Air, Radio
from dopplernet.hardware.emulated.barriers import Barrier, Barriers
from dopplernet.hardware.emulated.fading import spectral_peaks, summed_paths
from dopplernet.hardware.emulated.materials import MATERIALS, Material, reflection
from dopplernet.hardware.emulated.radar import Beam
from dopplernet.hardware.emulated.radio_samples import RadioSampler, Wall
from dopplernet.hardware.emulated.ranging import PULSE_HZ, Ranging
from dopplernet.hardware.emulated.room import Room, Tracer
from dopplernet.hardware.emulated.route import Route, standing_at

OPEN, STEEL, CONCRETE = (MATERIALS[name] for name in ("open", "steel", "concrete"))
CARRIER_HZ = 7_000_000 * RADIO_STEP_HZ
EMPTY = Room((0, 0, 0), (40, 20, 8), OPEN, OPEN, OPEN)
HALL = Room((0, 0, 0), (40, 20, 8), CONCRETE, CONCRETE, CONCRETE, ((12, 4, 2), (25, 15, 1), (18, 9, 5)))


def empty_but(**parts):
    return dataclasses.replace(EMPTY, **parts)


def peak(room, start_m, end_m, receiver_m, wavelength_m=0.5):
    ends_m = (np.array([point_m], float) for point_m in (start_m, end_m))
    found = spectral_peaks(Tracer(room, CARRIER_HZ), *ends_m, receiver_m, np.array([wavelength_m]))
    return found.receded_m[0], found.gains_db[0]


def test_a_surface_reflects_as_fresnel_says():
    cosines = np.array([1, 1 / math.sqrt(5), 0])  # square on, at Brewster's angle, and grazing
    assert reflection(4 + 0j, cosines, is_level=True) == pytest.approx([1 / 3, 0, -1], abs=1e-4)
    assert reflection(4 + 0j, cosines, is_level=False) == pytest.approx([-1 / 3, -0.6, -1], abs=1e-4)


def test_a_slab_loses_at_its_faces_and_within():
    assert Material(4, 0, 0).loss_db(1, 1e9) == pytest.approx(-20 * math.log10(8 / 9))
    # With little loss, a metre takes 1636 dB times the conductivity over the index.
    assert CONCRETE.loss_db(1.2, 1e9) - CONCRETE.loss_db(0.2, 1e9) == pytest.approx(1636 * 0.0462 / 5.24**0.5, rel=0.01)


def test_with_nothing_to_reflect_a_reading_is_that_of_free_space():
    assert peak(EMPTY, (14.5, 5, 1), (15.5, 5, 1), (5, 5, 1)) == pytest.approx((1, -20), abs=1e-3)


@pytest.mark.parametrize(("wavelength_m", "sign"), [(0.5, 1), (0.8, -1)])
def test_two_rays_add_or_cancel(wavelength_m, sign):
    # The direct path is 8 m, and that by the floor 10 m, which leaves and meets the dipoles at a sine of 0.8.
    _, gain_db = peak(empty_but(floor=STEEL), (13, 5, 3), (13, 5, 3), (5, 5, 3), wavelength_m)
    assert gain_db == pytest.approx(20 * math.log10(1 / 8 + sign * 0.8**2 / 10), abs=0.01)


def test_two_rays_in_phase_read_as_their_mean_by_amplitude():
    receded_m, _ = peak(empty_but(floor=STEEL), (12.95, 5, 3), (13.05, 5, 3), (5, 5, 3))
    assert receded_m == pytest.approx(0.1 * (0.125 * 1 + 0.064 * 0.8) / (0.125 + 0.064), rel=1e-3)


def test_a_piece_of_clutter_follows_the_radar_equation():
    paths = Tracer(empty_but(clutter_m=((5, 8, 1),), clutter_m2=2), CARRIER_HZ).paths(np.array([[9, 5, 1]]), (5, 5, 1))
    assert paths.lengths_m[0, -1] == pytest.approx(5 + 3)
    assert abs(paths.amplitudes[0, -1]) ** 2 == pytest.approx(2 / (4 * math.pi * 5**2 * 3**2))
    assert paths.headings[0, -1] == pytest.approx([-0.8, 0.6, 0])


@pytest.mark.parametrize("step_m", [0.1, 0.5, 1.2])
def test_a_reading_is_the_peak_of_the_spectrum_of_the_waves_along_the_way(step_m):
    times = (np.arange(200) + 0.5) / 200 - 0.5
    way_m = np.add((20, 7, 1), np.outer(times, (step_m, 0, 0)))
    waves = Tracer(HALL, CARRIER_HZ).paths(way_m, (3, 3, 3)).waves(0.5).sum(axis=1)
    assert summed_paths(Tracer(HALL, CARRIER_HZ), way_m, (3, 3, 3), 0.5) == pytest.approx(waves, abs=1e-3)
    bins = np.arange(-4, 4, 0.001)
    best = bins[np.abs(np.exp(-1j * math.tau * np.outer(bins, times)) @ waves).argmax()]
    receded_m, _ = peak(HALL, (20 - step_m / 2, 7, 1), (20 + step_m / 2, 7, 1), (3, 3, 3))
    assert receded_m == pytest.approx(-0.5 * best, abs=0.005)


@pytest.mark.parametrize(
    ("start_m", "end_m", "inside_m"),
    [
        ((5, 5, 1), (15, 5, 1), 2),
        ((5, 0, 1), (15, 10, 1), 2 * math.sqrt(2)),
        ((10, -5, 1), (10, 15, 1), 10),
        ((5, 5, 1), (10, 5, 1), 1),
        ((7, 5, 0), (13, 5, 6), math.sqrt(2)),
        ((13, 5, 6), (7, 5, 0), math.sqrt(2)),
        ((5, 5, 4), (15, 5, 4), 0),
        ((5, 11, 1), (15, 11, 1), 0),
    ],
)
def test_a_barrier_takes_its_toll_by_the_metre(start_m, end_m, inside_m):
    rack = Barriers([Barrier([(10, 0), (10, 10)], 2, 3, Material(4, 0, 0), loss_db=6)], CARRIER_HZ)
    assert rack.toll(np.array(start_m), np.array(end_m)) == pytest.approx((3 * inside_m, inside_m), abs=1e-4)


def test_a_barrier_weakens_each_leg_of_an_echo():
    # Along y = 5 from x = 13 to 5, the echoes by the end walls are 18 and 62 m long. The second crosses x = 30 twice.
    room = empty_but(walls=STEEL, barriers=(Barrier([(30, 4), (30, 6)], 1, 8, OPEN, loss_db=10),))
    paths = Tracer(room, CARRIER_HZ).paths(np.array([[13, 5, 1]]), (5, 5, 1))
    along = np.abs(paths.headings[0, :, 0]) == 1
    shares = dict(zip(paths.lengths_m[0, along], np.abs(paths.amplitudes * paths.lengths_m)[0, along], strict=True))
    assert [shares[8], shares[18], shares[62]] == pytest.approx([1, 1, 0.1], abs=1e-3)


def range_m(material, **parts):
    room = empty_but(barriers=(Barrier([(9, 2), (9, 8)], 0.2, 8, material),), **parts)
    ranging = Ranging({"a": (5, 3, 1)}, 30, 0, 1, 0, 0, Tracer(room, PULSE_HZ))
    return [ranging.measure(tag_m, random.Random(0)).get("a") for tag_m in ((13, 3, 1), (8, 3, 1))]


def test_a_blocked_range_reads_long_or_not_at_all():
    assert range_m(Material(4, 0, 0)) == pytest.approx([8.2, 3])
    assert range_m(STEEL, walls=STEEL) == pytest.approx([10, 3])  # by the wall at y = 0
    assert range_m(STEEL) == [None, 3]


def test_a_radar_does_not_see_behind_a_rack():
    beam = Beam((0, 0, 1), 0, math.pi, 15, Barriers([Barrier([(5, 0), (5, 4)], 1, 2, CONCRETE)], 24e9))
    assert [beam.covers(point_m) for point_m in ((10, 2, 1), (10, -2, 1), (4, 1, 1))] == [False, True, True]


def air_in(room, start_s):
    bodies = {
        "cart": Route([(10, 7, 1), (30, 7, 1)], [2.0]),
        "mast": standing_at((20, 10, 3)),
        "anchor": standing_at((3, 3, 3)),
    }
    air = Air(Radio(3e8, 0, 0, 0, 70, room and Tracer(room, CARRIER_HZ)), bodies, {"mast"}, seed=0)
    for node, steps in (("mast", 0), ("cart", 6)):
        air.key(Keyed(node, CARRIER_HZ + steps * RADIO_STEP_HZ, start_s, start_s + 0.4))
    return air


def tones_hz(source, start_s):
    return sorted(hz for hz, _ in source.hear(Listen("anchor", CARRIER_HZ, start_s, start_s + 0.4, "iq")).tones)


def beats_hz(room, starts_s, source=lambda air: air):
    return np.array([np.ptp(tones_hz(source(air_in(room, start_s)), start_s)) for start_s in starts_s])


def test_the_error_belongs_to_the_place():
    starts_s = np.arange(1.0, 9.0)
    assert np.std(beats_hz(HALL, starts_s) - beats_hz(None, starts_s)) > 0.1
    assert beats_hz(HALL, starts_s + 20) == pytest.approx(beats_hz(HALL, starts_s), abs=1e-4)  # a lap later


def test_both_depths_read_the_same_echoes(monkeypatch):
    monkeypatch.setattr("dopplernet.estimator.signal.tones.HANN_PENALTY", math.inf)  # `readings` has a flat window
    starts_s = np.arange(1.0, 9.0)
    sampled_hz = beats_hz(HALL, starts_s, lambda air: RadioSampler(air, Wall(-5, 0.3), 0, warm_up_hz_per_s=0))
    assert sampled_hz == pytest.approx(beats_hz(HALL, starts_s), abs=0.05)


@pytest.mark.parametrize(("loss_db", "heard"), [(20, 2), (35, 1)])
def test_a_barrier_shortens_the_reach(loss_db, heard):
    # The cart is 10 m off, which loses 20 dB. The end of the radio's range is at 49.8 dB.
    room = empty_but(barriers=(Barrier([(11, 6.4), (11, 5.9)], 0.1, 8, OPEN, loss_db),))
    assert len(tones_hz(air_in(room, 1), 1)) == heard
