"""Reads the devices that a site file gives each node, and checks their settings against their drivers."""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

from dopplernet.broker.time.clock import Clock
from dopplernet.deploy.site.schema import (
    AnchorConfig,
    Equipped,
    RadarConfig,
    RobotConfig,
    Site,
    TagConfig,
    Transmitting,
)
from dopplernet.estimator.radio.regions import REGIONS, duty_limit
from dopplernet.formats.settings.toml import convert
from dopplernet.formats.text import InputError, suggest
from dopplernet.hardware.drivers.catalogue import driver_names, find_driver
from dopplernet.hardware.drivers.driver import Context, Driver, Job, Settings

JOBS: dict[str, tuple[Job, ...]] = {
    "anchor": ("iq", "rssi"),
    "assistant": ("carrier",),
    "radar": ("radar",),
    "tag": ("carrier", "ranger", "motion"),
    "robot": ("carrier", "base"),
}


class Device(NamedTuple):
    """One device of a node: its driver's name and class, and its checked settings."""

    name: str
    driver: type[Driver[Any]]
    settings: Settings


def devices_of(node: Equipped) -> list[Device]:
    return [_device(entry) for entry in (node.device if isinstance(node.device, list) else [node.device])]


def _device(entry: str | dict[str, Any]) -> Device:
    keys = {"driver": entry} if isinstance(entry, str) else dict(entry)
    if not isinstance(name := keys.pop("driver", None), str):
        raise InputError(f"the key 'driver' is missing; add it, with one of {', '.join(driver_names())}")
    try:
        driver = find_driver(name)
    except KeyError:
        raise InputError(f"there is no driver {name!r}; {suggest(name, driver_names())}") from None
    except ValueError as error:
        raise InputError(str(error)) from error
    return Device(name, driver, convert(keys, driver.settings_type))


def jobs_of(node: Equipped) -> set[Job]:
    """Return the jobs that a node's devices do, whether those are real or emulated."""
    if node.device:
        return {device.driver.job for device in devices_of(node)}
    if isinstance(node, AnchorConfig):
        return set() if node.receiver == "none" else {node.receiver}
    if isinstance(node, TagConfig):
        emulated: dict[Job, bool] = {"motion": True, "carrier": node.carrier, "ranger": node.ranging}
        return {job for job, has in emulated.items() if has}
    if isinstance(node, RobotConfig):
        return {"carrier", "base"}
    return {"radar" if isinstance(node, RadarConfig) else "carrier"}


def check_devices(site: Site) -> None:
    if site.site.region not in (None, *REGIONS):
        raise InputError(f"site.region is {site.site.region!r}, which is not known; use one of {', '.join(REGIONS)}")
    for role, node in site.equipped():
        try:
            _check_node(site, role, node)
        except InputError as error:
            raise InputError(f"{role} {node.id!r}: {'device: ' if node.device else ''}{error}") from error


def _check_node(site: Site, role: str, node: Equipped) -> None:
    devices = devices_of(node)
    for device in devices:
        if device.driver.job not in JOBS[role]:
            raise InputError(f"{device.name} does the job {device.driver.job!r}; give it to a node that needs that")
    if len({device.driver.job for device in devices}) < len(devices) or (role == "anchor" and len(devices) > 1):
        raise InputError("two of them do one job; keep one")
    if role == "robot" and (lacking := set(JOBS[role]) - jobs_of(node)):
        raise InputError(f"a robot needs a carrier and a base; add a {lacking.pop()}")
    if "carrier" in jobs_of(node):
        if devices and site.site.region is None:
            raise InputError(f"a real transmitter needs site.region; set it to one of {', '.join(REGIONS)}")
        try:
            duty_of(site, node)
        except ValueError as error:
            raise InputError(str(error)) from error


def duty_of(site: Site, node: Equipped) -> float:
    """Return the largest fraction of the time for which the node's carrier may legally be on."""
    if site.site.region is None or not isinstance(node, Transmitting) or "carrier" not in jobs_of(node):
        return 1.0
    return duty_limit(site.site.region, site.site.carrier_hz, node.power_dbm + node.antenna_gain_dbi)


def deadline_s(site: Site) -> float:
    """Return how long a round waits for readings: the tracking deadline plus the slowest device's latency."""
    latencies_s = (device.settings.latency_s() for _, node in site.equipped() for device in devices_of(node))
    return site.tracking.deadline_s + max(latencies_s, default=0.0)


def make_driver(site: Site, node: Equipped, device: Device, clock: Clock, counts: Counter[str]) -> Driver[Any]:
    carrier_hz = node.carrier_hz if isinstance(node, RadarConfig) else site.site.carrier_hz
    power_dbm = node.power_dbm if isinstance(node, Transmitting) else 0.0
    return device.driver(device.settings, Context(node.id, clock, counts, carrier_hz, power_dbm, duty_of(site, node)))
