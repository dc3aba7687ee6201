"""Halts the wheels and silences the carrier of a node whose process has died: `python -m <this> STOPS.json ID`.

This is a systemd unit's stop hook, and the Pi may be short of memory and time when it runs. So it reads no site file,
starts no driver, and must not import anything large.
"""

from __future__ import annotations

import contextlib
import fcntl
import json
import os
import sys
import termios
import time
import tty
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol, runtime_checkable

from dopplernet.hardware.drivers.error import DeviceError
from dopplernet.hardware.drivers.support.diagnosis import opening
from dopplernet.hardware.drivers.support.registers import open_spi

RESET_S = 0.001
BOOT_S = 0.01


def hold_rts(descriptor: int) -> None:
    """Keep RTS unchanged when the port closes. A Create 2 takes pulses on it as a request to change baud rate."""
    with contextlib.suppress(termios.error):  # the port is gone, which its next use will report
        settings = termios.tcgetattr(descriptor)
        settings[tty.CFLAG] &= ~termios.HUPCL
        termios.tcsetattr(descriptor, termios.TCSANOW, settings)


class SerialStop(NamedTuple):
    port: str
    baud: int
    command_hex: str

    def take(self, closing: contextlib.ExitStack) -> None:
        with opening(self.port, "check its cable"):
            descriptor = os.open(self.port, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
            closing.callback(os.close, descriptor)  # closing waits until everything is sent
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)  # as a driver does
        speed = getattr(termios, f"B{self.baud}")
        raw = [0, 0, termios.CS8 | termios.CREAD | termios.CLOCAL, 0, speed, speed]  # without HUPCL, as `hold_rts`
        termios.tcsetattr(descriptor, termios.TCSANOW, [*raw, termios.tcgetattr(descriptor)[tty.CC]])
        os.write(descriptor, bytes.fromhex(self.command_hex))


class SpiStop(NamedTuple):
    """Pulses a chip's reset pin, and then sets a register. Either stops the chip if the other's wire is loose."""

    port: str
    gpio_chip: str
    reset_line: int
    register: int
    value: int

    def take(self, closing: contextlib.ExitStack) -> None:
        spi = open_spi(self.port, self.gpio_chip, self.reset_line, closing)
        for level, wait_s in ((True, RESET_S), (False, BOOT_S)):
            spi.set_reset(level)
            time.sleep(wait_s)
        spi.transfer(bytes([self.register | 0x80, self.value]))
        if spi.transfer(bytes([self.register, 0]))[1] != self.value:
            raise DeviceError(f"the chip on {self.port} does not answer; check its wiring")


Step = SerialStop | SpiStop
KINDS = {kind.__name__: kind for kind in (SerialStop, SpiStop)}


@runtime_checkable
class HasStep(Protocol):
    """The settings of a driver whose device can be stopped by a single step."""

    def stop_step(self) -> Step: ...


def take(steps: Sequence[Step]) -> list[str]:
    """Take every step, even if an earlier one fails, and return a message for each failure."""
    troubles = []
    for step in steps:
        try:
            with contextlib.ExitStack() as closing:
                step.take(closing)
        except DeviceError as error:
            troubles.append(str(error))
        except (OSError, termios.error) as error:
            troubles.append(f"{step.port} failed ({error.args[-1]}); check the cable and the power")
    return troubles


def encode(steps: Mapping[str, Sequence[Step]]) -> bytes:
    rows = {node: [[type(step).__name__, *step] for step in node_steps] for node, node_steps in steps.items()}
    return json.dumps(rows).encode()


def main(path: str, node: str) -> None:
    for words in take([KINDS[kind](*fields) for kind, *fields in json.loads(Path(path).read_bytes())[node]]):
        print(f"warning: {node} may still be on: {words}", file=sys.stderr)


if __name__ == "__main__":
    main(*sys.argv[1:])
