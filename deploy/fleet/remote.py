"""A fleet's hosts over SSH, through pyinfra. That uses gevent, so it must not share a process with an actor."""

from __future__ import annotations

import base64
import logging
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from gevent.pool import Pool
from paramiko import SSHException
from pyinfra.api import Config, Inventory, State
from pyinfra.api.exceptions import PyinfraError
from pyinfra.api.host import Host

from dopplernet.deploy.site.schema import FleetConfig

T = TypeVar("T")
CONNECT_S, AT_ONCE, COMPLAINT_LINES = 8, 16, 6


class HostError(Exception):
    """One host cannot be served. The others go on."""


class Remote:
    def __init__(self, host: Host) -> None:
        self.name = host.name
        self._host = host
        self._needs_sudo = False

    def connect(self) -> None:
        if self._host.connected:
            return
        try:
            self._host.connect(show_errors=False, raise_exceptions=True)
        except PyinfraError as error:
            remedy = (
                "log in once with ssh, and check its host key"
                if "host key" in str(error).lower()
                else "check that ssh reaches it"
            )
            raise HostError(f"cannot connect: {error}; {remedy}") from error
        self._needs_sudo = self.run("id -u") != ["0"]

    def run(self, script: str, data: bytes | None = None) -> list[str]:
        """As root. The data goes to the script's input, which keeps it out of command lines and temporary files."""
        if data is not None:
            script = f"base64 -d | {{ {script}\n}}"
        lines = None if data is None else [base64.b64encode(data).decode()]
        is_ok, output = self._host.run_shell_command(f"set -e; {script}", _sudo=self._needs_sudo, _stdin=lines)
        if not is_ok:
            raise HostError(" / ".join(output.stderr_lines[-COMPLAINT_LINES:]) or "a command failed without a word")
        return list(output.stdout_lines)

    def put(self, path: Path, destination: str) -> None:
        if not self._host.put_file(str(path), destination, _sudo=self._needs_sudo):
            raise HostError(f"cannot write {destination}; check that its disk has room")

    def close(self) -> None:
        self._host.disconnect()


def remotes(fleet: FleetConfig, names: Iterable[str], folder: Path) -> list[Remote]:
    """A host whose key is not yet known is refused, whatever the user's SSH settings say."""
    paths = {"ssh_key": fleet.ssh_key, "ssh_known_hosts_file": fleet.known_hosts}
    data = {"ssh_user": fleet.user, "ssh_port": fleet.ssh_port, "ssh_strict_host_key_checking": "yes"}
    data |= {key: str(folder / Path(path).expanduser()) for key, path in paths.items() if path}
    inventory = Inventory((list(names), {key: value for key, value in data.items() if value is not None}))
    State(inventory, Config(CONNECT_TIMEOUT=CONNECT_S))
    for name in ("pyinfra", "paramiko"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    return [Remote(host) for host in inventory]


def on_each(hosts: Iterable[Remote], work: Callable[[Remote], T]) -> Iterator[tuple[str, T | HostError]]:
    """Side by side, each as it finishes."""

    def attempt(remote: Remote) -> tuple[str, T | HostError]:
        try:
            remote.connect()
            return remote.name, work(remote)
        except HostError as error:
            return remote.name, error
        except (OSError, EOFError, SSHException, PyinfraError) as error:
            return remote.name, HostError(f"the connection failed: {error}; run the command again")

    yield from Pool(AT_ONCE).imap_unordered(attempt, hosts)
