"""A robot in real processes, through its real drivers."""

import asyncio
import math

from dopplernet.broker.messages import Progress
from tests.support import dopplernet, rows_of, site_text

ROBOT = """
[[robot]]
id = "rover"
device = ["rfm69", "pioneer"]
start = [10, 10]
heading_deg = 20
waypoints = [[12.5, 10], [13.5, 12]]
"""


async def reaches(run, state):
    await run.until(lambda: [report.state for report in run.recorded(Progress)[-1:]] == [state])


async def test_it_drives_its_course_and_then_obeys_goto_and_stop(live, tmp_path):
    site = tmp_path / "site.toml"
    site.write_text(site_text("robot").partition("[[robot]]")[0].replace("[site]", '[site]\nregion = "EU"') + ROBOT)
    assert "not running" in dopplernet("stop", site, status=2).stderr
    run = live("--simulate", site=site)
    await reaches(run, "arrived")
    assert "outside the site" in dopplernet("goto", site, "rover", "-20,5", status=1).stderr
    assert "on its way" in dopplernet("goto", site, "rover", "40,25").stdout
    await reaches(run, "driving")
    assert "rover has stopped" in dopplernet("stop", site).stdout
    await reaches(run, "idle")
    await asyncio.sleep(1)
    assert run.finish()["robots"]["rover"]["state"] == "idle"
    truth = rows_of(run.out / "truth.csv")
    assert min(math.dist((float(row["x"]), float(row["y"])), (13.5, 12)) for row in truth) < 0.8
    assert (truth[-1]["vx"], truth[-1]["vy"]) == ("0", "0")


def test_a_wrong_order_is_refused_before_it_is_sent():
    assert "did you mean 'rover'" in dopplernet("goto", "robot", "rovr", "1,2", status=2).stderr
    assert "12.5,4" in dopplernet("goto", "robot", "rover", "1;2", status=2).stderr
