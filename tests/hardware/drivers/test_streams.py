"""Streams of samples: their dates, losses and true rates. And radios' crystals and sleep."""

import asyncio
import random

import numpy as np
import pytest

from dopplernet.broker.time.clock import Clock
from dopplernet.hardware.drivers import Context
from dopplernet.hardware.drivers.support.stream import SampleBuffer
from dopplernet.hardware.simulators.rfm69 import Rfm69Simulator
from dopplernet.hardware.simulators.rtlsdr import RtlSdrProgram
from dopplernet.hardware.simulators.soundcard import ArecordProgram
from tests.hardware.drivers.test_drivers import CARRIER_HZ, first, radar_frames, two_carriers
from tests.support import make_driver, now_s, on_virtual_time, serving, until

RATE_HZ = 240_000


async def fed(driver, block_frames, blocks, *, lost=(), rate_hz=RATE_HZ, link_s=0.0, lateness_s=lambda: 0.0):
    """Gives a dongle's driver a stream in which each frame holds the hundredth of a second in which it was taken."""
    reader, began_s = asyncio.StreamReader(), now_s()
    reading = asyncio.create_task(driver.read_stream(reader, driver._new_buffer(2 * block_frames), "a stream"))
    for block in (block for block in range(blocks) if block not in lost):
        data = ((block * block_frames + np.arange(block_frames)) * 100 // rate_hz).astype("<u2").tobytes()
        due_s = began_s + (block + 1) * block_frames / rate_hz + lateness_s()
        for piece in range(8):
            await asyncio.sleep(due_s + piece * link_s / 7 - now_s())
            reader.feed_data(data[piece * block_frames // 4 : (piece + 1) * block_frames // 4])
            await asyncio.sleep(0)
    reader.feed_eof()
    await reading
    return began_s


def dongle(name):
    driver = make_driver(name)
    driver.stay_awake(1e9)
    return driver


def first_taken_s(driver, start_s):
    data = driver.buffer.take(start_s, start_s + 0.4)
    return data and int.from_bytes(data[:2], "little") / 100


@on_virtual_time
async def test_a_block_that_a_network_takes_52_ms_over_is_dated_by_its_first_byte():
    began_s = await fed(driver := dongle("rtl-tcp"), 131_072, 6, link_s=0.052)
    assert first_taken_s(driver, began_s + 1.005) == 1.0


@on_virtual_time
async def test_a_lost_block_is_counted_spoils_one_window_and_misdates_none():
    began_s = await fed(driver := dongle("rtl-sdr"), 8192, 75, lost=[44])  # at 1.5 s
    assert [first_taken_s(driver, began_s + at_s) for at_s in (1.005, 1.305, 1.705)] == [1.0, None, 1.7]
    assert driver.context.counts["lost_blocks"] == 1


@on_virtual_time
async def test_blocks_that_are_held_up_are_not_taken_for_lost():
    stalls_s = iter([0.15 * (block % 20 == 10) for block in range(75)])
    began_s = await fed(driver := dongle("rtl-sdr"), 8192, 75, lateness_s=lambda: next(stalls_s))
    assert (first_taken_s(driver, began_s + 0.905), driver.context.counts["lost_blocks"]) == (0.9, 0)


@pytest.mark.parametrize("seed", range(3))
def test_a_busy_machines_hold_ups_are_not_taken_for_losses_and_a_loss_among_them_is_found(seed):
    buffer, draws, arrival_s = SampleBuffer(2 * 2400, 2, 82 / 2400, 82), random.Random(seed), 0.0
    for block in (block for block in range(1, 1800) if block != 1000):  # a minute
        # Each block waits for a core, and behind the one before it.
        arrival_s = max(arrival_s, block * 82 / 2400) + draws.expovariate(1 / 0.02)
        buffer.add(block.to_bytes(2, "little") * 82, arrival_s)
    assert buffer.losses == 1
    assert buffer.take(1750.5 * 82 / 2400, 1760 * 82 / 2400)[:2] == (1751).to_bytes(2, "little")


@on_virtual_time
async def test_steady_hold_ups_that_end_do_not_blame_the_dongle():
    stalls_s = iter([0.025 * (10 <= block % 30 < 15 + block // 15) for block in range(120)])
    began_s = await fed(driver := dongle("rtl-sdr"), 8192, 120, lateness_s=lambda: next(stalls_s))
    assert (first_taken_s(driver, began_s + 0.205), driver.doubts()) == (0.2, ())
    assert driver.context.counts["lost_blocks"] <= 1


@on_virtual_time
async def test_a_dongle_at_another_rate_gives_nothing_and_says_why():
    await fed(driver := dongle("rtl-sdr"), 8192, 90, rate_hz=250_000)
    assert await driver.window(now_s() - 1, now_s() - 0.6) is None
    assert "250000 samples a second and not 240000" in driver.doubts()[0]


@pytest.mark.parametrize("seed", range(5))
def test_a_crystals_error_is_measured_through_jitter_and_losses(seed):
    buffer, draws = SampleBuffer(2 * 2400, 2, 82 / 2400, 82), random.Random(seed)
    for block in (block for block in range(1, 1800) if block not in (400, 1111)):  # a minute
        buffer.add(bytes(164), block * 82 / 2400 / (1 + 37e-6) + draws.expovariate(1 / 0.001))
    rate = buffer.measured_rate()
    assert 1e6 * (rate.hz / 2400 - 1) == pytest.approx(37, abs=1.5)
    assert abs(rate.hz - 2400 * (1 + 37e-6)) < 4 * rate.sigma_hz < 2400 * 10e-6


async def test_a_card_that_gives_another_rate_reads_the_true_speed_and_says_so(tmp_path):
    card = ArecordProgram(tmp_path / "arecord", radar_frames, rates_hz=[44_100], quirks=0)
    device = make_driver("sound-radar", Context("n", carrier_hz=24.125e9), program=str(card.path))
    async with serving(card.serve), serving(device.run):
        assert await first(device.measure) == pytest.approx(1.5, abs=0.01)
        assert "44100 samples a second and not 48000" in device.warnings()[0]


async def test_a_dongle_allows_for_its_ppm_and_is_powered_down_while_it_is_not_wanted(tmp_path):
    stick = RtlSdrProgram(tmp_path / "rtl_sdr", two_carriers, crystal_ppm=60, quirks=0)
    device = make_driver("rtl-sdr", program=str(stick.path), ppm=60, idle_s=0.5)
    async with serving(stick.serve), serving(device.run):
        for _ in range(2):
            tones = await first(lambda *window: device.tones(CARRIER_HZ, *window))
            assert [tone.frequency_hz for tone in tones] == pytest.approx([1000, 1350.5], abs=0.1)
            assert stick.is_powered
            await until(lambda: not stick.is_powered)
        assert (device.warnings(), device.context.counts["device_faults"]) == ([], 0)


async def test_a_transmitter_allows_for_its_ppm_and_sleeps_between_rounds(tmp_path):
    air = []
    chip = Rfm69Simulator(tmp_path / "spi", lambda hz, _: air.append(hz), crystal_ppm=-25)
    context = Context("tag", Clock(), carrier_hz=CARRIER_HZ, duty=1.0)
    device = make_driver("rfm69", context, port=str(tmp_path / "spi"), ppm=-25, idle_s=0.1)
    async with serving(chip.serve):
        async with serving(device.run):
            await until(device.working.is_set)
            await until(lambda: chip.is_asleep)
            while not air:
                await device.transmit(CARRIER_HZ - 40e3, now_s(), now_s() + 0.2)
        assert (air[0], chip.is_asleep) == (pytest.approx(CARRIER_HZ - 40e3, abs=61), True)
