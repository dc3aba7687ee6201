"""Drives an RFM69HCW radio to transmit a plain carrier.

The chip has no transmit time-out. So each window is timed from start to end in the device's worker thread, where
neither a busy event loop nor a cancellation can leave the carrier on.
"""

from __future__ import annotations

import asyncio
import contextlib
import threading
import time
from collections.abc import Sequence
from typing import Annotated

from msgspec import Meta

from dopplernet.estimator.radio.regions import DutyBudget, may_key
from dopplernet.estimator.radio.tuning import RADIO_STEP_HZ
from dopplernet.hardware.drivers.driver import Context, DeviceError, Driver, Settings
from dopplernet.hardware.drivers.support.registers import Spi, open_spi
from dopplernet.hardware.drivers.support.stop import SpiStop
from dopplernet.hardware.drivers.support.worker import Worker

MODE = 0x01
MODULATION = 0x02
DEVIATION = 0x05
FREQUENCY = 0x07
VERSION = 0x10
POWER = 0x11
FLAGS = 0x27
SLEEP = 0x00
STANDBY = 0x04
TRANSMIT = 0x0C
CONTINUOUS = 0x60
PA1 = 0x40
MODE_READY = 0x80
ON_AIR = 0xB0
VERSIONS = range(0x21, 0x25)
POWER_DBM = (-2, 13)
RESET_S = 0.001
BOOT_S = 0.01
SETTLE_S = 0.05
CHECK_PERIOD_S = 1.0
REMEMBER_S = 10.0


class Rfm69Settings(Settings, frozen=True, kw_only=True):
    port: str = "/dev/spidev0.0"
    gpio_chip: str = "/dev/gpiochip0"
    reset_line: Annotated[int, Meta(ge=0, le=1000)] = 25
    ppm: Annotated[float, Meta(ge=-200, le=200)] = 0.0
    idle_s: Annotated[float, Meta(gt=0, le=1e9)] = 10.0

    def stop_step(self) -> SpiStop:
        return SpiStop(self.port, self.gpio_chip, self.reset_line, MODE, STANDBY)


