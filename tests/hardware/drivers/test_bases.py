"""The robot bases' drivers, over a pseudo-terminal."""

import asyncio
import contextlib

import pytest

from dopplernet.hardware.drivers import pioneer
from dopplernet.hardware.drivers.create2 import Create2
from dopplernet.hardware.drivers.driver import probe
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
