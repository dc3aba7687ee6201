"""`doctor` on simulated radios that share one emulated air, and the manual's bench test as it stands."""

import asyncio
import contextlib
import re
import shlex
import signal
import tomllib

import numpy as np
import pytest

from dopplernet.broker.time.clock import Clock
from dopplernet.deploy.site.loading import site_from
from dopplernet.deploy.wiring.simulators import simulators, with_simulators
from dopplernet.deploy.wiring.world import build_scene
from tests.forked import dopplernet
from tests.support import COMMAND, blocks, now_s, serving, until

# An arm's length to and fro, at 1.5 m/s.
WAVED = {"route": [[2, 0], [2.9, 0]], "speed_mps": 1.5}


@contextlib.asynccontextmanager
async def bench(folder, motion=WAVED, **emulation):
    """Writes the manual's site, with the simulators' addresses for its devices'."""
    table = tomllib.loads(blocks("docs/how-to/bench-test.md", "toml")[0])
    table["tag"][0] |= motion
    site = with_simulators(site_from(table | {"emulation": {"crystal_ppm": 20} | emulation}), folder)
    text = blocks("docs/how-to/bench-test.md", "toml")[0]
    text = text.replace("gain_db", f'program = "{site.anchor[0].device[0]["program"]}", gain_db')
    text = text.replace("/dev/spidev0.0", site.assistant[0].device[0]["port"])
    (folder / "bench.toml").write_text(text.replace("/dev/spidev0.1", site.tag[0].device[0]["port"]))
    scene = build_scene(site, seed=0)
    devices = simulators(site, scene, Clock(origin_s=now_s()), seed=0)
    by_node = dict(zip((node.id for _, node in site.equipped() for _ in node.device), devices, strict=True))
    async with contextlib.AsyncExitStack() as stack:
        for device in devices:
            await stack.enter_async_context(serving(device.serve))
        yield scene.air, by_node["mast"], by_node["tag"]


@contextlib.asynccontextmanager
async def in_background(folder, words):
    process = await asyncio.create_subprocess_exec(COMMAND, *words, cwd=folder, stdout=asyncio.subprocess.DEVNULL)
    try:
        yield
    finally:
        process.send_signal(signal.SIGTERM)
        await process.wait()


async def doctor(folder, *words, status=0):
    process = await asyncio.create_subprocess_exec(COMMAND, *words, cwd=folder, stdout=asyncio.subprocess.PIPE)
    said = (await process.communicate())[0].decode()
    assert process.returncode == status, said
    return said


async def test_the_manuals_bench_test_shows_a_waved_tag_and_a_transmitters_crystal(tmp_path):
    mast, tag, hear = (
        shlex.split(line.rstrip("&"))[1:] for line in blocks("docs/how-to/bench-test.md", "sh")[0].splitlines()
    )
    async with bench(tmp_path) as (air, mast_chip, tag_chip):
        async with in_background(tmp_path, mast):
            async with in_background(tmp_path, tag):
                await until(lambda: mast_chip.carrier_hz and tag_chip.carrier_hz)
                waved = await doctor(tmp_path, *hear[:-1], "5")
            alone = await doctor(tmp_path, *hear[:5], "--duration", "1")
            (heard,) = air.arrivals("a1", (0, 1e9), *(air._carriers["mast"][0].start_s + late for late in (900, 901)))
        assert (mast_chip.carrier_hz, tag_chip.carrier_hz) == (None, None)
    speeds_mps = [float(row.split()[3]) for row in waved.splitlines() if row.endswith("*")]
    assert np.quantile(speeds_mps, [0.15, 0.85]) == pytest.approx([-1.5, 1.5], abs=0.7)
    true_ppm = 1e6 * (heard.carrier.frequency_hz / 434.4e6 - 1) - air.error_ppm("a1")
    assert float(re.search(r"its ppm = (\S+)", alone)[1]) == pytest.approx(true_ppm, abs=0.3)


async def test_doctor_suggests_a_channel_away_from_others(tmp_path):
    others = [
        {"kind": "carrier", "position": [9, 9], "frequency_hz": 434.42e6, "power_dbm": -20},
        {"kind": "weather", "position": [9, 0], "period_s": 1, "power_dbm": -20},
    ]
    async with bench(tmp_path, interferers=others):
        said = await doctor(tmp_path, "doctor", "bench.toml", "a1", "--duration", "2")
    assert "ppm by this machine's clock" in said
    assert "434.4 MHz was in use for 100%" in said
    assert 433.1e6 < float(re.search(r"carrier_hz = (\S+),", said)[1]) < 433.8e6


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("a1 --key", "a1 has no real transmitter"),
        ("mast --hear walker", "mast has no rtl-sdr"),
        ("a1 --hear a2", "a2 has no carrier"),
        ("a1 --hear mast --hear mast", "two different ones"),
    ],
)
def test_what_cannot_be_keyed_or_heard_is_refused(words, cause):
    assert cause in dopplernet("doctor", "parts", *words.split(), status=2).stderr
