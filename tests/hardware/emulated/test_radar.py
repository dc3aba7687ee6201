import math
import random
import statistics

import pytest

from dopplernet.hardware.emulated.radar import Beam, RadarPhysics
from dopplernet.hardware.emulated.radar_samples import RadarSampler
from dopplernet.hardware.emulated.radio_samples import Wall
from dopplernet.hardware.emulated.route import Route


def sense(start_m, end_m, speed_mps=1.0, noise_mps=0.0, seed=0):
    radar = RadarPhysics(Beam((0, 0, 0), 0.0, math.radians(80), 15.0), 0.05, 3.0, noise_mps, 0.0, 0.0124)
    echo = radar.sense([Route([start_m, end_m], [speed_mps])], 0, 0.9, random.Random(seed))
    return echo and echo[0]


def test_receding_is_positive_and_too_fast_aliases():
    assert [sense((5, 0), (9, 0)), sense((9, 0), (5, 0)), sense((5, 0), (14, 0), 4.0)] == pytest.approx([1, -1, -2])


def test_it_sees_nothing_outside_its_beam_beyond_its_range_or_too_slow():
    assert [sense((3, 3), (6, 6)), sense((16, 0), (20, 0)), sense((5, 0), (9, 0), 0.04), sense((5, -0.45), (5, 3))] == [
        None
    ] * 4


def test_noise_grows_with_the_angle():
    head_on, oblique = (
        statistics.stdev(sense((5, 0), end_m, noise_mps=0.08, seed=seed) for seed in range(500))
        for end_m in [(9, 0), (6, 5)]
    )
    assert head_on == pytest.approx(0.01, rel=0.1)
    assert oblique > 6 * head_on


def listed(*legs):
    radar = RadarPhysics(Beam((0, 0, 0), 0.0, math.radians(120), 15.0), 0.05, 3.0, 0.0, 0.0, 0.0124)
    routes = [Route([start_m, end_m], [speed_mps]) for start_m, end_m, speed_mps in legs]
    return [rate_mps for rate_mps, _ in radar.sense_all(routes, 0, 0.2, random.Random(0))]


def test_a_list_has_the_nearest_first_merges_near_speeds_and_lacks_one_who_is_hidden():
    assert listed(((6, 6), (3, 3), 0.7), ((4, 0), (9, 0), 1.0)) == pytest.approx([1, -0.7])
    assert listed(((3, 4), (6, 8), 1.1), ((5, 0), (9, 0), 1.0)) == pytest.approx([1.05], abs=0.01)
    assert listed(((9, 0.2), (5, 0.2), 0.7), ((4, 0), (9, 0), 1.0)) == pytest.approx([1])


def sampler():
    radar = RadarPhysics(Beam((0, 0, 0), 0.0, math.radians(80), 15.0), 0.05, 3.5, 0.0, 0.0, 0.0124)
    return RadarSampler(radar, Wall(-5.0, 0.3), "seed")


def test_samples_list_two_walkers_unless_one_is_behind_the_other():
    near, beside, behind = (
        Route(ends_m, [speed_mps])
        for ends_m, speed_mps in [([(5, 0), (9, 0)], 0.6), ([(8, 4), (2, 1)], 1.2), ([(9, 0), (2, 0)], 1.2)]
    )
    assert sampler().sense_all([beside, near], 0.1, 0.35) == pytest.approx([0.6, -1.2], abs=0.1)
    assert sampler().sense_all([behind, near], 0.1, 0.35) == pytest.approx([0.6], abs=0.1)


def test_one_walker_with_a_limb_and_a_wall_lists_the_one_speed():
    walker, listing, single = [Route([(2, -1), (13, 3)], [1.2])], sampler(), sampler()
    for start_s in (number / 4 for number in range(36)):
        window = start_s, start_s + 0.225
        assert listing.sense_all(walker, *window) == [single.sense(walker, *window)]
