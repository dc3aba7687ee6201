import math

import pytest

from dopplernet.analysis import plan_people
from dopplernet.analysis.plan_people import Capacity, people_told_apart, watched
from tests.forked import dopplernet
from tests.support import site_like, site_text

CORNERS = [[0, 0], [10, 0], [10, 10], [0, 10]]


def radars(places, **keys):
    return [{"id": f"r{number}", "position": [*place, 1], **keys} for number, place in enumerate(places)]


@pytest.mark.slow
def test_four_radars_manage_a_few_and_say_the_same_each_time():
    found = people_told_apart(site_like("radar"), 0.5)
    assert found in (Capacity(1, False, 4), Capacity(2, False, 4))
    assert people_told_apart(site_like("radar"), 0.5) == found


@pytest.mark.parametrize(
    "changes", [{"emulation": {"radar_noise_mps": 3.0}}, {"radar": radars(CORNERS, min_speed_mps=1.0)}]
)
def test_the_sites_own_radars_are_tried(changes):
    assert people_told_apart(site_like("radar", **changes), 0.5) == Capacity(0, False, 4)


@pytest.mark.parametrize("own", [radars(CORNERS, range_m=3), radars(CORNERS, heading_deg=0)])
def test_radars_that_share_no_view_find_nobody(own):
    assert people_told_apart(site_like("radar", radar=own), 1.0) == Capacity(0, False, 0)


def test_a_trial_that_is_cut_short_gives_a_least_count(monkeypatch):
    monkeypatch.setattr(plan_people, "MAX_WORK", 8 * 80)
    assert people_told_apart(site_like("people"), 1.0) == Capacity(1, True, 8)


def test_of_many_radars_those_that_see_one_place_are_tried():
    ring = [[5 + 7 * math.cos(turn), 5 + 7 * math.sin(turn)] for turn in range(10)]
    site = site_like("radar", radar=radars([[x, 40] for x in range(20)] + ring, beam_deg=360))
    chosen, places_m = watched(site)
    assert len(chosen) == plan_people.MAX_RADARS
    assert any(all(radar.beam.covers(place_m) for radar in chosen.values()) for place_m in places_m)


def test_plan_says_that_three_radars_are_too_few(tmp_path):
    (tmp_path / "site.toml").write_text("\n".join(line for line in site_text("radar").splitlines() if "r4" not in line))
    assert "in the beams of 4 radars" in dopplernet("plan", tmp_path / "site.toml", "-o", tmp_path / "plan.png").stdout
