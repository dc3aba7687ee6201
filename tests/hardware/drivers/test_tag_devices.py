"""A tag's ranger and its motion sensor, at rest."""

import asyncio
import contextlib
import random

import pytest

from dopplernet.hardware.drivers import dwm1001
from dopplernet.hardware.simulators import dwm1001 as simulated
from dopplernet.hardware.simulators.adxl345 import Adxl345Simulator
from tests.support import PATIENCE_S, make_driver, serving, until


@pytest.fixture
def uwb(tmp_path, monkeypatch):
    monkeypatch.setattr(simulated, "SHELL_START_S", 0)
    return simulated.Dwm1001Simulator(tmp_path / "port", lambda: {"1A2B": random.gauss(3, 0.2)}, quirks=0)


async def first_ranges(device):
    async with asyncio.timeout(PATIENCE_S):
        while not (ranges_m := await device.measure()):
            pass
    return ranges_m


async def test_a_dwm1001_that_was_left_streaming_gets_its_rate_at_rest_with_one_write_to_flash(uwb):
    async with serving(uwb.serve):
        uwb._in_shell, uwb._greeted, uwb._streams, uwb._slots_per_fix, uwb.refusals = True, True, {"lec"}, 1, 1
        for _ in range(2):
            device = make_driver("dwm1001", port=str(uwb.path))
            async with serving(device.run):
                await until(device.working.is_set)
                uwb.is_resting = True
                assert (uwb._slots_at_rest, uwb.flash_writes, device.warnings()) == (1, 1, [])
                assert "1A2B" in await first_ranges(device)


async def test_a_dwm1001_that_keeps_its_slow_rate_is_doubted_and_not_called_silent(uwb, monkeypatch):
    monkeypatch.setattr(dwm1001, "SILENCE_S", 0.5)
    uwb.refusals, uwb.is_resting, uwb._slots_at_rest = 100, True, 8
    device = make_driver("dwm1001", port=str(uwb.path))
    async with serving(uwb.serve), serving(device.run):
        await until(lambda: device.working.is_set() or device.trouble)
        assert device.context.counts["device_faults"] == 0
        assert "every 0.8 s" in device.warnings()[0]
        assert "error 4" in device.warnings()[0]


async def test_a_low_power_dwm1001_may_sleep_while_its_tag_does(uwb, monkeypatch):
    monkeypatch.setattr(dwm1001, "LINGER_S", 0.3, raising=False)
    uwb.is_low_power, device = True, make_driver("dwm1001", port=str(uwb.path))
    async with serving(uwb.serve), serving(device.run):
        for _ in range(2):
            assert "1A2B" in await first_ranges(device)
            await until(lambda: uwb.may_sleep)
        assert (device.warnings(), uwb.flash_writes) == ([], 1)


async def test_an_adxl345_rests_again_after_a_tilt_and_is_left_in_standby(tmp_path):
    chip = Adxl345Simulator(tmp_path / "i2c", bool)
    device = make_driver("adxl345", port=str(chip.path))
    async with serving(chip.serve):
        async with serving(device.run):
            await until(lambda: device.working.is_set() and chip._reference_g)
            for chip.tilt_deg in (15, 90):
                await asyncio.wait_for(device.wait_for_motion(), PATIENCE_S)
                with contextlib.suppress(TimeoutError):
                    for _ in range(5):
                        await asyncio.wait_for(device.wait_for_motion(), 0.4)
                    pytest.fail("it feels motion without end")
        assert not chip.is_measuring
