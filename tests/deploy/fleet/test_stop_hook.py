"""A unit's stop hook, as a release has it, against simulators whose host has died."""

import asyncio
import contextlib
import sys
import time
from pathlib import Path

import pytest

from dopplernet.deploy.fleet.layout import hosts_of
from dopplernet.deploy.fleet.release import release_files
from dopplernet.hardware.drivers import pioneer
from dopplernet.hardware.drivers.support import registers
from dopplernet.hardware.drivers.support.serial_port import open_serial
from dopplernet.hardware.simulators.create2 import Create2Simulator
from dopplernet.hardware.simulators.pioneer import PioneerSimulator
from dopplernet.hardware.simulators.rfm69 import Rfm69Simulator
from tests.deploy.fleet.test_release import fleet_site
from tests.hardware.drivers.test_bases import Floor
from tests.support import serving, until

PIONEER_GOES = b"".join(pioneer.packet(*words) for words in [(0,), (1,), (2,), (1,), (4, 1), (11, 200)])
BASES = {
    "create2": (Create2Simulator, 115_200, [b"\x80", b"\x83", bytes.fromhex("91 00C8 00C8 91 00")]),
    "pioneer": (PioneerSimulator, 9600, [PIONEER_GOES]),
}


def rovers_files(base, port, spi):
    site = fleet_site(device=[{"driver": "rfm69", "port": str(spi)}, {"driver": base, "port": str(port)}])
    return release_files(site, "text", hosts_of(site)["rover.local"], "libraries")


async def run_hook(folder, files):
    """Returns the modules that it imported, and what else it said."""
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data.replace(b"/opt/dopplernet/libraries/libraries/bin/python", b'"$PYTHON"'))
    unit = files["units/dopplernet-rover.service"].decode()
    words = unit.partition("ExecStopPost=")[2].splitlines()[0].replace("/opt/dopplernet/current", str(folder)).split()
    variables = {"PYTHON": sys.executable, "PYTHONPROFILEIMPORTTIME": "1", "PATH": "/usr/bin:/bin"}
    hook = await asyncio.create_subprocess_exec("sh", *words, env=variables, stderr=asyncio.subprocess.PIPE)
    lines = (await hook.communicate())[1].decode().splitlines()
    assert hook.returncode == 0, lines
    said = [line for line in lines if not line.startswith("import time:")]
    return {line.split()[-1] for line in lines if line not in said}, said


def key(path):
    with contextlib.ExitStack() as closing:
        spi = registers.open_spi(str(path), "", 0, closing)
        time.sleep(0.05)
        for command in ("82 60", "87 6C999A", "91 52", "81 0C"):
            spi.transfer(bytes.fromhex(command))


@pytest.mark.parametrize("name", BASES)
async def test_it_halts_and_silences_with_nothing_large_loaded(tmp_path, monkeypatch, name):
    monkeypatch.setattr("dopplernet.hardware.simulators.pioneer.WATCHDOG_S", 600)
    simulator, baud, commands = BASES[name]
    base, chip = simulator(tmp_path / "a $port", Floor(), quirks=0), Rfm69Simulator(tmp_path / "spi", lambda *_: None)
    async with serving(base.serve), serving(chip.serve):
        async with open_serial(str(base.path), baud) as port:
            for command in commands:
                await asyncio.sleep(0.1)
                port.write(command)
        await asyncio.to_thread(key, tmp_path / "spi")
        await until(lambda: chip.carrier_hz and any(base.speeds_mps))
        modules, said = await run_hook(tmp_path / "release", rovers_files(name, base.path, tmp_path / "spi"))
        await until(lambda: base.speeds_mps == (0, 0))
        assert (chip.carrier_hz, said, base.drops_rts_on_close) == (None, [], False)
    assert not modules & {"numpy", "asyncio", "msgspec", "typer"}
    assert len(modules) < 130


async def test_it_names_each_device_that_it_cannot_reach(tmp_path):
    _, said = await run_hook(tmp_path, rovers_files("create2", tmp_path / "no-base", tmp_path / "no-chip"))
    assert [Path(line.partition(";")[0].split()[-1]).name for line in said] == ["no-base", "no-chip"]
    assert said[0].startswith("warning: rover may still be on")


def test_a_driver_with_no_step_is_started_to_stop_its_device(monkeypatch):
    monkeypatch.setattr("dopplernet.hardware.drivers.support.stop.HasStep", pioneer.PioneerSettings)
    assert b"rover --make-safe\n" in rovers_files("create2", "port", "spi")["units/dopplernet-rover.service"]
