import random

import pytest

from dopplernet.broker.time.sync import SiteTime


def exchange(site_time, site_s, local, draws, max_delay_s=0.01):
    out_s, back_s = draws.uniform(0, max_delay_s), draws.uniform(0, max_delay_s)
    site_time.add(local(site_s), site_s + out_s, local(site_s + out_s + back_s))


@pytest.mark.parametrize("seed", range(5))
def test_offset_and_drift_are_learnt_through_random_delay(seed):
    def local(site_s):
        return 4.2 + site_s * (1 + 50e-6)

    site_time, draws = SiteTime(), random.Random(seed)
    for second in range(200):
        exchange(site_time, second, local, draws)
    assert site_time.from_local(local(205)) == pytest.approx(205, abs=7e-4)
    assert site_time.to_local(site_time.from_local(17.0)) == pytest.approx(17.0)


def test_one_slow_exchange_is_not_enough_and_one_quick_one_is():
    site_time = SiteTime()
    site_time.add(0.0, 10.009, 0.01)
    assert not site_time.synced
    site_time.add(1.0, 11.0001, 1.0002)
    assert site_time.synced
    assert site_time.offset_s == pytest.approx(10, abs=1e-4)


def test_a_new_reference_clock_is_followed():
    site_time, draws = SiteTime(), random.Random(0)
    for second in range(50):
        exchange(site_time, second, lambda site_s: site_s, draws, 1e-4)
    exchange(site_time, 0, lambda site_s: site_s + 50, draws, 1e-4)
    assert site_time.from_local(51) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("slow_exchanges", range(40, 44))
def test_the_end_of_a_long_delay_does_not_swing_the_estimate(slow_exchanges):
    site_time, worst_s = SiteTime(), 0.0
    for second, (out_s, back_s) in enumerate([(0.2, 0.2)] * slow_exchanges + [(0.2, 0.0)] + [(0.0, 0.0)] * 12):
        site_time.add(second, second + out_s, second + out_s + back_s)
        worst_s = max(worst_s, abs(site_time.from_local(second) - second))
    assert worst_s < 0.005
