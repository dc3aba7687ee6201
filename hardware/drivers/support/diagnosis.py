"""Turns the operating system's errors into messages that say what to put right."""

from __future__ import annotations

import contextlib
import errno
import grp
import importlib
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from dopplernet.hardware.drivers.error import DeviceError

SYSTEM = Path("/sys")


@contextlib.contextmanager
def opening(path: str, if_missing: str) -> Iterator[None]:
    """Explains a failure to open a device file."""
    try:
        yield
    except OSError as error:
        raise DeviceError(_explain(path, error, if_missing)) from error


def _explain(path: str, error: OSError, if_missing: str) -> str:
    if error.errno in (errno.EACCES, errno.EPERM):
        with contextlib.suppress(OSError, KeyError):
            group = grp.getgrgid(Path(path).stat().st_gid).gr_name
            return f"this user may not open {path}; add it to the group {group}, and log in again"
    if error.errno in (errno.EBUSY, errno.EAGAIN):
        return f"another program holds {path}; stop it (this node's own service, perhaps)"
    if error.errno in (errno.ENOENT, errno.ENODEV, errno.ENXIO, errno.ECONNREFUSED):
        return f"there is no {path}; {if_missing}"
    return f"cannot open {path} ({error.strerror or error}); check that this is the right device"


def library(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise DeviceError(f"the library {name} is missing; pip install {name}") from error


def is_mini_uart(path: str) -> bool:
    """Return whether a port is the Pi's mini UART.

    The terminal's parents are searched too, because newer kernels put two devices between it and its UART.
    """
    device = (SYSTEM / "class/tty" / Path(path).resolve().name / "device").resolve()
    return any((one / "driver").resolve().name == "bcm2835-aux-uart" for one in (device, *device.parents))


def is_loaded(kernel_module: str) -> bool:
    return (SYSTEM / "module" / kernel_module).exists()
