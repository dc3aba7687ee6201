"""Drivers for real devices, none of which has been tried on hardware. These names are public, for your drivers."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dopplernet.estimator.signal.tones import Tone
    from dopplernet.hardware.drivers.driver import Context, DeviceError, Driver, Settings

__all__ = ["Context", "DeviceError", "Driver", "Settings", "Tone"]


def __getattr__(name: str) -> object:
    """Import a public name on first use, because the stop hook is in this package and must start without NumPy."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("dopplernet.estimator.signal.tones" if name == "Tone" else f"{__name__}.driver"), name)
