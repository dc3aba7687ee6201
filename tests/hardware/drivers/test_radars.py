"""The radar modules' drivers: their lists of speeds, and what an earlier user left in them."""

import asyncio
import dataclasses

import numpy as np
import pytest

from dopplernet.hardware.drivers import Context, ops243
from dopplernet.hardware.drivers.support.reporting_radar import runs_through
from dopplernet.hardware.simulators import ops243 as simulated
from dopplernet.hardware.simulators.kld7 import Kld7Simulator
from dopplernet.hardware.simulators.soundcard import ArecordProgram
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


async def test_each_radar_lists_three_people_without_their_limbs_and_measures_the_nearest(tmp_path, monkeypatch):
    monkeypatch.setattr(ops243, "HEARTBEAT_S", 0.2)
    people = [Echo(0.7, 5.0), Echo(-1.2, 6.0), Echo(1.5, 4.0)]

    def frames(rate_hz, start_s, count):
        times_s = start_s + np.arange(count) / rate_hz
        echoes = sum(np.exp(2j * np.pi * 160.94 * one.range_rate_mps * times_s) / one.distance_m**2 for one in people)
        return echoes.astype(np.complex64).view(np.float32).reshape(-1, 2)

    async def check(radar, device):
        async with serving(device.run), asyncio.timeout(PATIENCE_S):
            for _ in range(2 if isinstance(radar, simulated.Ops243Simulator) else 1):  # unplugged, it forgets to list
                async with serving(radar.serve):
                    while len(speeds_mps := await device.speeds(now_s(), now_s() + 0.45)) < 3:
                        pass
                    assert sorted(speeds_mps) == pytest.approx([-1.2, 0.7, 1.5], abs=0.05), device
                    if not radar.quirks:  # or else a frame may lack the nearest
                        assert speeds_mps == pytest.approx([1.5, 0.7, -1.2], abs=0.05), device
                        assert await speed_mps(device) == pytest.approx(1.5, abs=0.05), device
                await until(lambda: device.trouble)

    card = ArecordProgram(tmp_path / "arecord", frames, quirks=0)
    settings = {"program": str(card.path), "positive": "receding"}
    checks = [check(card, make_driver("sound-radar", Context("n", carrier_hz=24.125e9), **settings))]
    for name, simulator in [("k-ld7", Kld7Simulator), ("ops243", simulated.Ops243Simulator)]:
        for quirks in (0, 0.2):
            radar = simulator(tmp_path / f"{name}-{quirks}", lambda *_: people, quirks=quirks)
            checks.append(check(radar, make_driver(name, port=str(radar.path))))
    await asyncio.gather(*checks)


def test_near_speeds_stay_apart_from_frame_to_frame_and_a_noisy_one_stays_one():
    assert runs_through([[0.2, -1.0], [0.5, -1.0]]) == [[0.2, 0.5], [-1.0, -1.0]]
    assert runs_through([[0.2], [0.8]]) == [[0.2], [0.8]]
    assert runs_through([[1.0, 1.3], [-2.0, 1.28, 1.02], [1.04]]) == [[-2.0], [1.0, 1.02, 1.04], [1.3, 1.28]]


@pytest.mark.parametrize(
    ("line", "targets"),
    [
        ('{"magnitude":[100,10,0],"speed":[1.5,-0.5,0]}', [(-1.5, 40), (0.5, 20)]),
        ('{"magnitude":[100],"speed":["1.5","-0.5"]}', [(-1.5, 0), (0.5, 0)]),
        ('{"magnitude":[null,-1],"speed":[1.5,[],2]}', [(-1.5, 0)]),
        ('{"speed":[1.5,0.5],"direction":"outbound"}', [(1.5, 0)]),
    ],
)
def test_an_ops243s_lists_may_be_padded_or_damaged(line, targets):
    assert [one[:2] for one in ops243.targets_in(ops243.record_in(line))] == targets


def test_an_ops243_lists_no_more_than_its_uart_can_carry():
    settings = [{}, {"baud": 9600}, {"baud": 9600, "rate_hz": 20_000, "samples": 256}]
    assert [ops243.Ops243Settings(**keys).listed_count() for keys in settings] == [9, 5, 1]
