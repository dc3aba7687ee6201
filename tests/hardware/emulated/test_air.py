import statistics

import pytest

from dopplernet.broker.messages import Keyed, Listen
from dopplernet.estimator.radio.tuning import RADIO_STEP_HZ
from dopplernet.hardware.emulated.air import Air, Radio
from dopplernet.hardware.emulated.route import Route, standing_at

CARRIER_HZ = 7_000_000 * RADIO_STEP_HZ
TAG_HZ = CARRIER_HZ + 6 * RADIO_STEP_HZ
ROUTES = {
    "cart": Route([(0, 0), (1000, 0)], [2.0]),
    "other": standing_at((5, 5, 0)),
    "mast": standing_at((20, 10, 0)),
    "ahead": standing_at((50, 0, 0)),
    "behind": standing_at((-10, 0, 0)),
    "far": standing_at((500, 0, 0)),
}


def air_with(*carriers, noise_hz=0.0):
    # The wavelength is half a metre.
    air = Air(Radio(TAG_HZ / 2, noise_hz, 0.0, 0.0, 70.0), ROUTES, {"mast"}, seed=0)
    for carrier in (Keyed("mast", CARRIER_HZ, 0, 0.4), *carriers):
        air.key(carrier)
    return air


def hear(air, node):
    return air.hear(Listen(node, CARRIER_HZ, 0, 0.4, "rssi"))


def test_approaching_raises_the_beat_and_receding_lowers_it():
    air = air_with(Keyed("cart", TAG_HZ, 0, 0.4))
    assert hear(air, "ahead").value == pytest.approx(6 * RADIO_STEP_HZ + 4)
    assert hear(air, "behind").value == pytest.approx(6 * RADIO_STEP_HZ - 4)
    assert hear(air, "far").value is None


def test_readings_have_the_stated_noise():
    air = air_with(Keyed("cart", TAG_HZ, 0, 0.4), noise_hz=0.21)
    assert statistics.stdev(hear(air, "ahead").value for _ in range(2000)) == pytest.approx(0.21, rel=0.05)


def test_a_third_carrier_collides_and_a_late_one_is_missed():
    crowded = hear(air_with(Keyed("cart", TAG_HZ, 0, 0.4), Keyed("other", TAG_HZ, 0.39, 0.8)), "ahead")
    late = hear(air_with(Keyed("cart", TAG_HZ, 0.3, 0.4)), "ahead")
    assert (crowded.value, crowded.collided, late.value, late.collided) == (None, True, None, False)


def test_a_route_pauses_and_loops():
    route = Route([(0, 0), (4, 0)], speeds_mps=[2, 1], pauses_s=[3, 0], height_m=1.0)
    assert [route.position_m(time_s)[0] for time_s in (1, 3, 6, 10)] == [2, 4, 3, 2]
    assert [route.velocity_mps(time_s)[0] for time_s in (1, 3, 6)] == [2, 0, -1]


def tones_hz(*carriers):
    heard = air_with(*carriers).hear(Listen("ahead", CARRIER_HZ, 0, 0.4, "iq"))
    return sorted(round(hz - heard.tones[0][0]) for hz, _ in heard.tones), heard.collided


def test_an_iq_receiver_tells_carriers_apart_unless_they_are_too_near_or_drowned():
    cart = Keyed("cart", TAG_HZ, 0, 0.4)
    assert tones_hz(cart, Keyed("other", TAG_HZ + 8 * RADIO_STEP_HZ, 0, 0.4)) == ([0, 370, 854], False)
    assert tones_hz(cart, Keyed("other", TAG_HZ + RADIO_STEP_HZ, 0, 0.4)) == ([0], True)
    assert tones_hz(Keyed("cart", TAG_HZ, 0, 0.4, power_dbm=-45)) == ([0], False)