class _Chip:
    """The RFM69's operations on its registers. They block, so the driver calls them in its worker thread."""

    def __init__(self, spi: Spi) -> None:
        self._spi = spi

    def set_up(self, power_dbm: float) -> int:
        self._reset()
        if (version := self._read(VERSION)) not in VERSIONS:
            raise DeviceError(
                f"the RFM69's version reads 0x{version:02X} and not 0x24; "
                "check the wiring of SCK, MISO, MOSI, NSS and RESET, and the 3.3 V"
            )
        self._write(MODE, STANDBY)
        self._await(MODE_READY)
        self._write(MODULATION, CONTINUOUS)
        self._write(DEVIATION, 0, 0)
        self._write(POWER, PA1 + 18 + int(min(max(power_dbm, POWER_DBM[0]), POWER_DBM[1]) // 1))
        return version

    def check(self) -> None:
        if self._read(MODULATION) != CONTINUOUS:
            raise DeviceError("the RFM69 has lost its settings; check its wiring and its power supply")

    def sleep(self) -> None:
        """Put the chip to sleep, which stops its crystal but keeps its settings."""
        with contextlib.suppress(OSError):
            self._write(MODE, SLEEP)

    def key(self, word: int, start_s: float, end_s: float, cut: threading.Event) -> None:
        """Transmit from `start_s` to `end_s` on the monotonic clock, or until `cut` is set."""
        self.check()
        self._write(MODE, STANDBY)  # so that the crystal runs by the window's start
        # Write the frequency in one burst. It takes effect with its last byte.
        self._write(FREQUENCY, *word.to_bytes(3))
        if cut.wait(start_s - time.monotonic()) or time.monotonic() >= end_s:
            return
        try:
            self._write(MODE, TRANSMIT)
            self._await(ON_AIR)
            cut.wait(end_s - time.monotonic())
        finally:
            self.silence()

    def silence(self) -> None:
        with contextlib.suppress(OSError):
            self._write(MODE, STANDBY)
            if self._read(MODE) == STANDBY:
                return
        with contextlib.suppress(OSError):  # if SPI has failed, the reset pin may still work
            self._reset()

    def _reset(self) -> None:
        for level, wait_s in ((True, RESET_S), (False, BOOT_S)):
            self._spi.set_reset(level)
            time.sleep(wait_s)

    def _await(self, flags: int) -> None:
        give_up_s = time.monotonic() + SETTLE_S
        while True:
            is_late = time.monotonic() > give_up_s  # before the read, which a busy machine may hold up
            if self._read(FLAGS) & flags == flags:
                return
            if is_late:
                raise DeviceError("the RFM69 does not lock; check that the module is made for this band, and its power")
            time.sleep(0.0005)

    def _read(self, register: int) -> int:
        return self._spi.transfer(bytes([register, 0]))[1]

    def _write(self, register: int, *values: int) -> None:
        self._spi.transfer(bytes([register | 0x80, *values]))


class Rfm69(Driver[Rfm69Settings]):
    job = "carrier"
    settings_type = Rfm69Settings

    def __init__(self, settings: Rfm69Settings, context: Context) -> None:
        super().__init__(settings, context)
        self._budget = DutyBudget(context.duty, time.monotonic())
        self._refusal = (-REMEMBER_S, "")
        self._keyed_s = time.monotonic()
        # The crystal is trimmed by a whole number of steps, so that the scheduler's steps all stay the same size.
        self._trim_steps = round(context.carrier_hz * 1e-6 * settings.ppm / RADIO_STEP_HZ)
        self._cuts: set[threading.Event] = set()
        self._faults: asyncio.Queue[Exception] = asyncio.Queue()

    async def serve(self) -> None:
        settings = self.settings
        async with Worker() as self._worker:
            closing = self._worker.closing
            self._chip = _Chip(
                await self._worker.call(open_spi, settings.port, settings.gpio_chip, settings.reset_line, closing)
            )
            closing.callback(self._chip.sleep)
            closing.callback(self._chip.silence)
            version = await self._worker.call(self._chip.set_up, self.context.power_dbm)
            self._faults = asyncio.Queue()
            self.ready(f"RFM69 version 0x{version:02X}, with its carrier off")
            try:
                while True:
                    with contextlib.suppress(TimeoutError):
                        async with asyncio.timeout(CHECK_PERIOD_S):
                            raise await self._faults.get()
                    await self._worker.call(self._chip.check)
                    if time.monotonic() - self._keyed_s > settings.idle_s:
                        await self._worker.call(self._chip.sleep)
            finally:
                self.working.clear()
                for cut in self._cuts:
                    cut.set()

    async def transmit(self, frequency_hz: float, start_s: float, end_s: float) -> None:
        start_s, end_s = map(self.context.clock.loop_time_s, (start_s, end_s))
        if not self.working.is_set() or not self._is_allowed(frequency_hz, start_s, end_s - start_s):
            return
        cut = threading.Event()
        self._keyed_s = end_s
        self._cuts.add(cut)
        try:
            word = round(frequency_hz / RADIO_STEP_HZ) - self._trim_steps
            await self._worker.call(self._chip.key, word, start_s, end_s, cut)
        except (DeviceError, OSError) as error:
            self._faults.put_nowait(error)
        finally:
            cut.set()
            self._cuts.discard(cut)

    def doubts(self) -> Sequence[str]:
        refused_s, words = self._refusal
        return [words] if time.monotonic() - refused_s < REMEMBER_S else []

    def _is_allowed(self, frequency_hz: float, start_s: float, span_s: float) -> bool:
        if not may_key(self.context.carrier_hz, frequency_hz):
            words = f"a window at {frequency_hz / 1e6:g} MHz was refused; give all nodes one site file, and their ppm"
        elif not self._budget.allows(start_s, span_s):
            words = f"windows over the duty limit of {self.context.duty:.0%} were refused; lower power_dbm"
        else:
            self._budget.spend(start_s, span_s)
            return True
        self._refusal = (time.monotonic(), words)
        self.context.counts["refused_windows"] += 1
        return False
