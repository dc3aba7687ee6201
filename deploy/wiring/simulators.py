"""Rehearses a site with real drivers: each device is replaced by its simulator, which the world feeds."""

from __future__ import annotations

import asyncio
import math
import socket
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from dopplernet.broker.messages import Keyed
from dopplernet.broker.time.clock import Clock
from dopplernet.deploy.site.device_settings import Device, devices_of
from dopplernet.deploy.site.schema import Equipped, Site
from dopplernet.formats.text import InputError
from dopplernet.hardware.drivers.catalogue import BUILT_IN
from dopplernet.hardware.drivers.support.wheels import WheelDriver
from dopplernet.hardware.emulated.radio_samples import IQ_GAIN_DB, Iq
from dopplernet.hardware.emulated.scene import Scene
from dopplernet.hardware.simulators.adxl345 import Adxl345Simulator
from dopplernet.hardware.simulators.create2 import Create2Simulator
from dopplernet.hardware.simulators.dwm1001 import Dwm1001Simulator
from dopplernet.hardware.simulators.kld7 import Kld7Simulator
from dopplernet.hardware.simulators.ops243 import Ops243Simulator
from dopplernet.hardware.simulators.pioneer import PioneerSimulator
from dopplernet.hardware.simulators.rfm69 import Rfm69Simulator
from dopplernet.hardware.simulators.rtlsdr import RtlSdrProgram, RtlTcpSimulator, TunerState
from dopplernet.hardware.simulators.soundcard import ArecordProgram
from dopplernet.hardware.simulators.support.simulator import Echo, Simulator

RSSI_FULL_SCALE_DB = 150.0


def with_simulators(site: Site, folder: Path) -> Site:
    """Return the site with each device's address changed to where its simulator will listen."""

    def redirected(number: int, node: Equipped) -> Equipped:
        entries = [_redirect(node, one, folder / f"{number}-{one.name}") for one in devices_of(node)]
        return msgspec.structs.replace(node, device=entries)

    groups: dict[str, tuple[Equipped, ...]] = {}
    for number, (role, node) in enumerate(site.equipped()):
        groups[role] = (*groups.get(role, ()), redirected(number, node))
    return msgspec.structs.replace(site, **groups)


def _redirect(node: Equipped, device: Device, path: Path) -> dict[str, Any]:
    if device.name not in BUILT_IN:
        raise InputError(f"--simulate: there is no simulator of {node.id}'s {device.name}; leave that device out")
    keys = {"driver": device.name, **msgspec.to_builtins(device.settings)}
    if device.name == "rtl-tcp":
        with socket.create_server(("127.0.0.1", 0)) as free:
            return keys | dict(zip(("host", "port"), free.getsockname(), strict=True))
    if device.name == "rtl-sdr":
        keys["serial"] = "0"
    return keys | {"program" if "program" in keys else "port": str(path)}


def simulators(site: Site, scene: Scene, clock: Clock, seed: int) -> list[Simulator]:
    """Create a simulator for each device of a site that `with_simulators` returned."""
    return [
        _simulator(_Feed(scene, clock, node.id, is_crowd=site.follows_people()), device, site, f"{seed}/{node.id}")
        for _, node in site.equipped()
        for device in devices_of(node)
    ]


def _simulator(feed: _Feed, device: Device, site: Site, seed: str) -> Simulator:
    keys = msgspec.structs.asdict(device.settings)
    # A device's crystal error is the ppm in its settings, plus a random error that the world draws for it.
    ppm = keys.get("ppm", 0.0)
    dongle_ppm = ppm + feed.receiver_ppm()
    if device.name == "rtl-tcp":
        return RtlTcpSimulator(keys["port"], feed.iq, crystal_ppm=dongle_ppm, seed=seed)
    path = Path(keys.get("program") or keys["port"])
    makers: Mapping[str, Callable[[], Simulator]] = {
        "adxl345": lambda: Adxl345Simulator(path, feed.is_moving, seed=seed),
        "create2": lambda: Create2Simulator(path, feed.wheels(device), seed=seed),
        "pioneer": lambda: PioneerSimulator(path, feed.wheels(device), seed=seed),
        "dwm1001": lambda: Dwm1001Simulator(path, lambda: feed.ranges_m(keys["addresses"]), seed=seed),
        "k-ld7": lambda: Kld7Simulator(path, feed.echoes, seed=seed),
        "ops243": lambda: Ops243Simulator(path, feed.echoes, seed=seed),
        "rfm69": lambda: Rfm69Simulator(path, feed.key, crystal_ppm=ppm, seed=seed),
        "rtl-sdr": lambda: RtlSdrProgram(path, feed.iq, crystal_ppm=dongle_ppm, seed=seed),
        "sound-radar": lambda: ArecordProgram(
            path, lambda *span: feed.radar_iq(keys["positive"], *span), crystal_ppm=ppm, seed=seed
        ),
        "sound-rssi": lambda: ArecordProgram(
            path, lambda *span: feed.rssi(site.site.carrier_hz, *span), 1, crystal_ppm=ppm, seed=seed
        ),
    }
    return makers[device.name]()


