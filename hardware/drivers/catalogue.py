"""Looks up drivers by name. Each is imported only when a site asks for it."""

from __future__ import annotations

from importlib.metadata import EntryPoint, entry_points
from typing import Any

from dopplernet.hardware.drivers.driver import Driver

GROUP = "dopplernet.drivers"
BUILT_IN = {
    "adxl345": "adxl345:Adxl345",
    "create2": "create2:Create2",
    "dwm1001": "dwm1001:Dwm1001",
    "k-ld7": "kld7:Kld7",
    "ops243": "ops243:Ops243",
    "pioneer": "pioneer:Pioneer",
    "rfm69": "rfm69:Rfm69",
    "rtl-sdr": "rtlsdr:RtlSdr",
    "rtl-tcp": "rtlsdr:RtlTcp",
    "sound-radar": "soundcard:SoundRadar",
    "sound-rssi": "soundcard:SoundRssi",
}


def driver_names() -> list[str]:
    return sorted(BUILT_IN.keys() | entry_points(group=GROUP).names)


def find_driver(name: str) -> type[Driver[Any]]:
    """Return the named driver's class. Raises KeyError if there is none, and ValueError if it is broken."""
    if name in BUILT_IN:
        entry = EntryPoint(name, f"{__package__}.{BUILT_IN[name]}", GROUP)
    else:
        entry = entry_points(group=GROUP)[name]
    try:
        driver = entry.load()
    except Exception as error:
        raise ValueError(f"cannot load {entry.value} ({error!r}); repair or reinstall its package") from error
    if not (isinstance(driver, type) and issubclass(driver, Driver) and hasattr(driver, "job")):
        raise ValueError(f"{entry.value} is no driver; derive it from Driver, and give it a job")
    return driver
