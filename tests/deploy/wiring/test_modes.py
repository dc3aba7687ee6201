"""What each mode of a run emulates."""

import pytest

from dopplernet.broker.messages import Health
from dopplernet.deploy.local.virtual import VirtualNetwork
from dopplernet.deploy.wiring.run import Mode, Run
from tests.forked import dopplernet
from tests.support import Bystander, on_virtual_time, site_like, site_text

SHOP = {
    "anchor": [{"id": f"a{n}", "position": [n, n * n], "receiver": "none"} for n in range(3)],
    "assistant": [],
    "tag": [],
    "inlet": {},
}


@pytest.mark.parametrize(
    ("mode", "sections", "loses"),
    [(Mode.VIRTUAL, {}, True), (Mode.LOCAL, {}, True), (Mode.FLEET, {}, False), (Mode.LOCAL, SHOP, False)],
    ids=["virtual", "emulated in processes", "fleet", "real readings in processes"],
)
@on_virtual_time
async def test_only_an_emulated_network_loses_and_delays_messages(mode, sections, loses):
    site = site_like("walk", emulation={"loss": 0.3, "delay_s": 0.01}, **sections)
    network = VirtualNetwork(Run(site, None, mode=mode))
    heard = await Bystander(network.hub, "walk").listen()
    async with network:
        await network.advance(3)
    health = [one for one in heard.all(Health) if one.node == "estimator"][-1]
    assert (health.counts.get("lost", 0) > 0, health.round_trip_s > 0.01) == (loses, loses)


def test_check_says_that_a_fleet_ignores_the_emulated_loss(tmp_path):
    path = tmp_path / "site.toml"
    path.write_text(site_text("walk") + "[emulation]\nloss = 0.1\n")
    assert "emulation.loss" not in dopplernet("check", path, "--quick").stdout
    path.write_text(path.read_text() + '[fleet]\nbroker = "mqtt://hub:8883"\n')
    assert "Only emulated runs use emulation.loss" in dopplernet("check", path, "--quick").stdout
