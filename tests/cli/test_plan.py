import re

import numpy as np
import pytest

from dopplernet.analysis.plan import make_plan
from dopplernet.experiments.scenes import tracking
from tests.forked import dopplernet
from tests.support import site_like, site_text


@pytest.mark.slow
def test_the_bound_is_what_the_best_tracker_nearly_reaches():
    draws = np.random.default_rng(0)
    paths = [tracking.through(draws.uniform(0.05, 0.95, (30, 2)) * tracking.FIELD_M, 1.3) for _ in range(30)]
    scene = tracking.observe(paths, 0.42 * np.arange(1, 400), draws)
    fixes = scene.track("auto")[3000:]
    rms_m = np.sqrt(np.mean([scene.mean_error_m([fix]) ** 2 for fix in fixes[::7]]))
    assert 0.9 < rms_m / make_plan(site_like("walk")).mean_m < 1.4


def test_the_next_anchor_goes_to_the_side_that_has_none():
    anchors = [
        {"id": f"a{n}", "position": place} for n, place in enumerate([[0, 0], [0, 15], [0, 30], [10, 0], [10, 30]])
    ]
    plan = make_plan(site_like("walk", anchor=anchors))
    assert plan.additions[0].position_m[0] > 25
    assert plan.additions[0].mean_m < 0.7 * plan.mean_m


@pytest.mark.parametrize(("site", "role"), [("walk", "anchor"), ("radar", "radar")])
def test_it_prints_figures_and_draws_a_picture(tmp_path, site, role):
    said = dopplernet("plan", site, "-o", tmp_path / "plan.png").stdout
    assert f"One more {role} helps most at [" in said
    assert ("with no tag can be told apart" in said) == (role == "radar")
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")


def test_a_site_that_cannot_run_yet_is_planned_with_warnings(tmp_path):
    text = re.sub(r'.*"a[4-8]".*', "", site_text("walk")).replace('"walk"', '"$x^$ <b>"')
    (tmp_path / "site.toml").write_text(text)
    done = dopplernet("plan", tmp_path / "site.toml", "-o", tmp_path / "plan.svg")
    assert "add 2 more [[anchor]]" in done.stderr
    assert "a1, a2, a3 lie on one line" in done.stderr
    assert ".png" in dopplernet("plan", "walk", "-o", tmp_path / "plan.txt", status=2).stderr
