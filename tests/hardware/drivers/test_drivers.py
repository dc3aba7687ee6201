"""Each driver through its real I/O path, against its simulator."""

import asyncio
import contextlib
import errno
import math
import os
import random
import sys
import time
import types

import numpy as np
import pytest

from dopplernet.broker.time.clock import Clock
from dopplernet.estimator.radio.tuning import RADIO_STEP_HZ
from dopplernet.hardware.drivers import driver
from dopplernet.hardware.drivers.catalogue import find_driver
from dopplernet.hardware.drivers.driver import Context, probe
from dopplernet.hardware.drivers.support import diagnosis, registers, stream
from dopplernet.hardware.simulators.adxl345 import Adxl345Simulator
from dopplernet.hardware.simulators.dwm1001 import Dwm1001Simulator
from dopplernet.hardware.simulators.kld7 import Kld7Simulator
from dopplernet.hardware.simulators.ops243 import Ops243Simulator
from dopplernet.hardware.simulators.rfm69 import Rfm69Simulator
from dopplernet.hardware.simulators.rtlsdr import RtlSdrProgram, RtlTcpSimulator
from dopplernet.hardware.simulators.soundcard import ArecordProgram
from dopplernet.hardware.simulators.support.simulator import Echo
from tests.support import PATIENCE_S, free_port, make_driver, now_s, serving, until

CARRIER_HZ = 434.4e6


async def first(measure):
    """The first result. A busy machine may make a device miss a window."""
    async with asyncio.timeout(PATIENCE_S):
        while not (result := await measure(now_s(), now_s() + 0.4)):
            pass
    return result


def waves(rate_hz, start_s, count, *parts):
    times_s = start_s + np.arange(count) / rate_hz
    noise = np.random.default_rng(count).normal(0, 0.01, 2 * count).view(complex)
    return (sum(size * np.exp(1j * math.tau * hz * times_s) for size, hz in parts) + noise).astype(np.complex64)


def two_carriers(tuning, start_s, count, size=0.3):
    offset_hz = CARRIER_HZ - tuning.centre_hz
    return waves(tuning.rate_hz, start_s, count, (size, offset_hz + 1000), (0.03, offset_hz + 1350.5), (0.1, 0))


def walker(start_s, end_s):
    return [Echo(1.5, 4.0)]


def noisy_ranges():
    return {"1E15": random.gauss(3, 0.05), "0123": random.gauss(7, 0.05)}


def radar_frames(rate_hz, start_s, count):
    return waves(rate_hz, start_s, count, (0.2, -1.5 * 160.94)).view(np.float32).reshape(-1, 2)


def rig(name, path, seed=0):
    """A simulator, its driver, how to take a reading, and what that should be."""
    if name == "rtl-tcp":
        port = free_port()
        simulator, device = RtlTcpSimulator(port, two_carriers, quirks=0), make_driver(name, port=port, rate_hz=960_000)
    elif name == "rtl-sdr":
        simulator, device = RtlSdrProgram(path, two_carriers, quirks=0), make_driver(name, program=str(path))
    elif name == "sound-radar":
        simulator = ArecordProgram(path, radar_frames, quirks=0)
        device = make_driver(name, Context("n", carrier_hz=24.125e9), program=str(path))
    elif name == "sound-rssi":
        simulator = ArecordProgram(path, lambda *span: waves(*span, (0.2, 351.5)).real[:, None], 1, quirks=0)
        device = make_driver(name, program=str(path))
        return (
            simulator,
            device,
            lambda *window: device.beat(CARRIER_HZ, *window, in_band=True),
            pytest.approx(351.5, abs=0.1),
        )
    elif name == "dwm1001":
        simulator = Dwm1001Simulator(path, noisy_ranges, quirks=0.15, seed=seed)
        device = make_driver(name, port=str(path), addresses={"door": "1e15"})
        return simulator, device, lambda *_: device.measure(), pytest.approx({"door": 3, "0123": 7}, abs=0.4)
    else:
        simulator = {"k-ld7": Kld7Simulator, "ops243": Ops243Simulator}[name](path, walker, quirks=0.1, seed=seed)
        device = make_driver(name, port=str(path))
    if device.job == "radar":
        return simulator, device, device.measure, pytest.approx(1.5, abs=0.1)

    async def offsets_hz(*window):
        return [tone.frequency_hz for tone in await device.tones(CARRIER_HZ, *window)]

    return simulator, device, offsets_hz, pytest.approx([1000, 1350.5], abs=0.1)


