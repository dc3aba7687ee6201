"""Gives a node its devices: drivers where the site file names any, and otherwise emulated ones."""

from __future__ import annotations

import asyncio
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from dopplernet.broker.actor import Runtime
from dopplernet.broker.time.clock import Clock
from dopplernet.deploy.site.device_settings import devices_of, jobs_of, make_driver
from dopplernet.deploy.site.schema import Equipped, Site, Transmitting
from dopplernet.deploy.wiring.run import Mode, Run
from dopplernet.hardware.drivers.driver import Job, probe
from dopplernet.hardware.drivers.support import stop
from dopplernet.hardware.emulated import devices as emulated

# Devices with these jobs keep running when the process that drives them dies.
UNSAFE_JOBS = ("carrier", "base")
SAFING_S = 3.0


def equip(runtime: Runtime, run: Run, node: Equipped) -> Mapping[Job, Any]:
    """Returns the node's devices by their jobs. Each has the protocol that goes with its job."""
    if node.device and run.mode is not Mode.VIRTUAL:
        drivers = [make_driver(run.site, node, device, runtime.clock, runtime.counts) for device in devices_of(node)]
        for driver in drivers:
            runtime.attach(driver.run, driver.warnings)
        return {driver.job: driver for driver in drivers}
    power_dbm = node.power_dbm if isinstance(node, Transmitting) else 0.0
    true_s = runtime.clock.elapsed_s if run.mode.shares_clock else runtime.site_time.from_local
    makers: Mapping[Job, Callable[[], object]] = {
        "carrier": lambda: emulated.EmulatedTransmitter(runtime, true_s, power_dbm),
        "iq": lambda: emulated.EmulatedIqReceiver(runtime, true_s),
        "rssi": lambda: emulated.EmulatedRssiReceiver(runtime, true_s),
        "radar": lambda: emulated.EmulatedSpeedSensor(runtime, true_s),
        "ranger": lambda: emulated.EmulatedRanger(runtime, true_s),
        "base": lambda: emulated.EmulatedBase(runtime),
        "motion": lambda: emulated.EmulatedMotionSensor(runtime),
    }
    return {job: makers[job]() for job in sorted(jobs_of(node))}


def stop_steps(node: Equipped) -> list[stop.Step] | None:
    """Return the steps that stop a node's wheels and then its carrier, without starting their drivers.

    Returns None if a driver has no such step, as a user's driver may not. It must then be started to stop its device.
    """
    devices = sorted(devices_of(node), key=lambda device: device.driver.job != "base")
    unsafe = [device.settings for device in devices if device.driver.job in UNSAFE_JOBS]
    steps = [settings.stop_step() for settings in unsafe if isinstance(settings, stop.HasStep)]
    return steps if len(steps) == len(unsafe) else None


async def make_safe(site: Site, node: Equipped) -> list[str]:
    """Silence the carrier and halt the wheels of a node whose process has gone. Returns what went wrong."""
    if (steps := stop_steps(node)) is not None:
        return await asyncio.to_thread(stop.take, steps)
    devices = [device for device in devices_of(node) if device.driver.job in UNSAFE_JOBS]
    probes = [probe(make_driver(site, node, device, Clock(), Counter()), SAFING_S) for device in devices]
    return [words for found in await asyncio.gather(*probes) for words in found]
