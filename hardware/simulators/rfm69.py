"""Simulates an RFM69HCW transmitter on SPI, with its data pin DIO2 pulled to ground."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable
from pathlib import Path

from dopplernet.hardware.simulators.support.registers import RegisterSimulator
from dopplernet.hardware.simulators.support.simulator import now_s

STEP_HZ = 32e6 / 2**19
BANDS_HZ = ((290e6, 340e6), (424e6, 510e6), (862e6, 1020e6))

OP_MODE = 0x01
MODULATION = 0x02
DEVIATION = 0x05
WORD = 0x07
VERSION = 0x10
PA_LEVEL = 0x11
FLAGS = 0x27
RESET_VALUES = {OP_MODE: 0x04, 0x06: 0x52, 0x07: 0xE4, 0x08: 0xC0, VERSION: 0x24, PA_LEVEL: 0x9F}
RESET_VALUES |= {0x13: 0x1A, 0x5A: 0x55, 0x5C: 0x70}
SLEEP, STANDBY, SYNTHESISE, TRANSMIT, RECEIVE = range(5)
MODE_READY = 0x80
TX_READY = 0x20
PLL_LOCK = 0x10

POWER_ON_S = 10e-3
RESET_PULSE_S = 100e-6
RESET_S = 5e-3
CRYSTAL_S = 500e-6
PLL_S = 150e-6
TRANSMITTER_S = 120e-6
RETUNE_S = 20e-6
OFF = (None, -math.inf)


class Rfm69Simulator(RegisterSimulator):
    """Calls `on_carrier(frequency_hz, power_dbm)` at each change on the air; off is `(None, -inf)`."""

    def __init__(
        self,
        path: Path,
        on_carrier: Callable[[float | None, float], None],
        *,
        crystal_ppm: float = 0.0,
        quirks: float = 0.02,
        seed: int | str = 0,
    ) -> None:
        super().__init__(path, quirks=quirks, seed=seed)
        self._on_carrier = on_carrier
        self._scale = 1 + 1e-6 * crystal_ppm
        self._on_air: tuple[float | None, float] = OFF
        self._timer: asyncio.TimerHandle | None = None

    @property
    def carrier_hz(self) -> float | None:
        return self._on_air[0]

    @property
    def is_asleep(self) -> bool:
        return self._mode == SLEEP

    async def serve(self) -> None:
        self._held_since_s: float | None = None
        self._awake_s = now_s() + POWER_ON_S
        self._reset()
        try:
            await super().serve()
        finally:
            self._reset()
            self._radiate()

    def _reset(self) -> None:
        self._registers = bytearray(RESET_VALUES.get(address, 0) for address in range(0x80))
        self._latch_word()
        self._locked_s = self._ready_s = -math.inf

    def _drive_reset(self, high: bool) -> None:
        if high and self._held_since_s is None:
            self._held_since_s = now_s()
        elif not high and self._held_since_s is not None:
            if now_s() - self._held_since_s > RESET_PULSE_S:
                self._reset()
                self._awake_s = max(self._awake_s, now_s() + RESET_S)
            self._held_since_s = None
        self._radiate()

    def _transfer(self, mosi: bytes) -> bytes:
        miso = bytearray(len(mosi))
        if self._held_since_s is None and now_s() >= self._awake_s:
            for index, value in enumerate(mosi[1:]):
                # A burst stays at address 0, which is the FIFO.
                address = (mosi[0] + index) & 0x7F if mosi[0] & 0x7F else 0
                miso[index + 1] = self._flags() if address == FLAGS else self._registers[address]
                if mosi[0] & 0x80 and address not in (0, VERSION, FLAGS):
                    self._store(address, value)
            self._radiate()
        return bytes(miso)

    def _store(self, address: int, value: int) -> None:
        before = self._mode
        self._registers[address] = value
        if address == WORD + 2:
            self._latch_word()
            self._locked_s = max(self._locked_s, now_s() + RETUNE_S)
        elif self._mode != before:
            self._locked_s = now_s() + CRYSTAL_S * (before == SLEEP) + PLL_S * (before <= STANDBY < self._mode)
            self._ready_s = self._locked_s + TRANSMITTER_S * (self._mode == TRANSMIT)

    def _latch_word(self) -> None:
        self._tuned_hz = int.from_bytes(self._registers[WORD : WORD + 3]) * STEP_HZ

    @property
    def _mode(self) -> int:
        return self._registers[OP_MODE] >> 2 & 7

    def _flags(self) -> int:
        ready = now_s() >= self._ready_s
        if self._mode <= STANDBY:
            return MODE_READY * ready
        if self._mode > RECEIVE or not any(low <= self._tuned_hz <= high for low, high in BANDS_HZ):
            return 0
        return (MODE_READY | TX_READY * (self._mode == TRANSMIT)) * ready | PLL_LOCK * (now_s() >= self._locked_s)

    def _carrier(self) -> tuple[float | None, float]:
        amplifiers, level = divmod(self._registers[PA_LEVEL], 32)
        continuous_fsk = self._registers[MODULATION] & 0x58 == 0x40
        # PA0 is not wired to the antenna, and the others are specified for the upper half of their levels only.
        amplified = amplifiers in (0b010, 0b011) and level >= 16
        if not (self._held_since_s is None and self._flags() & TX_READY and continuous_fsk and amplified):
            return OFF
        deviation_hz = (int.from_bytes(self._registers[DEVIATION : DEVIATION + 2]) & 0x3FFF) * STEP_HZ
        return (self._tuned_hz - deviation_hz) * self._scale, level - (18.0 if amplifiers == 0b010 else 14.0)

    def _radiate(self) -> None:
        if self._timer:
            self._timer.cancel()
        if now_s() < self._ready_s:
            self._timer = asyncio.get_running_loop().call_at(self._ready_s, self._radiate)
        if (on_air := self._carrier()) != self._on_air:
            self._on_air = on_air
            self._on_carrier(*on_air)