class _Feed:
    """Connects one node's simulators to the scene, and converts their event loop's time to the scene's true time."""

    def __init__(self, scene: Scene, clock: Clock, node: str, *, is_crowd: bool) -> None:
        self._scene = scene
        self._is_crowd = is_crowd  # if not, a radar sees only the nearest target, as it does in the world
        self._clock = clock
        self._node = node
        self._keyed: Keyed | None = None

    def _true_s(self, loop_time_s: float | None = None) -> float:
        return (loop_time_s or asyncio.get_running_loop().time()) - self._clock.origin_s

    def receiver_ppm(self) -> float:
        return self._scene.air.error_ppm(self._node)

    def key(self, frequency_hz: float | None, power_dbm: float) -> None:
        if self._keyed is not None:
            self._scene.air.key(msgspec.structs.replace(self._keyed, end_s=self._true_s()))
            self._keyed = None
        if frequency_hz is not None:
            self._keyed = Keyed(self._node, frequency_hz, self._true_s(), math.inf, power_dbm)
            self._scene.air.key(self._keyed)

    def wheels(self, device: Device) -> _Feed:
        assert issubclass(device.driver, WheelDriver)
        self._scene.rovers[self._node].hand_over(device.driver.half_track_m)
        return self

    def drive(self, left_mps: float, right_mps: float) -> None:
        self._scene.rovers[self._node].drive(self._true_s(), left_mps, right_mps)

    def bumped(self) -> bool:
        return self._scene.rovers[self._node].is_bumped()

    def is_moving(self) -> bool:
        return self._scene.targets[self._node].is_moving(self._true_s())

    def ranges_m(self, addresses: Mapping[str, str]) -> dict[str, float]:
        ranges_m = self._scene.ranges_m(self._node, self._true_s())
        return {addresses.get(anchor, anchor).upper(): range_m for anchor, range_m in ranges_m.items()}

    def echoes(self, start_s: float, end_s: float) -> list[Echo]:
        window = self._node, self._true_s(start_s), self._true_s(end_s)
        found = self._scene.echoes(*window) if self._is_crowd else [self._scene.echo(*window)]
        return [Echo(*echo) for echo in found if echo]

    def iq(self, tuning: TunerState, start_s: float, count: int) -> Iq:
        gain_db = IQ_GAIN_DB if tuning.gain_db is None else tuning.gain_db
        return self._scene.radio_sampler.iq(
            self._node,
            tuning.centre_hz,
            tuning.rate_hz,
            gain_db,
            self._true_s(start_s),
            count,
        )

    def rssi(self, centre_hz: float, rate_hz: float, start_s: float, count: int) -> NDArray[np.float32]:
        strength_db = self._scene.radio_sampler.rssi_db(self._node, centre_hz, rate_hz, self._true_s(start_s), count)
        return (strength_db / np.float32(RSSI_FULL_SCALE_DB))[:, None]

    def radar_iq(self, positive: str, rate_hz: float, start_s: float, count: int) -> NDArray[np.float32]:
        bodies = list(self._scene.targets.values())
        start_s = self._true_s(start_s)
        if self._is_crowd:
            bodies = self._scene.radars[self._node].unhidden(bodies, start_s)
        frames = self._scene.radar_samplers[self._node].iq(bodies, rate_hz, start_s, count).view(np.float32)
        return frames.reshape(-1, 2)[:, :: 1 if positive == "approaching" else -1]
