"""The manual's examples run as they stand."""

import asyncio
import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from dopplernet.broker.messages import Fix
from dopplernet.broker.topics import TOPICS
from dopplernet.deploy.site.schema import InletConfig, Site, StoreConfig
from dopplernet.estimator.scheduling import policies
from dopplernet.hardware.drivers.catalogue import BUILT_IN, find_driver
from dopplernet.hardware.drivers.driver import Context, probe
from dopplernet.nodes.store.schema import open_to_read
from tests.stores import fix_of, sql, write
from tests.support import (
    COMMAND,
    PATIENCE_S,
    ROOT,
    blocks,
    dopplernet,
    free_port,
    need,
    on_virtual_time,
    rows_of,
    serving,
    until,
)

PAGES = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]


@pytest.mark.parametrize("page", ["README.md", "docs/how-to/survey.md"])
def test_the_commands_work(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("dopplernet ")]
    assert commands
    for words in commands:
        dopplernet(*words)


def test_the_tutorial_runs_as_it_stands(tmp_path):
    need(shutil.which("curl"), "curl is not installed")
    script = "".join(blocks("docs/tutorial.md", "sh")).replace("8080", str(free_port()))
    words = ["bash", "-ec", f"trap 'kill $(jobs -p) || true' EXIT\n{script}"]
    environment = os.environ | {"PATH": f"{Path(COMMAND).parent}:{os.environ['PATH']}"}
    done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=5 * PATIENCE_S)
    assert done.returncode == 0, done.stdout + done.stderr
    places_m = [(float(x), float(y)) for x, y in re.findall(r",pallet,(.*?),(.*?),", done.stdout)]
    assert places_m == [pytest.approx((3, 2), abs=0.15)] * 2
    assert (len(rows_of(tmp_path / "pallet.csv")), ",cart," in done.stdout) == (3, True)
    assert sql(str(tmp_path / "shop.sqlite"), "SELECT zone, event FROM zone_events") == [("Dock", "enter")]


def test_the_stores_page_has_its_keys_its_columns_and_sql_that_works(database):
    write(database, [fix_of("walker", 3600.0 + x_m, x_m) for x_m in range(14)])
    page = (ROOT / "docs/reference/store.md").read_text()
    assert [key for key in StoreConfig.__struct_fields__ if f"`{key}`" not in page] == []
    fixes, stays = (sql(database, query) for query in blocks("docs/reference/store.md", "sql"))
    assert (str(fixes[0][0])[11:19], len(fixes), stays) == ("13:00:01", 13, [("dock", 10)])
    for table, columns in re.findall(r"\| `(\w+)` \| .*? \| (`.*) \|", page.partition("## The schema")[2]):
        named = re.findall(r"`(\w+)`", re.sub(r"[(].*?[)]", "", columns))
        with contextlib.closing(open_to_read(database)) as opened:
            cursor = opened._connection.execute(f"SELECT * FROM {table}")
            assert {column[0] for column in cursor.description} == set(named)


def test_the_python_example_prints_what_it_says(capsys):
    example = blocks("docs/reference/python.md", "python")[0]
    exec(example, {})
    assert capsys.readouterr().out.strip() == example.rpartition("# ")[2].strip()


def test_the_least_site_file_runs(tmp_path):
    (tmp_path / "least.toml").write_text(blocks("docs/reference/site-file.md", "toml")[0])
    assert "cart" in dopplernet("run", tmp_path / "least.toml", "--virtual", "--duration", 5).stdout


def test_every_setting_and_topic_is_documented():
    site, page = Site(), (ROOT / "docs/reference/site-file.md").read_text()
    sections = ("site", "tracking", "schedule", "emulation")
    keys = [f"{section}.{key}" for section in sections for key in getattr(site, section).__struct_fields__]
    assert [key for key in keys if f"`{key}`" not in page] == []
    page = (ROOT / "docs/reference/inlet.md").read_text()
    assert [key for key in InletConfig.__struct_fields__ if f"`{key}`" not in page] == []
    page = (ROOT / "docs/reference/messages.md").read_text()
    assert [name for name, *_ in TOPICS.values() if f"`{name}`" not in page and not name.startswith("device-")] == []


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_driver_has_a_page_with_its_settings(name):
    (link,) = re.findall(rf"`{name}`[^]]*\]\((devices/.*?)\)", (ROOT / "docs/reference/hardware.md").read_text())
    page = (ROOT / "docs/reference" / link).read_text()
    assert [key for key in find_driver(name).settings_type.__struct_fields__ if f"`{key}`" not in page] == []