SENSORS = ["rtl-sdr", "rtl-tcp", "sound-radar", "sound-rssi", "k-ld7", "ops243", "dwm1001"]


async def for_all(check, tmp_path, names=SENSORS, seeds=(0,)):
    """Side by side, as they mostly wait."""
    async with asyncio.TaskGroup() as checks:
        for name in names:
            for seed in seeds:
                checks.create_task(check(*rig(name, tmp_path / f"{name}-{seed}", seed)), name=f"{name} {seed}")


async def test_each_reads_and_reads_again_after_being_unplugged(tmp_path):
    async def check(simulator, device, measure, expected):
        async with serving(device.run):
            await until(lambda: device.trouble)
            assert not await measure(now_s(), now_s() + 0.1)
            for _ in range(2):
                async with serving(simulator.serve):
                    assert await first(measure) == expected, device
                    assert device.warnings() == []
                await until(lambda: device.trouble)
                assert ";" in device.warnings()[0]

    await for_all(check, tmp_path)


async def test_serial_devices_are_read_whatever_they_had_saved_and_whoever_had_them_last(tmp_path):
    async def check(simulator, device, measure, expected):
        async with serving(simulator.serve):
            for _ in range(2):
                async with serving(device.run):
                    await until(device.working.is_set)
                    assert await first(measure) == expected, device

    await for_all(check, tmp_path, ["k-ld7", "ops243", "dwm1001"], seeds=range(1, 9))


async def test_silence_is_reported_and_outlived(tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "SILENCE_S", 1.5)

    async def check(simulator, device, measure, expected):
        async with serving(simulator.serve), serving(device.run):
            await until(device.working.is_set)
            simulator.silent = True
            await until(device.warnings)
            simulator.silent = False
            assert await first(measure) == expected, device

    await for_all(check, tmp_path, ["rtl-sdr", "k-ld7", "ops243", "dwm1001"])


async def test_frozen_ranges_are_withheld(tmp_path):
    simulator, device, measure, _ = rig("dwm1001", tmp_path / "port")
    async with serving(simulator.serve), serving(device.run):
        await first(measure)
        simulator.frozen = True
        await until(lambda: "frozen" in device.trouble)
        assert await device.measure() == {}


async def test_motion_wakes_and_rest_does_not(tmp_path):
    moving, device = [], make_driver("adxl345", port=str(tmp_path / "i2c"))
    async with serving(Adxl345Simulator(tmp_path / "i2c", lambda: bool(moving)).serve), serving(device.run):
        await until(device.working.is_set)
        woken = asyncio.create_task(device.wait_for_motion())
        assert not (await asyncio.wait([woken], timeout=0.7))[0]
        moving.append(True)
        await asyncio.wait_for(woken, PATIENCE_S)


@contextlib.asynccontextmanager
async def radio(tmp_path, duty=1.0):
    air = []
    chip = Rfm69Simulator(tmp_path / "spi", lambda hz, dbm: air.append((hz, dbm)))
    device = make_driver(
        "rfm69", Context("tag", Clock(), carrier_hz=CARRIER_HZ, power_dbm=3, duty=duty), port=str(tmp_path / "spi")
    )
    async with serving(chip.serve):
        yield chip, device, air


@pytest.mark.parametrize("ending", ["the window's end", "a cancelled window", "shutdown"])
async def test_the_carrier_is_plain_and_goes_off(tmp_path, ending):
    async with radio(tmp_path) as (chip, device, air), contextlib.AsyncExitStack() as driving:
        await driving.enter_async_context(serving(device.run))
        await until(device.working.is_set)
        window = asyncio.create_task(
            device.transmit(CARRIER_HZ + 366, now_s(), now_s() + (1 if "end" in ending else 600))
        )
        await until(lambda: air)
        assert air[0] == (pytest.approx(0x6C999A * RADIO_STEP_HZ + 6 * RADIO_STEP_HZ, abs=1), 3)
        if ending == "shutdown":
            await driving.aclose()
            assert chip.carrier_hz is None
        elif ending == "a cancelled window":
            window.cancel()
        await until(lambda: chip.carrier_hz is None)


