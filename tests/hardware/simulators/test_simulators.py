import asyncio
import json
import os
import re
import socket
import struct
import termios
import tty
from asyncio.subprocess import PIPE
from contextlib import asynccontextmanager, suppress

import numpy as np
import pytest

from dopplernet.hardware.simulators import dwm1001, pioneer
from dopplernet.hardware.simulators.adxl345 import Adxl345Simulator
from dopplernet.hardware.simulators.create2 import Create2Simulator
from dopplernet.hardware.simulators.kld7 import Kld7Simulator
from dopplernet.hardware.simulators.ops243 import Ops243Simulator
from dopplernet.hardware.simulators.rfm69 import Rfm69Simulator
from dopplernet.hardware.simulators.rtlsdr import RtlSdrProgram, RtlTcpSimulator, TunerState
from dopplernet.hardware.simulators.soundcard import ArecordProgram
from dopplernet.hardware.simulators.support.simulator import Echo

raw = bytes.fromhex


@pytest.fixture
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("sim") / "device"


@asynccontextmanager
async def plugged(simulator):
    task = asyncio.create_task(simulator.serve())
    await asyncio.sleep(0.015)
    try:
        async with asyncio.timeout(20):
            yield simulator
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


async def until(condition):
    while not condition():  # noqa: ASYNC110
        await asyncio.sleep(0.002)


class Port:
    def __init__(self, path, speed=termios.B115200):
        self.file = os.fdopen(os.open(path, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK), "r+b", buffering=0)
        self.write, self.heard = self.file.write, b""
        settings = termios.tcgetattr(self.file)
        settings[tty.IFLAG] = 0
        settings[tty.CFLAG] |= termios.PARENB
        settings[tty.ISPEED] = settings[tty.OSPEED] = speed
        termios.tcsetattr(self.file, termios.TCSANOW, settings)

    async def expect(self, pattern):
        while not (found := re.search(pattern, self.heard, re.DOTALL)):
            await asyncio.sleep(0.002)
            self.heard += self.file.read(4096) or b""
        self.heard = self.heard[found.end() :]
        return found[found.lastindex or 0]


class Wheels:
    def drive(self, left_mps, right_mps):
        pass

    def bumped(self):
        return True


async def ask(path, kind, data):
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as link:
        link.connect(str(path))
        link.setblocking(False)
        link.send(kind + raw(data))
        return await asyncio.get_running_loop().sock_recv(link, 64)


async def test_the_rfm69_needs_every_step_for_a_carrier_and_keeps_it_without_a_host(path):
    async with plugged(Rfm69Simulator(path, lambda *change: changes.append(change))) as radio:
        changes = []
        assert await ask(path, b"S", "10 00") == raw("00 00 24")
        assert await ask(path, b"S", "87 6C 99 9A") == raw("00 00 E4 C0 00")
        for write in ["85 00 00", "81 0C", "82 60"]:
            await ask(path, b"S", write)
        while await ask(path, b"S", "27 00") != raw("00 00 B0"):
            pass
        assert radio.carrier_hz is None
        await ask(path, b"S", "91 52")
        await ask(path, b"S", "88 7A")
        assert changes == [(pytest.approx(434.4e6, abs=31), 0)]
        await ask(path, b"S", "89 E1")
        assert radio.carrier_hz == pytest.approx(433.92e6, abs=31)
    assert radio.carrier_hz is None
    assert not path.exists()


async def test_the_adxl345_latches_activity_until_it_is_read(path):
    moving = True
    async with plugged(Adxl345Simulator(path, lambda: moving)):
        assert [await ask(path, b"X", "53 00 01"), await ask(path, b"X", "1D 00 01")] == [raw("00 E5"), raw("01")]
        for write in ["24 02", "27 F0", "2E 10", "2D 08"]:
            await ask(path, b"W", f"53 {write}")
        while not (await ask(path, b"X", "53 30 01"))[1] & 0x10:
            pass
        moving = False
        await ask(path, b"X", "53 30 01")
        assert not (await ask(path, b"X", "53 30 01"))[1] & 0x10


