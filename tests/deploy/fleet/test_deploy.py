"""One fleet through its life, over real SSH. The tests run in order, each from where the last left it."""

import asyncio
import contextlib
import os
import shutil
import stat
import subprocess
import time
import types
from datetime import datetime

import aiohttp
import pytest

from dopplernet.broker.client import BusError, stream_fixes
from tests.deploy.fleet.containers import PASSWORD, SUBNET, Container, bridge, run
from tests.support import COMMAND, PATIENCE_S, dopplernet, need, site_text

pytestmark = pytest.mark.fleet
HUB, FIELD = f"{SUBNET}.2", f"{SUBNET}.3"
SITE = (
    site_text("walk")
    .replace('id = "walker"', f'id = "walker"\nhost = "{FIELD}"')
    .replace('id = "a8"', 'id = "Küche-8"')
)
for anchor in ("a1", "a2", "Küche-8"):
    SITE = SITE.replace(f'id = "{anchor}",', f'id = "{anchor}", host = "{FIELD}",')
SITE += f"""
[fleet]
broker = "mqtt://{HUB}:8883"
user = "admin"
ssh_key = "key"
known_hosts = "known_hosts"

[gateway]
port = 8080
listen = "0.0.0.0"

[inlet]
host = "{FIELD}"
"""


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    tools = all(map(shutil.which, ("debootstrap", "systemd-nspawn", "ip", "ssh")))
    need(tools and os.geteuid() == 0, "it needs root, debootstrap, systemd-container, iproute2 and openssh-client")
    folder = tmp_path_factory.mktemp("fleet")
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / "key")
    (site := folder / "yard.toml").write_text(SITE)
    with bridge(), Container(folder, 2) as hub, Container(folder, 3) as field, pytest.MonkeyPatch.context() as patch:
        patch.setenv("DOPPLERNET_SUDO_PASSWORD", PASSWORD)
        yield types.SimpleNamespace(site=site, keys=folder / "yard.keys", hub=hub, field=field)


def deploy(fleet, *flags, status=0):
    done = dopplernet("deploy", fleet.site, *flags, status=status, patience_s=600)
    return dict(line.split(": ", 1) for line in done.stdout.splitlines())


def await_fixes(fleet):
    """What `status` says, once all are up and fixes reach the tag: only then has it a latency."""
    for _ in range(12):
        done = dopplernet("status", fleet.site, status=None)
        rows = [line.split() for line in done.stdout.splitlines()]
        if not done.returncode and any(row[:2] == ["walker", "ok"] and len(row) == 9 for row in rows):
            return done.stdout
    raise AssertionError(done.stdout + done.stderr + dopplernet("logs", fleet.site).stdout)


def pids(fleet):
    return [host.sudo("systemctl show -p MainPID 'dopplernet-*'").split() for host in (fleet.hub, fleet.field)]


def test_the_sudo_password_is_asked_for_once_and_its_lack_is_explained(fleet, monkeypatch):
    monkeypatch.delenv("DOPPLERNET_SUDO_PASSWORD")
    words = [COMMAND, "deploy", fleet.site, "--dry-run"]
    done = subprocess.run(words, stdin=subprocess.DEVNULL, capture_output=True, text=True, start_new_session=True)
    assert (done.returncode, done.stdout.count("sudo needs a password")) == (1, 2), done.stdout + done.stderr

    keyboard, terminal = os.openpty()
    with subprocess.Popen(["setsid", "--ctty", *words], stdin=terminal, stdout=terminal, stderr=terminal) as process:
        os.close(terminal)
        screen, answers = "", 0
        with contextlib.suppress(OSError), os.fdopen(keyboard, "r+b", buffering=0) as user:
            while shown := user.read(4096):
                if (screen := screen + shown.decode()).count("sudo password") > answers:
                    answers += bool(user.write(f"{PASSWORD}\n".encode()))
    assert (process.returncode, answers, PASSWORD in screen) == (0, 1, False), screen

    fleet.site.write_text(SITE.replace('user = "admin"', 'user = "pi"'))
    assert deploy(fleet, "--dry-run") == {HUB: "would change", FIELD: "would change"}
    fleet.site.write_text(SITE)


def test_a_dry_run_changes_nothing_and_an_unknown_host_key_is_refused(fleet):
    assert deploy(fleet, "--dry-run") == {HUB: "would change", FIELD: "would change"}
    assert not fleet.keys.exists()
    assert not (fleet.hub.root / "opt/dopplernet").exists()
    known = fleet.site.with_name("known_hosts")
    known.write_text((both := known.read_text()).splitlines()[0] + "\n")
    assert "host key" in deploy(fleet, "--dry-run", status=1)[FIELD]
    known.write_text(both)


