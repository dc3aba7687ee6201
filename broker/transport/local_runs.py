"""Where this user's local runs have their brokers, so that other commands can find them by the site's name."""

from __future__ import annotations

import contextlib
import fcntl
import json
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from dopplernet.broker.transport.address import Endpoints, MqttAddress
from dopplernet.broker.transport.bus import BusError

Address = Endpoints | MqttAddress


def _folder() -> Path:
    folder = Path(os.environ.get("XDG_RUNTIME_DIR") or tempfile.gettempdir(), f"dopplernet-{os.getuid()}")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if folder.lstat().st_uid != os.getuid():
        raise BusError(f"{folder} belongs to another user; remove it, or set XDG_RUNTIME_DIR")
    return folder


@contextlib.contextmanager
def announced(site: str, address: Address) -> Iterator[None]:
    """Make a run's broker known to `find_run` while the context is open.

    The entry is a locked file, so an entry that a killed run left behind is unlocked, and known to be stale.
    """
    with tempfile.NamedTemporaryFile("w", dir=_folder(), suffix=".json") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        json.dump({"site": site, "kind": type(address).__name__, "address": list(address)}, file)
        file.flush()
        yield


def find_run(site: str) -> Address | None:
    """Return the broker's address if the site is running on this machine. Stale entries are deleted on the way."""
    found: list[Address] = []
    for path in _folder().glob("*.json"):
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError), path.open() as file:
            entry = json.load(file)
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                path.unlink()
            except BlockingIOError:
                if entry["site"] == site:
                    found.append((Endpoints if entry["kind"] == "Endpoints" else MqttAddress)(*entry["address"]))
    if len(found) > 1:
        raise BusError(f"{len(found)} runs of the site {site!r} are going; stop all but one, or give each its own name")
    return next(iter(found), None)
