"""Downloads the libraries for a host's architecture and Python to this machine, so the host needs no internet."""

from __future__ import annotations

import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from dopplernet.deploy.fleet.layout import digest

# spidev has no wheel, and comes with Raspberry Pi OS.
PIN_LIBRARIES = ("gpiod>=2.1", "smbus2>=0.4")
POSTGRES_LIBRARIES = ("psycopg[binary]>=3.2",)
OLDEST_GLIBC = 17


class WheelhouseError(Exception):
    pass


class Platform(NamedTuple):
    """The facts about a host that decide which wheels it can install."""

    machine: str
    python: str
    glibc_minor: int


def requirements(extra: Sequence[str], *, uses_pins: bool, uses_postgres: bool = False) -> list[str]:
    wanted = ["pip", *(line for line in metadata.requires("dopplernet") or () if "extra ==" not in line)]
    if uses_pins:
        wanted += PIN_LIBRARIES
    if uses_postgres:
        wanted += POSTGRES_LIBRARIES
    return [*wanted, *extra]


def wheelhouse_name(platform: Platform, wanted: Sequence[str]) -> str:
    contents = (Path(one).read_bytes() if one.endswith(".whl") else one.encode() for one in wanted)
    return digest(repr(tuple(platform)).encode(), *contents)


def wheelhouse(platform: Platform, wanted: Sequence[str]) -> Path:
    """Return a tar file of the wanted wheels. It is cached, so that hosts added later get the same versions."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "dopplernet")
    path = cache / f"wheels-{wheelhouse_name(platform, wanted)}.tar"
    if path.exists():
        return path
    cache.mkdir(parents=True, exist_ok=True)
    # List every compatible platform tag. Given only some, pip would silently fall back to older versions.
    tags = [*(f"manylinux_2_{minor}" for minor in range(platform.glibc_minor, OLDEST_GLIBC - 1, -1)), "manylinux2014"]
    with tempfile.TemporaryDirectory(dir=cache) as folder:
        words = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary=:all:", "--dest", folder]
        words += ["--python-version", platform.python, *(f"--platform={tag}_{platform.machine}" for tag in tags)]
        done = subprocess.run([*words, "--", *wanted], capture_output=True, text=True)
        if done.returncode:
            complaint = (done.stderr.strip().splitlines() or ["pip failed"])[-1]
            raise WheelhouseError(f"cannot fetch its libraries ({complaint}); this machine needs the internet once")
        partial = Path(folder, "wheels.tar")
        with tarfile.open(partial, "w") as tar:
            for wheel in sorted(Path(folder).glob("*.whl")):
                tar.add(wheel, wheel.name)
        return partial.replace(path)