def test_the_tag_gets_its_fixes_across_the_hosts(fleet):
    assert deploy(fleet) == {HUB: "changed", FIELD: "changed"}
    assert "17 of 17 nodes are up" in await_fixes(fleet)
    assert fleet.field.sudo("systemctl show -p User --value dopplernet-walker").strip() == "dopplernet"
    secrets = [*fleet.keys.iterdir(), *(fleet.field.root / "etc/dopplernet").iterdir()]
    assert {stat.S_IMODE(path.stat().st_mode) for path in secrets} == {0o600}
    assert len(list((fleet.field.root / "etc/dopplernet").glob("*.key"))) == 5
    token, logs = (fleet.keys / "gateway.token").read_text(), dopplernet("logs", fleet.site, "-n", 500).stdout
    assert f"{FIELD} walker: Started" in logs
    assert not any(secret in logs for secret in (token, "PRIVATE KEY"))
    assert (fleet.hub.root / "var/lib/dopplernet/recording.mcap").stat().st_size > 10_000


async def test_the_store_keeps_the_fixes_with_their_dates(fleet):
    row = fleet.hub.sudo("dopplernet where /var/lib/dopplernet-store/store.sqlite walker").splitlines()[1]
    assert datetime.fromisoformat(row.rpartition(",")[2]).timestamp() == pytest.approx(time.time(), abs=PATIENCE_S)
    headers = {"Authorization": f"Bearer {(fleet.keys / 'gateway.token').read_text()}"}
    async with aiohttp.ClientSession(f"http://{HUB}:8080", headers=headers, raise_for_status=True) as client:
        assert await (await client.get("/api/targets/walker/history?since=1h ago")).json()


def test_a_second_deploy_changes_nothing(fleet):
    before = pids(fleet)
    assert deploy(fleet) == {HUB: "unchanged", FIELD: "unchanged"}
    assert pids(fleet) == before


async def first_fix(**options):
    async with contextlib.aclosing(stream_fixes("walk", **options)) as fixes, asyncio.timeout(PATIENCE_S):
        return await anext(fixes)


async def test_a_posted_reading_goes_through_the_inlet_on_the_other_host(fleet):
    reading = {"target": "phone", "node": "a1", "kind": "range_m", "value": 4.2}
    headers = {"Authorization": f"Bearer {(fleet.keys / 'readings.token').read_text()}"}
    fix = asyncio.create_task(first_fix(key=fleet.keys / "viewer.key", target="phone"))
    async with aiohttp.ClientSession(f"http://{HUB}:8080", headers=headers) as client:
        assert (await client.get("/api/fixes")).status == 401
        while not fix.done():
            assert (await client.post("/api/readings", json=reading)).status == 200
            await asyncio.wait([fix], timeout=0.5)
    assert fix.result().target == "phone"


async def test_no_credential_and_another_nodes_are_refused(fleet, monkeypatch):
    monkeypatch.setattr("dopplernet.broker.client.PATIENCE_S", 3)
    assert (await first_fix(key=fleet.keys / "viewer.key")).target == "walker"
    with pytest.raises(BusError):
        await first_fix(broker=f"mqtt://{HUB}:8883")
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(first_fix(key=fleet.field.root / "etc/dopplernet/a1.key"), 3)


def test_killed_and_frozen_nodes_come_back_and_site_time_goes_on(fleet):
    before_s = asyncio.run(first_fix(key=fleet.keys / "viewer.key")).time_s
    began_s, walker = time.monotonic(), fleet.field.sudo("systemctl show -p MainPID dopplernet-walker")
    fleet.hub.sudo("systemctl kill -s KILL dopplernet-scheduler dopplernet-estimator")
    fleet.field.sudo("systemctl kill -s STOP dopplernet-a1")
    await_fixes(fleet)
    assert asyncio.run(first_fix(key=fleet.keys / "viewer.key")).time_s - before_s == pytest.approx(
        time.monotonic() - began_s, abs=3
    )
    assert fleet.field.sudo("systemctl show -p MainPID dopplernet-walker") == walker
    assert "atchdog" in dopplernet("logs", fleet.site, "a1").stdout


def test_an_upgrade_goes_on_without_an_unreachable_host_and_is_rolled_back(fleet):
    fleet.site.write_text(
        SITE.replace('id = "a3",', f'id = "a3", host = "{SUBNET}.9",').replace('id = "a2",', 'id = "new",')
    )
    results = deploy(fleet, status=1)
    assert (results[HUB], results[FIELD], "cannot connect" in results[f"{SUBNET}.9"]) == ("changed", "changed", True)
    units = fleet.field.sudo("systemctl list-units --state=active 'dopplernet-*'")
    assert ("dopplernet-new" in units, "dopplernet-a2" in units) == (True, False)
    fleet.site.write_text(SITE)
    assert deploy(fleet, "--rollback", "--limit", f"{HUB},{FIELD}") == {HUB: "changed", FIELD: "changed"}
    assert "17 of 17 nodes are up" in await_fixes(fleet)


def test_a_revoked_key_is_shut_out_and_the_rest_go_on(fleet, monkeypatch):
    monkeypatch.setattr("dopplernet.broker.client.PATIENCE_S", 3)
    shutil.copy(fleet.keys / "viewer.key", stolen := fleet.site.with_name("stolen.key"))
    dopplernet("revoke", fleet.site, "viewer", "--reissue")
    await_fixes(fleet)
    assert asyncio.run(first_fix(key=fleet.keys / "viewer.key"))
    with pytest.raises(BusError):
        asyncio.run(first_fix(key=stolen))
