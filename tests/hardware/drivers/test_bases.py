"""The robot bases' drivers, over a pseudo-terminal."""

import asyncio
import contextlib

import pytest

from dopplernet.hardware.drivers import pioneer
from dopplernet.hardware.drivers.create2 import Create2
from dopplernet.hardware.drivers.driver import probe
from dopplernet.hardware.drivers.support import serial_port
from dopplernet.hardware.drivers.support.serial_port import open_serial
from dopplernet.hardware.simulators.create2 import Create2Simulator
from dopplernet.hardware.simulators.pioneer import PioneerSimulator
from tests.support import PATIENCE_S, make_driver, serving, until


class Floor:
    is_blocked = False

    def drive(self, left_mps, right_mps):
        pass

    def bumped(self):
        return self.is_blocked


@contextlib.asynccontextmanager
async def driving(name, path, seed=0):
    floor = Floor()
    base, device = (
        {"create2": Create2Simulator, "pioneer": PioneerSimulator}[name](path, floor, quirks=0.1, seed=seed),
        make_driver(name, port=str(path)),
    )

    async def command():
        while True:
            device.drive(0.2, 0.4)
            await asyncio.sleep(0.05)

    async with serving(base.serve), contextlib.AsyncExitStack() as running, contextlib.AsyncExitStack() as commanding:
        await running.enter_async_context(serving(device.run))
        await commanding.enter_async_context(serving(command))
        await until(lambda: any(base.speeds_mps) and base.speeds_mps == pytest.approx((0.2, 0.4), abs=0.015))
        yield base, device, floor, {"shutdown": running, "no commands": commanding}


def test_the_manuals_own_examples():
    assert Create2.command(None, -0.1, 0.2) == bytes.fromhex("91 00C8 FF9C")
    assert pioneer.packet(4, 1) == bytes.fromhex("FAFB 06 04 3B0100 053B")
    assert pioneer.packet(2) == bytes.fromhex("FAFB 03 02 0002")


@pytest.mark.parametrize("name", ["create2", "pioneer"])
@pytest.mark.parametrize("why", ["shutdown", "no commands", "a bump", "silence"])
async def test_the_wheels_stop(tmp_path, name, why):
    async with driving(name, tmp_path / "port", seed=len(why)) as (base, device, floor, parts):
        if why in parts:
            await parts[why].aclose()
        floor.is_blocked, base.silent = why == "a bump", why == "silence"
        await until(lambda: base.speeds_mps == (0, 0))
        assert why != "a bump" or device.is_bumped()
        await until(lambda: why != "silence" or "does not answer" in device.trouble)


async def test_a_lifted_create_counts_as_bumped_and_drives_again_when_put_down(tmp_path):
    async with driving("create2", tmp_path / "port") as (base, device, *_):
        base.lift()
        await until(lambda: device.is_bumped() and "Safe mode" in device.trouble)
        await until(lambda: any(base.speeds_mps))


async def test_a_create_that_its_dead_host_left_driving_is_halted(tmp_path):
    base = Create2Simulator(tmp_path / "port", Floor())
    async with serving(base.serve):
        async with open_serial(str(tmp_path / "port"), 115_200) as port:
            for command in ("80", "83", "91 00C8 00C8 91 00"):
                await asyncio.sleep(0.2)
                port.write(bytes.fromhex(command))
            await until(lambda: any(base.speeds_mps))
        assert await probe(make_driver("create2", port=str(tmp_path / "port")), PATIENCE_S) == []
        assert base.speeds_mps == (0, 0)


@pytest.mark.parametrize("mode_error", [0, 1])
async def test_a_docked_create_charges_on_until_it_is_taken_off_and_its_port_stays_open(
    tmp_path, monkeypatch, mode_error
):
    openings, open_port = [], serial_port._open
    monkeypatch.setattr(serial_port, "_open", lambda *given: openings.append(given) or open_port(*given))
    base = Create2Simulator(tmp_path / "port", Floor(), quirks=0)
    base._mode_error, device = mode_error, make_driver("create2", port=str(base.path))
    base.dock()
    async with serving(base.serve), serving(device.run):
        await until(lambda: device.trouble or device.working.is_set())
        assert base.is_charging
        assert "charger" in device.trouble
        base.silent = True  # as when it has fallen asleep
        await until(lambda: "does not answer" in device.trouble)
        base.silent = False
        await until(lambda: "charger" in device.trouble)
        assert base.is_charging
        base.dock(is_docked=False)
        await until(device.working.is_set)
        await until(lambda: device.drive(0.2, 0.2) or any(base.speeds_mps))
        base.dock()
        await until(lambda: base.is_charging and base.speeds_mps == (0, 0))
        assert (len(openings), base.drops_rts_on_close) == (1, False)


async def test_a_pioneer_says_why_it_cannot_drive_and_leaves_its_motors_to_whoever_stopped_them(tmp_path):
    async with driving("pioneer", tmp_path / "port") as (base, device, *_):
        base.press_stop()
        await until(lambda: "STOP button" in device.trouble)
        base.press_stop(is_down=False)
        await until(lambda: "motors are off" in device.trouble)
        assert (base.speeds_mps, device.working.is_set()) == ((0, 0), False)
        base.press_motors()
        await until(lambda: any(base.speeds_mps))
        assert device.trouble == ""
