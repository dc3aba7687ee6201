"""A small node runs on a small computer, and a local run has a hundred of them."""

import subprocess
import sys

import pytest

SCRIPT = """
import asyncio, importlib, sys
for module in sys.argv[1:]:
    importlib.import_module(module)
from dopplernet.broker.transport.address import MqttAddress
from dopplernet.deploy.site.loading import load_site
from dopplernet.deploy.wiring.actors import build
from dopplernet.deploy.wiring.members import members_of
from dopplernet.deploy.wiring.run import Run

async def main():
    for name in ("walk", "radar"):
        run = Run(load_site(name), None)
        for member in members_of(run):
            if member.role in ("anchor", "tag", "radar", "assistant"):
                print(build(run, member, MqttAddress("127.0.0.1", 1)).role)

asyncio.run(main())
print(*sys.modules)
"""


@pytest.mark.parametrize("modules", [["cli.app", "cli.node"], ["deploy.local.preload"]], ids=["node", "run"])
def test_a_small_node_loads_no_library_of_the_larger_ones(modules):
    words = [sys.executable, "-c", SCRIPT, *(f"dopplernet.{module}" for module in modules)]
    printed = set(subprocess.check_output(words, text=True).split())
    assert printed >= {"anchor", "tag", "radar", "assistant", "msgpack", "paho"}
    assert not printed & {"numba", "scipy", "pymap3d", "prometheus_client", "soundfile", "sigmf"}
