import math
import tomllib

import numpy as np
import pytest

from dopplernet.analysis.outcome import Outcome
from dopplernet.analysis.plan import make_plan
from dopplernet.analysis.plan_sensors import SiteSensors
from dopplernet.analysis.scores import summarise
from dopplernet.analysis.site_warnings import echo_warnings, site_warnings
from dopplernet.broker.messages import Ping
from dopplernet.deploy.local.virtual import run_virtual
from dopplernet.deploy.site.loading import site_from
from dopplernet.deploy.wiring.run import Run
from dopplernet.estimator.models.beat import BEAT
from dopplernet.estimator.models.bounds import Sensors, tracking_variances_m2
from dopplernet.estimator.models.range import RANGE
from tests.forked import dopplernet
from tests.support import site_like, site_text

STEEL = site_text("hall").replace('"concrete"', '"steel"')


def hall(room, **crowd):
    return site_like("hall", emulation={"room": room}, crowd=[{"count": 1} | crowd])


def plan_of(site):
    return make_plan(site, with_additions=False)


@pytest.mark.slow
def test_it_expects_what_long_runs_give_within_a_factor_of_two():
    # The runs are those of `bench_plan`.
    run_m = {"field": 0.34, "light": 0.33, "concrete": 0.44, "steel": 2.86}
    planned_m = {room: plan_of(hall(room)).mean_m for room in run_m}
    assert all(0.5 < planned_m[room] / run_m[room] < 2 for room in run_m)
    assert sorted(planned_m, key=planned_m.get) == list(run_m)


def test_a_room_that_reflects_nothing_is_nearly_the_field():
    nothing = {"floor": "open", "walls": "open", "roof": "open", "clutter": 0}
    assert plan_of(hall(nothing)).mean_m == pytest.approx(plan_of(hall("field")).mean_m, rel=0.15)


def test_exact_ranges_leave_half_of_what_the_position_wanders_between_them():
    nodes_m = 1000 * np.array([[1.0, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]])
    beats = Sensors(nodes_m, np.full((1, 4), 50.0), 0.01, BEAT)
    ranges = Sensors(nodes_m, np.full((1, 4), 1e9), 40.0, RANGE)
    wander_m2_per_s = 0.01 / (2 * 50)
    variances_m2 = tracking_variances_m2(np.zeros((1, 2)), [beats], 1.0, 10.0, ranges=ranges)
    assert variances_m2 == pytest.approx(np.full((1, 2), wander_m2_per_s * 40 / 2), rel=0.02)


def test_a_wall_weakens_beats_and_blocks_ranges_and_radars():
    room = {"inner_walls": [{"ends": [[40, -2], [40, 32]], "loss_db": 20}]}
    radars = [{"id": f"r{x_m}", "position": [x_m, 15, 1], "beam_deg": 360} for x_m in (25, 45)]
    site, place_m = site_like("hall", emulation={"room": room}, radar=radars), np.array([[37.5, 15.0]])
    sensors = SiteSensors(site, np.random.default_rng(0).uniform(0, [50, 30], (200, 2)), 1.3, 15)
    beats, speeds = sensors.rates(place_m)
    assert beats.weights[0, 2] < beats.weights[0, 1] / 3  # a3 and a2 are equally far
    assert (speeds.weights[0] > 0).tolist() == [True, False]
    behind, before = (sensors.variances_m2(place_m, 0.25, ("anchor", (x_m, 15, 3))).sum() for x_m in (42.5, 32.5))
    assert behind == pytest.approx(sensors.variances_m2(place_m, 0.25).sum(), rel=0.03)
    assert before < 0.9 * behind


@pytest.mark.slow
def test_steel_is_too_reflective_until_it_has_the_ranges_that_are_advised(tmp_path):
    (path := tmp_path / "steel.toml").write_text(STEEL)
    (said,) = site_warnings(hall("steel"))
    assert "too reflective for Doppler alone" in said
    assert "ranging = true and ranging_period_s = 4" in said
    assert not site_warnings(site_from(tomllib.loads(STEEL + "ranging = true\nranging_period_s = 4")))
    (rare,) = site_warnings(hall("steel", ranging=True, ranging_period_s=30))
    assert rare.endswith("every 4 s; give each [[tag]] and [[crowd]] ranging_period_s = 4")
    said = dopplernet("plan", path, "--error", "0.4", "-o", tmp_path / "plan.png").stdout
    assert "For 0.4 m, tags need ranging = true and ranging_period_s = 1 or less" in said


@pytest.mark.slow
def test_it_says_when_ranges_cannot_help():
    short = site_like("hall", emulation={"room": "steel", "range_reach_m": 3})
    assert "ranges will not do either" in echo_warnings(short, plan_of(short))[0]
    robot = site_like("robot", emulation={"room": "steel"})
    assert echo_warnings(robot, plan_of(robot))[0].endswith("a robot cannot range")


def test_tags_with_ranges_alone_do_not_mind_the_echoes():
    tag = {"id": "cart", "route": [[5, 5], [45, 25]], "height_m": 1, "carrier": False, "ranging": True}
    plan = plan_of(site_like("hall", emulation={"room": "steel"}, crowd=[], tag=[tag]))
    assert plan.echoes is None
    assert 0.05 < plan.mean_m < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hall", "warehouse"])
def test_the_bundled_rooms_have_no_warning(name):
    assert not site_warnings(site_like(name))


def test_a_tag_ranges_as_often_as_its_site_says_and_its_sigma_is_scored():
    site, heard = hall("field", ranging=True, ranging_period_s=2), []
    run_virtual(Run(site, None, 0), 11, heard.append)
    assert np.diff([one.time_s for one in heard if isinstance(one, Ping)]) == pytest.approx([2] * 4, abs=0.01)
    outcome = Outcome(heard)
    ratio = math.hypot(*outcome.errors_m()["tag1"]) / math.hypot(*(one.fix.sigma_m for one in outcome.receipts))
    assert summarise(outcome, site, 11)["error_in_sigmas"] == pytest.approx(ratio, abs=1e-4)
