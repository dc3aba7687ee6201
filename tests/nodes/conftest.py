import contextlib

import pytest

from dopplernet.deploy.virtual import VirtualNetwork
from dopplernet.deploy.wiring import Run
from tests.support import Bystander, site_like


@pytest.fixture
def running(tmp_path):
    @contextlib.asynccontextmanager
    async def running(name="walk", seed=0, recorded=False, **sections):
        network = VirtualNetwork(
            Run(site_like(name, **sections), tmp_path / "recording.mcap" if recorded else None, seed)
        )
        heard = await Bystander(network.hub, name).listen()
        async with network:
            yield network, heard

    return running
