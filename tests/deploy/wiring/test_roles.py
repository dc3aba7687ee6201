"""A role is one file and one row of the table. The example is that of the contributors' guide."""

import asyncio
import os
import shutil
import subprocess
import sys

import aiohttp
import pytest

from dopplernet.deploy.wiring.members import members_of
from dopplernet.deploy.wiring.role import Role
from dopplernet.deploy.wiring.roles import ROLES
from dopplernet.deploy.wiring.run import Run
from dopplernet.formats.text import InputError
from tests.support import PATIENCE_S, ROOT, blocks, site_like

ON_A_FLEET = """
from dopplernet.deploy.fleet.layout import hosts_of
from dopplernet.deploy.fleet.rights import rights_of
from dopplernet.deploy.fleet.units import unit_text
from dopplernet.deploy.site.loading import site_from, site_table

site = site_from(site_table("walk") | {"fleet": {"broker": "mqtt://hub:8883"}})
(member,) = [member for member in hosts_of(site)["hub"] if member.role == "speed-watch"]
rights = rights_of(site, member)
print(*rights.reads)
print(*rights.writes)
print(unit_text(site, member))
"""


@pytest.fixture
def with_speed_watch(tmp_path):
    """The environment in which a copy of the source, with the new role, takes the place of the installed one."""
    package = tmp_path / "source/dopplernet"
    for folder in ("deploy", "nodes"):
        shutil.copytree(ROOT / folder, package / folder)
    (page,) = ROOT.glob("docs/**/contributing.md")
    actor, row = blocks(page, "python")[-2:]
    (package / "nodes/speed_watch.py").write_text(actor)
    table = package / "deploy/wiring/roles.py"
    rows = table.read_text().removesuffix("]\n")
    rows = rows.replace("\nROLES = [", "\nfrom dopplernet.nodes.speed_watch import SpeedWatch\nROLES = [")
    table.write_text(f"{rows}{row}]\n")
    return os.environ | {"PYTHONPATH": str(package.parent)}


async def test_a_new_role_runs_locally_and_is_in_the_list_of_nodes(live, with_speed_watch):
    run = live("--web", "0", env=with_speed_watch)
    async with aiohttp.ClientSession(await run.address()) as client:
        async with asyncio.timeout(PATIENCE_S):
            await run.more_fixes(1)
            warnings = []
            while not warnings:
                await asyncio.sleep(0.2)
                nodes = await (await client.get("/api/nodes")).json()
                (warnings,) = [node["warnings"] for node in nodes if node["role"] == "speed-watch"]
    assert warnings == ["walker is too fast"]
    assert "speed-watch" in run.pids()
    assert run.finish()["restarts"] == {}


def test_a_new_role_gets_its_rights_and_a_unit(with_speed_watch, tmp_path):
    printed = subprocess.check_output([sys.executable, "-c", ON_A_FLEET], env=with_speed_watch, cwd=tmp_path, text=True)
    reads, writes, unit = printed.replace("dopplernet/walk/", "").split("\n", 2)
    assert set(reads.split()) == {"fix/", "sync-reply/speed-watch/"}
    assert set(writes.split()) == {"health/speed-watch/", "sync-request/speed-watch/"}
    assert "dopplernet node /opt/dopplernet/current/site.toml speed-watch --key" in unit


def test_a_node_may_not_take_the_id_of_a_role_that_has_no_section(monkeypatch):
    monkeypatch.setattr("dopplernet.deploy.wiring.members.ROLES", [*ROLES, Role("walker", print)])
    with pytest.raises(InputError, match="'walker' is taken"):
        members_of(Run(site_like("walk"), None))
