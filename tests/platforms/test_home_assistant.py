"""The outlet, real Mosquitto and real Home Assistant. `make test-home-assistant` sets HOME_ASSISTANT_PYTHON."""

import asyncio
import contextlib
import json
import os
from pathlib import Path

from dopplernet.broker.recording.scenery import Scenery
from dopplernet.nodes.gateway.outlet import Outlet, OutletSettings
from dopplernet.nodes.gateway.site_state import SiteState
from tests.support import PATIENCE_S, fix_at, serving, site_text

PYTHON = os.environ["HOME_ASSISTANT_PYTHON"]
ZONES = """
[[zone]]
id = "Loading dock"
corners = [[0, 0], [14, 10]]

[[zone]]
id = "Küche"
corners = [[20, 0], [50, 30]]
"""


class Home:
    def __init__(self, process):
        self._process, self.entities, self.warnings = process, {}, []

    async def shows(self, entity, state):
        """Returns its attributes."""
        async with asyncio.timeout(PATIENCE_S):
            while self.entities.get(entity, {}).get("state") != state:
                line = await self._process.stdout.readline()
                assert line, "Home Assistant has ended"
                print(row := json.loads(line))
                if "entity" in row:
                    self.entities[row["entity"]] = row
                elif row["logger"].startswith(("homeassistant.components.mqtt", "homeassistant.helpers.entity")):
                    self.warnings.append(row["warning"])
        return self.entities[entity]["attributes"]


@contextlib.asynccontextmanager
async def home_assistant(folder, mosquitto):
    (folder / "configuration.yaml").touch()
    words = [PYTHON, "-I", Path(__file__).with_name("small_home.py"), folder, str(mosquitto.address.port)]
    process = await asyncio.create_subprocess_exec(
        *words, stdin=asyncio.subprocess.PIPE, stdout=asyncio.subprocess.PIPE
    )
    try:
        yield (home := Home(process))
        assert home.warnings == []
    finally:
        process.stdin.close()
        await process.communicate()


async def test_a_tag_of_a_running_site_appears_and_changes_zone(tmp_path, mosquitto, live):
    text = site_text("walk").replace("[site]", "[site]\norigin = [52.52, 13.405]")
    (site := tmp_path / "site.toml").write_text(
        f'{text}{ZONES}[outlet]\nbroker = "mqtt://127.0.0.1:{mosquitto.address.port}"'
    )
    async with home_assistant(tmp_path, mosquitto) as home:
        run = live(site=site)
        for zone in ("Loading dock", "home", "Küche"):
            attributes = await home.shows("device_tracker.walk_walker", zone)
            await home.shows("sensor.walk_walker_zone", zone)
        assert attributes["x"] > 19
        assert (round(attributes["latitude"], 2), round(attributes["longitude"], 2)) == (52.52, 13.41)
        await asyncio.to_thread(run.finish)
        await home.shows("device_tracker.walk_walker", "unavailable")


async def test_a_tag_at_rest_is_shown_whichever_starts_last_and_goes_when_it_is_forgotten(tmp_path, mosquitto):
    """It sleeps, so no later fix makes up for one that Home Assistant missed."""
    site_state = SiteState(Scenery("yard", zones={"dock": ((0, 0), (20, 0), (20, 20))}, max_unlisted=5))
    outlet = Outlet(OutletSettings(mosquitto.address, "positions", "plain", True), site_state)

    def rest(target):
        for time_s in range(3):
            outlet.offer(fix := fix_at(time_s, 15, 5, target), site_state.hear(fix, time_s))

    async with serving(outlet.serve):
        rest("cart")
        for target, name in (("AA:01/b", "aa_01_b"), ("new", "new")):
            async with home_assistant(tmp_path, mosquitto) as home:
                await home.shows("device_tracker.yard_cart", "dock")
                await asyncio.sleep(8)  # for its birth message, which makes the outlet send all again
                rest(target)
                await home.shows(f"device_tracker.yard_{name}", "dock")
                await home.shows(f"sensor.yard_{name}_zone", "dock")
                del site_state.fixes[target]
                rest(f"after {name}")
                await home.shows(f"sensor.yard_after_{name}_zone", "dock")
                await home.shows(f"device_tracker.yard_{name}", None)
                await home.shows(f"sensor.yard_{name}_zone", None)