async def test_a_window_beyond_the_duty_budget_is_refused(tmp_path):
    """The budget starts empty and gains under 0.1 s a second, so a window of 5 s has to wait for a minute."""
    async with radio(tmp_path, duty=0.1) as (_, device, air), serving(device.run):
        await until(device.working.is_set)
        await device.transmit(CARRIER_HZ, now_s(), now_s() + 5)
        assert (air, device.context.counts["refused_windows"]) == ([], 1)
        assert "duty limit of 10%" in device.doubts()[0]


async def test_windows_that_were_sent_use_up_the_duty_budget(tmp_path):
    async with radio(tmp_path, duty=0.1) as (chip, device, air), serving(device.run):
        await until(device.working.is_set)
        device._budget.saved_s = 6.0
        first = asyncio.create_task(device.transmit(CARRIER_HZ, now_s(), now_s() + 5.9))
        await until(lambda: air)
        first.cancel()
        await until(lambda: chip.carrier_hz is None)
        await device.transmit(CARRIER_HZ, now_s(), now_s() + 5.9)
        assert device.context.counts["refused_windows"] == 1


async def test_a_window_outside_the_sites_band_is_refused(tmp_path):
    async with radio(tmp_path) as (_, device, air), serving(device.run):
        await until(device.working.is_set)
        for frequency_hz in (CARRIER_HZ - 1e6, CARRIER_HZ + 1e6):
            await device.transmit(frequency_hz, now_s(), now_s() + 0.4)
        assert (air, device.context.counts["refused_windows"]) == ([], 2)


async def test_a_carrier_that_was_left_on_goes_off_at_the_start(tmp_path):
    async with radio(tmp_path) as (chip, device, _):

        def crash_while_keyed():
            with contextlib.ExitStack() as closing:
                spi = registers.open_spi(device.settings.port, "", 0, closing)
                time.sleep(0.05)
                for command in ("82 60", "87 6C999A", "91 52", "81 0C"):
                    spi.transfer(bytes.fromhex(command))

        await until((tmp_path / "spi").exists)
        await asyncio.to_thread(crash_while_keyed)
        await until(lambda: chip.carrier_hz)
        assert await probe(device, PATIENCE_S) == []
        assert chip.carrier_hz is None


async def test_a_fault_while_keyed_leaves_the_carrier_off(tmp_path):
    async with radio(tmp_path) as (chip, device, air), serving(device.run):
        await until(device.working.is_set)
        window = asyncio.create_task(device.transmit(CARRIER_HZ, now_s(), now_s() + 0.5))
        await until(lambda: air)
        chip.silent = True
        await window
        assert chip.carrier_hz is None
        await until(lambda: "wiring" in device.trouble)


@pytest.mark.parametrize(("duty", "frequency_hz", "words"), [(0.1, CARRIER_HZ, "duty limit"), (1.0, 440e6, "440 MHz")])
async def test_what_the_region_forbids_is_not_keyed(tmp_path, duty, frequency_hz, words):
    async with radio(tmp_path, duty) as (_, device, air), serving(device.run):
        await until(device.working.is_set)
        await device.transmit(frequency_hz, now_s(), now_s() + 5)
        assert (air, words in device.warnings()[0]) == ([], True)