async def test_the_kld7_reports_a_target_and_keeps_its_state_when_the_port_is_reopened(path):
    async with plugged(Kld7Simulator(path, lambda start_s, end_s: [Echo(-4 / 3.6, 2.5)], quirks=0)):
        for name, value, response in [
            (b"GNFD", 8, 1),
            (b"INIT", 0, 0),
            (b"RSPI", 4, 2),
            (b"RSPI", 3, 0),
            (b"RRAI", 0, 0),
            (b"DEDI", 2, 0),
            (b"MISP", 0, 0),
            (b"MASP", 100, 0),
            (b"GNFD", 8, 0),
        ]:
            port = Port(path)
            port.write(name + struct.pack("<II", 4, value))
            assert await port.expect(b"RESP\x01\0\0\0(.)") == bytes([response])
        assert await port.expect(b"TDAT.{8}") == raw("54 44 41 54 08 00 00 00 fa 00 70 fe")


async def test_a_wrong_baud_rate_turns_replies_to_noise(path):
    async with plugged(Kld7Simulator(path, lambda start_s, end_s: [], quirks=0)):
        port = Port(path)
        port.write(b"INIT" + struct.pack("<II", 4, 1) + b"GRPS" + bytes(4))
        await port.expect(b"RESP.{5}")
        assert b"RPST" not in await port.expect(b".{59}")


@pytest.mark.parametrize("seed", range(3))
async def test_the_ops243_calls_a_receding_target_negative(path, seed):
    async with plugged(Ops243Simulator(path, lambda start_s, end_s: [Echo(1.25, 4.0)], quirks=0, seed=seed)):
        port = Port(path)
        port.write(b"GSOSOjOmOtF3SVS[W0Z0Z-R|R>0\rR<0\rM>20\rM<0\r^/-0\rUM")
        await port.expect(b'{"Units":"m-per-sec"}\r\n')
        assert await port.expect(b"[^\r]*(?=\r\n)") in (b"-1.213", b'"mps",-1.213')
        port.write(b"OJ")
        await port.expect(b'"J"}\r\n')
        assert "speed" in json.loads(await port.expect(b"{.*?}"))


async def test_the_dwm1001_streams_its_four_nearest_anchors_from_the_shell(path, monkeypatch):
    monkeypatch.setattr(dwm1001, "SHELL_START_S", 0)
    ranges_m = {"1A2B": 3.41, "0C3D": 4.07, "FFFF": 9.0, "1E15": 5.0, "0123": 6.0}
    async with plugged(dwm1001.Dwm1001Simulator(path, lambda: ranges_m, quirks=0)):
        port = Port(path)
        port.write(b"lec")
        await port.expect(raw("40 01 01"))
        port.write(b"\r\r")
        await port.expect(b"DWM1001.*dwm> ")
        port.write(b"aurs 1 1\rlec\r")
        fields = (await port.expect(b"lec\r\ndwm> (DIST.*?)\r\n")).decode().split(",")
        assert fields[:2] == ["DIST", "4"]
        assert dict(zip(fields[3:26:6], map(float, fields[7:26:6]), strict=True)) | {"FFFF": 9.0} == ranges_m
        port.write(b"quit\r")
        await port.expect(b"quit\r\n")
        port.write(raw("0C 00"))
        await port.expect(raw("40 01 00 41 0D") + b".{13}" + raw("49 51 04 23 01 70 17 00 00"))


async def test_the_create2_drives_in_steps_until_it_is_lifted(path):
    async with plugged(Create2Simulator(path, Wheels(), quirks=0)) as robot:
        port = Port(path)
        for command in ["80", "83", "94 02 07 23 91 00 C8"]:
            port.write(raw(command))
            await asyncio.sleep(0.025)
        assert await port.expect(b"\x13.{6}") == raw("13 04 07 03 23 02 BA")
        assert robot.speeds_mps == (0, 0)
        port.write(raw("FF 9C"))
        await until(lambda: robot.speeds_mps == (-0.114, 0.1995))
        robot.lift()
        await port.expect(b"\x13\x04\x07.\x23\x01")
        assert robot.speeds_mps == (0, 0)


