"""The radar modules' drivers, against what an earlier user left in them."""

import asyncio
import dataclasses

import pytest

from dopplernet.hardware.drivers import ops243
from dopplernet.hardware.simulators import ops243 as simulated
from dopplernet.hardware.simulators.kld7 import Kld7Simulator
from dopplernet.hardware.simulators.support.simulator import Echo
from tests.support import PATIENCE_S, make_driver, now_s, serving, until


async def speed_mps(device):
    """The window is long enough to need two frames."""
    async with asyncio.timeout(PATIENCE_S):
        while not (rate_mps := await device.measure(now_s(), now_s() + 0.45)):
            pass
    return rate_mps


async def test_an_ops243_forgets_what_an_earlier_user_left(tmp_path):
    async def check(path, leftover, rate_mps):
        radar = simulated.Ops243Simulator(path, lambda *_: [Echo(rate_mps, 4.0)], quirks=0)
        radar._saved = dataclasses.replace(radar._saved, **leftover)
        device = make_driver("ops243", port=str(path))
        async with serving(radar.serve), serving(device.run):
            await until(device.working.is_set)
            assert not radar._settings.hibernates
            assert await speed_mps(device) == pytest.approx(rate_mps, abs=0.05), leftover

    cases = [(leftover, rate_mps) for leftover in simulated.LEFTOVERS for rate_mps in (-1.5, 1.5)]
    await asyncio.gather(*(check(tmp_path / str(number), *case) for number, case in enumerate(cases)))


@pytest.mark.parametrize("leftover", [{b"MISP": 40}, {b"MASP": 10}])
async def test_a_kld7_forgets_an_earlier_users_limits_on_speed(tmp_path, leftover):
    radar = Kld7Simulator(tmp_path / "port", lambda *_: [Echo(1.5, 4.0)], quirks=0)
    radar._saved |= leftover
    device = make_driver("k-ld7", port=str(radar.path))
    async with serving(radar.serve), serving(device.run):
        assert await speed_mps(device) == pytest.approx(1.5, abs=0.05)


@pytest.mark.parametrize("step_mhz", [1, 18])
async def test_an_ops243s_channels_are_18_mhz_apart_whatever_its_firmwares_step(tmp_path, monkeypatch, step_mhz):
    monkeypatch.setattr(ops243, "SETTLING_S", 0, raising=False)
    monkeypatch.setattr(ops243, "HEARTBEAT_S", 0.2)
    radar = simulated.Ops243Simulator(tmp_path / "port", lambda *_: [], quirks=0)
    radar.step_mhz, device = step_mhz, make_driver("ops243", port=str(radar.path), channel=-2)
    async with serving(radar.serve), serving(device.run):
        await until(lambda: "24.089 GHz" in device.found)
        assert radar.carrier_mhz == 24_089


async def test_an_ops243_is_idle_while_no_window_is_open_and_when_its_node_has_ended(tmp_path):
    radar = simulated.Ops243Simulator(tmp_path / "port", lambda *_: [Echo(1.5, 4.0)], quirks=0)
    device = make_driver("ops243", port=str(radar.path))
    async with serving(radar.serve):
        async with serving(device.run):
            for _ in range(2):
                await until(lambda: device.working.is_set() and not radar.is_active)
                assert await speed_mps(device) == pytest.approx(1.5, abs=0.05)
            window = asyncio.create_task(device.measure(now_s(), now_s() + 600))
            await until(lambda: radar.is_active)
        await until(lambda: not radar.is_active)
        window.cancel()
