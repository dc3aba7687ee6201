"""Drivers of real devices. None has been tried on a device. These names are public, for drivers of your own."""

from dopplernet.estimator.signal.tones import Tone
from dopplernet.hardware.drivers.driver import Context, DeviceError, Driver, Settings

__all__ = ["Context", "DeviceError", "Driver", "Settings", "Tone"]
