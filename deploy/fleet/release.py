"""Builds a release: the files that one host runs, which are this code, the site file and the systemd units.

A release is named by the hash of its files, so the same files always make the same release.
"""

from __future__ import annotations

import io
import tarfile
from collections.abc import Mapping, Sequence
from importlib import metadata, resources
from pathlib import Path

import tomlkit

from dopplernet.deploy.fleet.layout import BROKER, digest, unit_name
from dopplernet.deploy.fleet.units import ROOT, mosquitto_port, mosquitto_settings, stops_of, unit_text
from dopplernet.deploy.site.device_settings import Device, devices_of
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.equipment import UNSAFE_JOBS
from dopplernet.deploy.wiring.run import Member
from dopplernet.hardware.drivers.support import stop

Files = Mapping[str, bytes]
FOLDERS = ("analysis", "broker", "cli", "deploy", "estimator", "experiments", "formats", "hardware", "jit", "nodes")
HEADER_UARTS = ("/dev/serial0", "/dev/ttyAMA", "/dev/ttyS0")
# Maps each program that a driver runs to the Debian package that provides it.
PROGRAMS = {"rtl_sdr": "rtl-sdr", "arecord": "alsa-utils"}


def devices_on(site: Site, members: Sequence[Member]) -> list[Device]:
    ids = {member.id for member in members}
    return [device for _, node in site.equipped() if node.id in ids for device in devices_of(node)]


def programs_for(site: Site, members: Sequence[Member]) -> dict[str, str]:
    used = {getattr(device.settings, "program", "") for device in devices_on(site, members)}
    programs = {program: package for program, package in PROGRAMS.items() if program in used}
    return programs | ({"mosquitto": "mosquitto"} if BROKER in members and mosquitto_port(site) else {})


def _needs(device: Device) -> list[str]:
    """Return the features of the host that activate.sh must set up for this device."""
    is_on_header = str(getattr(device.settings, "port", "")).startswith(HEADER_UARTS)
    wanted = {
        "spi": device.name == "rfm69",
        "i2c": device.name == "adxl345",
        "dongle": device.name == "rtl-sdr",
        "uart": is_on_header,
        "parity": is_on_header and device.name == "k-ld7",
        "watchdog": device.driver.job in UNSAFE_JOBS,
    }
    return [need for need, is_wanted in wanted.items() if is_wanted]


def _code() -> dict[str, bytes]:
    version = metadata.version("dopplernet")
    files = {f"code/dopplernet-{version}.dist-info/METADATA": f"Name: dopplernet\nVersion: {version}\n".encode()}
    for folder in FOLDERS:
        top = Path(str(resources.files(f"dopplernet.{folder}")))
        for path in top.rglob("*"):
            if path.is_file() and "__pycache__" not in path.parts:
                files[f"code/dopplernet/{folder}/{path.relative_to(top)}"] = path.read_bytes()
    return files


def _launcher(libraries: str, command: str) -> bytes:
    return f"""\
#!/bin/sh
release="$(dirname "$(readlink -f "$0")")"
export PYTHONPATH="$release/code"
exec {ROOT}/libraries/{libraries}/bin/python -P -m {command} "$@"
""".encode()


def release_files(site: Site, text: str, members: Sequence[Member], libraries: str) -> Files:
    files = _code() | {f"units/{unit_name(member.id)}": unit_text(site, member).encode() for member in members}
    if (plan := site.site.floor_plan) is not None:
        document = tomlkit.parse(text)
        name = f"floor-plan{Path(plan.image).suffix}"
        document["site"]["floor_plan"]["image"] = name
        text = document.as_string()
        files[name] = Path(plan.image).read_bytes()
    if BROKER in members and (port := mosquitto_port(site)):
        files["mosquitto.conf"] = mosquitto_settings(port, f"/run/credentials/{unit_name(BROKER.id)}").encode()
    needs = dict.fromkeys(need for device in devices_on(site, members) for need in _needs(device))
    activate = resources.files(__package__).joinpath("activate.sh").read_bytes()
    return files | {
        "site.toml": text.encode(),
        "needs": " ".join(needs).encode(),
        "dopplernet": _launcher(libraries, "dopplernet.cli"),
        "stop": _launcher(libraries, f'{stop.__name__} "$release/stops.json"'),
        "stops.json": stop.encode(stops_of(site, members)),
        "activate.sh": activate,
    }


def name_of(files: Files) -> str:
    return digest(*(part for name in sorted(files) for part in (name.encode(), files[name])))


def archive(files: Files, mode: int) -> bytes:
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as tar:
        for name, data in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            entry.mode = mode | 0o111 if data.startswith(b"#!") else mode
            tar.addfile(entry, io.BytesIO(data))
    return packed.getvalue()