async def test_the_example_driver_works():
    names = {}
    exec(blocks("docs/how-to/driver.md", "python")[0], names)
    fan = names["Fan"](names["FanSettings"](speed_mps=2), Context("r1"))
    assert (await probe(fan, 5), await fan.measure(0, 0)) == ([], 2)


def test_the_example_experiment_runs_with_the_example_policy(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(blocks("docs/how-to/experiments.md", "python")[0])
    (tmp_path / "loss.toml").write_text(
        blocks("docs/how-to/experiments.md", "toml")[0].replace('"auto"', '"mine:WorstFirst"')
    )
    dopplernet("experiment", "loss.toml", "--out", "out", "--seeds", 1)
    rates = [float(row["value"]) for row in rows_of("out/results.csv") if row["metric"] == "fixes_per_s"]
    assert rates[1] > 3 * rates[0]


async def test_the_contributors_driver_reads_its_device():
    names, (device, host) = {}, os.openpty()
    exec(blocks("docs/how-to/contributing.md", "python")[0], names)
    radar = names["LineRadar"](names["LineRadarSettings"](port=os.ttyname(host)), Context("r1"))

    async def print_speeds():
        while os.write(device, b"1.5\n"):  # noqa: ASYNC110 (it is a device)
            await asyncio.sleep(0.05)

    async with serving(print_speeds), serving(radar.run):
        await until(radar.working.is_set)
        start_s = radar.context.clock.now_s()
        assert await radar.measure(start_s, start_s + 2) == -1.5
    for end in (device, host):
        os.close(end)


@on_virtual_time
async def test_the_contributors_policy_runs_in_a_site(running, monkeypatch):
    """The guide's new role is run in tests/deploy/wiring/test_roles.py."""
    monkeypatch.setitem(policies.POLICIES, "fastest", None)  # so that it is taken out again
    exec(blocks("docs/how-to/contributing.md", "python")[1], dict(vars(policies)))
    async with running("walk", schedule={"policy": "fastest"}) as (network, heard):
        await network.advance(5)
    assert heard.all(Fix)[-1].status == "ok"


def test_every_file_that_the_manual_names_is_there():
    text = "".join(page.read_text() for page in PAGES)
    folders = "analysis|broker|cli|deploy|docs|estimator|experiments|formats|hardware|jit|nodes|tests"
    named = set(re.findall(rf"`((?:{folders})/[\w/.]*)`", text))
    examples = {"hardware/drivers/lineradar.py", "nodes/speed_watch.py"}
    assert {path for path in named if not (ROOT / path).exists()} == examples


async def test_both_example_clients_get_fixes(live):
    port = free_port()
    run = live("--broker", f"zmq://127.0.0.1:{port}")
    await run.more_fixes(1)
    for example in (
        blocks("docs/reference/python.md", "python")[1],
        blocks("docs/reference/messages.md", "python")[0].replace("5556", str(port + 1)),
    ):
        client = await asyncio.create_subprocess_exec(sys.executable, "-uc", example, stdout=asyncio.subprocess.PIPE)
        target, x_m, _ = (await asyncio.wait_for(client.stdout.readline(), PATIENCE_S)).split()
        client.kill()
        await client.wait()
        assert (target, 5 < float(x_m) < 45) == (b"walker", True)


def prose_of(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def anchors_of(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_in_the_manual_resolves():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose_of(page)):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors_of(target)):
                broken.append(f"{page.relative_to(ROOT)}: {path}#{anchor}")
    assert broken == []