async def test_the_remedy_fits_the_fault(tmp_path, monkeypatch):
    async def told(name, simulator=None, **settings):
        async with serving(simulator.serve if simulator else asyncio.Event().wait):
            await asyncio.sleep(0.05)
            return " ".join(await probe(make_driver(name, **settings), PATIENCE_S, watch_s=0.6))

    monkeypatch.setattr(diagnosis, "SYSTEM", tmp_path)
    (tmp_path / "class/tty/ttyS9/device").mkdir(parents=True)
    (tmp_path / "class/tty/ttyS9/device/driver").symlink_to("bcm2835-aux-uart")
    assert "disable-bt" in await told("k-ld7", port=str(tmp_path / "ttyS9"))
    assert "do_spi" in await told("rfm69", port=str(tmp_path / "none"))
    assert "apt-get install rtl-sdr" in await told("rtl-sdr", program=str(tmp_path / "none"))
    assert "0x1D" in await told(
        "adxl345", Adxl345Simulator(tmp_path / "i2c", bool), port=str(tmp_path / "i2c"), address=0x50
    )
    mono = ArecordProgram(tmp_path / "arecord", radar_frames, 1)
    assert "stereo" in await told("sound-radar", mono, program=str(mono.path))
    loud = RtlSdrProgram(tmp_path / "loud", lambda *span: two_carriers(*span, size=2), quirks=0)
    assert "lower gain_db" in await told("rtl-sdr", loud, program=str(loud.path))

    (tmp_path / "module/dvb_usb_rtl28xxu").mkdir(parents=True)
    holder = make_driver("rtl-sdr", program=str(loud.path))
    async with serving(loud.serve), serving(holder.run):
        await until(holder.working.is_set)
        assert "blacklist dvb_usb_rtl28xxu" in await told("rtl-sdr", program=str(loud.path))


@pytest.mark.parametrize(("uart", "is_mini"), [("bcm2835-aux-uart", True), ("uart-pl011", False)])
def test_the_mini_uart_is_found_behind_the_serial_cores_own_devices(tmp_path, monkeypatch, uart, is_mini):
    """As newer kernels lay it out."""
    monkeypatch.setattr(diagnosis, "SYSTEM", tmp_path)
    chip = tmp_path / "devices/platform/soc/fe215040.serial"
    (port := chip / "fe215040.serial:0/fe215040.serial:0.0").mkdir(parents=True)
    for device, name in ((chip, uart), (port.parent, "ctrl"), (port, "port")):
        (device / "driver").symlink_to(tmp_path / "bus/drivers" / name)
    (tmp_path / "class/tty/ttyS9").mkdir(parents=True)
    (tmp_path / "class/tty/ttyS9/device").symlink_to(port)
    assert diagnosis.is_mini_uart(str(tmp_path / "ttyS9")) == is_mini


def test_a_refusal_names_the_files_group(tmp_path):
    with (
        pytest.raises(driver.DeviceError, match=f"the group {tmp_path.group()},"),
        diagnosis.opening(str(tmp_path), ""),
    ):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))


def test_the_linux_i2c_path_reaches_the_kernel_with_the_right_bytes(tmp_path, monkeypatch):
    smbus2, calls = pytest.importorskip("smbus2.smbus2"), []

    def ioctl(_, request, argument):
        if request == smbus2.I2C_SLAVE:
            calls.append(argument)
        elif request == smbus2.I2C_SMBUS:
            calls.append((argument.read_write, argument.command, argument.data.contents.byte))
            argument.data.contents.byte = 0xE5

    monkeypatch.setattr(smbus2, "ioctl", ioctl)
    (tmp_path / "i2c-1").touch()
    with contextlib.ExitStack() as closing:
        bus = registers.open_i2c(str(tmp_path / "i2c-1"), closing)
        bus.write(0x53, 0x2D, 8)
        assert bus.read(0x53, 0) == 0xE5
    assert calls == [0x53, (smbus2.I2C_SMBUS_WRITE, 0x2D, 8), (smbus2.I2C_SMBUS_READ, 0, 0)]


def test_a_driver_of_ones_own_is_found_by_its_entry_point(tmp_path, monkeypatch):
    (tmp_path / "mine-1.dist-info").mkdir()
    (tmp_path / "mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    (tmp_path / "mine-1.dist-info/entry_points.txt").write_text(
        "[dopplernet.drivers]\nmine = mine:Mine\nbad = mine:Bad\n"
    )
    mine = type("Mine", (driver.Driver,), {"job": "radar"})
    monkeypatch.setitem(sys.modules, "mine", types.SimpleNamespace(Mine=mine, Bad=int))
    monkeypatch.syspath_prepend(tmp_path)
    assert find_driver("mine") is mine
    with pytest.raises(ValueError, match="is no driver"):
        find_driver("bad")