async def test_the_pioneer_resumes_its_speed_after_the_watchdog(path, monkeypatch):
    async with plugged(pioneer.PioneerSimulator(path, Wheels(), quirks=0)) as robot:
        port = Port(path, termios.B9600)
        for sync, reply in [("00 00 00", "03 00 00 00"), ("01 00 01", "03 01 00 01"), ("02 00 02", "1D 02")]:
            port.write(raw(f"FA FB 03 {sync}"))
            await port.expect(raw(f"FA FB {reply}"))
        port.write(raw("FA FB 03 01 00 01  FA FB 06 04 3B 01 00 05 3B  FA FB 06 20 3B 05 0A 25 45"))
        assert (await port.expect(b"\xfa\xfb.\x33(.{13})"))[6:] == raw("C8 00 64 00 7D 00 08")
        port.write(raw("FA FB 06 20 1B 05 04 25 1F"))
        await until(lambda: robot.speeds_mps == (-0.1, -0.1))
        with monkeypatch.context() as patch:
            patch.setattr(pioneer, "WATCHDOG_S", 0)
            await until(lambda: robot.speeds_mps == (0, 0))
        port.write(raw("FA FB 03 00 00 00"))
        await until(lambda: robot.speeds_mps == (-0.1, -0.1))


async def test_rtl_tcp_retunes_between_blocks_and_ignores_a_bad_rate():
    def samples(tuning, start_s, count):
        return np.full(count, 2 - 1j if tuning == TunerState(434.35e6, 2_048_000, 19.7) else 0, np.complex64)

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    async with plugged(RtlTcpSimulator(port, samples, quirks=0)):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        assert await reader.readexactly(12) == b"RTL0" + raw("00 00 00 05 00 00 00 1D")
        writer.write(struct.pack(">" + "BI" * 4, 1, 434_350_000, 2, 500_000, 3, 1, 4, 200))
        assert set(await reader.readexactly(262_144)) == {128}
        while await reader.readexactly(262_144) != raw("FF 00") * 131_072:
            pass
    await reader.read()
    writer.close()


async def start(path, flags):
    return await asyncio.create_subprocess_exec(path, *flags.split(), stdout=PIPE, stderr=PIPE)


async def failure(process):
    _, text = await process.communicate()
    assert process.returncode == 1
    return text.decode()


async def test_rtl_sdr_serves_one_reader_and_fails_without_its_dongle(path):
    dongle = RtlSdrProgram(path, lambda tuning, start_s, count: np.full(count, 1 - 1j, np.complex64))
    flags = "-d dongle -f 434.35M -s 240000 -g 20 -b 16384 -"
    assert await failure(await start(path, flags)) == "No supported devices found.\n"
    async with plugged(dongle):
        first = await start(path, flags)
        assert await first.stdout.readexactly(16_384) == raw("FF 00") * 8192
        assert "usb_claim_interface error -6" in await failure(await start(path, flags))
    assert "Tuned to 434350000 Hz.\nTuner gain set to 19.70 dB." in await failure(first)


async def test_arecord_refuses_stereo_on_a_mono_card_and_exits_when_its_output_closes(path):
    card = ArecordProgram(path, lambda rate_hz, start_s, count: np.full((count, 1), 0.5, np.float32), channels=1)
    flags = "-q -D hw:1 -t raw -f S16_LE -r 8000 --period-time=20000 --buffer-time=200000 -c"
    async with plugged(card):
        assert "Channels count non available" in await failure(await start(path, f"{flags} 2"))
        source, sink = os.pipe()
        os.set_blocking(source, False)
        process = await asyncio.create_subprocess_exec(path, *flags.split(), "1", stdout=sink)
        os.close(sink)
        with os.fdopen(source, "rb", buffering=0) as output:
            await until(lambda: output.read(2) == raw("00 40"))
            card.silent = True
        await process.wait()
