"""The command `doctor`, which probes a node's devices and says what to put right."""

from __future__ import annotations

import asyncio
import signal
from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Any

from typer import Argument, Option

from dopplernet.broker.time.clock import Clock
from dopplernet.cli.support import radio_checks
from dopplernet.cli.support.arguments import SiteName, positive
from dopplernet.deploy.site.device_settings import devices_of, jobs_of, make_driver
from dopplernet.deploy.site.loading import find_node, load_site
from dopplernet.deploy.site.schema import Equipped, Site
from dopplernet.formats.text import InputError
from dopplernet.hardware.drivers.driver import DeviceError, Driver, probe
from dopplernet.hardware.drivers.rtlsdr import Dongle
from dopplernet.hardware.drivers.support.stream import StreamDriver

PATIENCE_S = 15.0
WATCH_S = 1.5
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def doctor(
    name: SiteName,
    node_id: Annotated[str, Argument(metavar="NODE", help="Its id.")],
    keys: Annotated[bool, Option("--key", help="Key its carrier, for a receiver's --hear.")] = False,
    hear: Annotated[
        list[str] | None,
        Option(metavar="NODE", help="Measure this keyed node's crystal. With two, show the Doppler shift."),
    ] = None,
    duration: Annotated[
        float, Option(metavar="S", max=600, callback=positive, help="Seconds to key, and for each measurement.")
    ] = 10.0,
) -> int:
    """Example: dopplernet doctor yard.toml a1"""
    site = load_site(name, complete=False)
    _, node = find_node(site, name, node_id)
    if keys and not (isinstance(node, Equipped) and node.device and "carrier" in jobs_of(node)):
        raise InputError(f"--key: {node_id} has no real transmitter in {name}; name a tag or an assistant with one")
    heard = _transmitters(site, name, hear or [])
    if heard and not (isinstance(node, Equipped) and any(issubclass(one.driver, Dongle) for one in devices_of(node))):
        raise InputError(f"--hear: {node_id} has no rtl-sdr or rtl-tcp in {name}; name an anchor with one")
    if not (isinstance(node, Equipped) and node.device):
        print(f"{node_id} has no device in {name}, so there is nothing to probe")
        return 0
    try:
        return asyncio.run(_examine(site, node, keys, heard, duration))
    except asyncio.CancelledError:
        return 130


def _transmitters(site: Site, name: str, ids: Sequence[str]) -> list[Equipped]:
    if len(ids) > 2 or len(set(ids)) < len(ids):
        raise InputError("--hear takes one node, or two different ones")
    found = []
    for _, node in (find_node(site, name, one) for one in ids):
        if not (isinstance(node, Equipped) and "carrier" in jobs_of(node)):
            raise InputError(f"--hear: {node.id} has no carrier; name a tag or an assistant")
        found.append(node)
    return found


async def _examine(site: Site, node: Equipped, keys: bool, heard: Sequence[Equipped], span_s: float) -> int:
    task = asyncio.current_task()
    status = 0
    assert task is not None
    for number in STOP_SIGNALS:  # cancelling lets the driver turn its carrier off
        asyncio.get_running_loop().add_signal_handler(number, task.cancel)
    for device in devices_of(node):
        driver = make_driver(site, node, device, Clock(), Counter())
        faults = await probe(driver, PATIENCE_S, WATCH_S)
        found = f": found {driver.found}" if driver.found else ""
        print(f"{device.name}: {'FAULT' if faults else 'ok'}{found}", flush=True)
        if not faults:
            try:
                await _measure(site, node, driver, keys, heard, span_s)
            except DeviceError as error:
                faults = [str(error)]
        for fault in faults:
            what, _, remedy = fault.partition("; ")
            print(f"  problem: {what}\n  remedy:  {remedy}")
            status = 1
    return status


async def _measure(
    site: Site, node: Equipped, driver: Driver[Any], keys: bool, heard: Sequence[Equipped], span_s: float
) -> None:
    if keys and driver.job == "carrier":
        await radio_checks.key(site, node, driver, span_s)
    elif isinstance(driver, Dongle) and len(heard) == 2:
        await radio_checks.show_doppler(site, driver, span_s)
    elif isinstance(driver, Dongle) and heard:
        await radio_checks.measure_transmitter(site, heard[0], driver, span_s)
    elif isinstance(driver, StreamDriver):
        await radio_checks.measure_crystal(driver, span_s)
        if isinstance(driver, Dongle):
            await radio_checks.find_quiet_channel(driver, span_s)
