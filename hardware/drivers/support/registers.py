"""Opens SPI and I2C buses, or a simulator if the path is a socket. Calls block, so drivers use a thread."""

from __future__ import annotations

import errno
import socket
from contextlib import ExitStack
from pathlib import Path
from typing import Protocol

from dopplernet.hardware.drivers.support.diagnosis import library, opening

SPI_HZ = 2_000_000
TIMEOUT_S = 2.0


class Spi(Protocol):
    def transfer(self, data: bytes) -> bytes: ...

    def set_reset(self, high: bool) -> None: ...


class I2c(Protocol):
    def write(self, address: int, register: int, value: int) -> None: ...

    def read(self, address: int, register: int) -> int: ...


def open_spi(path: str, gpio_chip: str, reset_line: int, closing: ExitStack) -> Spi:
    with opening(path, "turn SPI on with `raspi-config nonint do_spi 0`, and reboot"):
        Path(path).stat()
        return _Socket(path, closing) if Path(path).is_socket() else _LinuxSpi(path, gpio_chip, reset_line, closing)


def open_i2c(path: str, closing: ExitStack) -> I2c:
    with opening(path, "turn I2C on with `raspi-config nonint do_i2c 0`, and reboot"):
        Path(path).stat()
        return _Socket(path, closing) if Path(path).is_socket() else _LinuxI2c(path, closing)


class _LinuxSpi:
    def __init__(self, path: str, gpio_chip: str, reset_line: int, closing: ExitStack) -> None:
        gpiod = library("gpiod")
        self._line = reset_line
        self._levels = (gpiod.line.Value.INACTIVE, gpiod.line.Value.ACTIVE)
        output = gpiod.LineSettings(direction=gpiod.line.Direction.OUTPUT, output_value=self._levels[False])
        with opening(gpio_chip, "set gpio_chip to the chip of the header's pins, as `gpiodetect` lists it"):
            self._lines = closing.enter_context(gpiod.request_lines(gpio_chip, {reset_line: output}, "dopplernet"))
        self._spi = library("spidev").SpiDev()
        closing.callback(self._spi.close)
        bus, _, select = Path(path).resolve().name.removeprefix("spidev").partition(".")
        if not (bus.isdecimal() and select.isdecimal()):
            raise OSError(errno.EINVAL, "it is not named like /dev/spidev0.0")
        self._spi.open(int(bus), int(select))
        self._spi.mode = 0
        self._spi.max_speed_hz = SPI_HZ

    def transfer(self, data: bytes) -> bytes:
        return bytes(self._spi.xfer2(list(data)))

    def set_reset(self, high: bool) -> None:
        self._lines.set_value(self._line, self._levels[high])


class _LinuxI2c:
    def __init__(self, path: str, closing: ExitStack) -> None:
        self._bus = closing.enter_context(library("smbus2").SMBus())
        self._bus.open(path)

    def write(self, address: int, register: int, value: int) -> None:
        self._bus.write_byte_data(address, register, value)

    def read(self, address: int, register: int) -> int:
        return int(self._bus.read_byte_data(address, register))


class _Socket:
    """Stands in for an SPI or I2C bus, by talking to a simulator over a Unix socket."""

    def __init__(self, path: str, closing: ExitStack) -> None:
        self._socket = closing.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET))
        self._socket.settimeout(TIMEOUT_S)
        self._socket.connect(path)

    def transfer(self, data: bytes) -> bytes:
        return self._ask(b"S" + data)

    def set_reset(self, high: bool) -> None:
        self._ask(b"R" + bytes([high]))

    def write(self, address: int, register: int, value: int) -> None:
        self._ask(b"W" + bytes([address, register, value]))

    def read(self, address: int, register: int) -> int:
        return self._ask(b"X" + bytes([address, register, 1]))[0]

    def _ask(self, request: bytes) -> bytes:
        self._socket.send(request)
        reply = self._socket.recv(256)
        if reply[:1] != b"\0":
            raise OSError(errno.EREMOTEIO, "no acknowledgement")
        return reply[1:]
