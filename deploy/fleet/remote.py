"""Runs commands on a fleet's hosts over SSH, through pyinfra.

pyinfra uses gevent, so this module must not share a process with an actor.
"""

from __future__ import annotations

import base64
import logging
import shlex
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from gevent.pool import Pool
from paramiko import SSHException
from pyinfra.api import Config, Inventory, State
from pyinfra.api.exceptions import PyinfraError
from pyinfra.api.host import Host

from dopplernet.deploy.fleet.passwords import PasswordError, Passwords
from dopplernet.deploy.site.schema import FleetConfig

T = TypeVar("T")
CONNECT_S = 8
AT_ONCE = 16
COMPLAINT_LINES = 6
# With -k, sudo forgets earlier logins. It then either always or never reads the first line of input as a password.
SUDO = "sudo -H -k"
SUDO_WITH_PASSWORD = f"{SUDO} -S -p ''"


class HostError(Exception):
    """The work failed on one host. Work on the other hosts continues."""


class Remote:
    """An SSH connection to one host, on which scripts run as root."""

    def __init__(self, host: Host, passwords: Passwords) -> None:
        self.name = host.name
        self._host = host
        self._passwords = passwords
        self._sudo = ""
        self._password = list[str]()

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
        if self._shell("id -u") != ["0"]:
            self._choose_sudo()

    def _choose_sudo(self) -> None:
        """Find out how to become root on the host.

        pyinfra's support for sudo is not used, because it asks once for each host and puts the password in a command
        line.
        """
        self._shell("command -v sudo || { echo 'it has no sudo; install that, or set fleet.user to root' >&2; false; }")
        if self._succeeds(f"{SUDO} -n true"):
            self._sudo = f"{SUDO} -n "
            self._password = []
            return
        try:
            password = self._passwords.find(self.name, lambda one: self._succeeds(f"{SUDO_WITH_PASSWORD} true", one))
        except PasswordError as error:
            raise HostError(str(error)) from error
        self._sudo = f"{SUDO_WITH_PASSWORD} "
        self._password = [password]

    def run(self, script: str, data: bytes | None = None) -> list[str]:
        """Run a shell script as root, and return the lines of its output.

        `data` goes to the script's standard input, which keeps it out of command lines and temporary files.
        """
        if data is not None:
            script = f"base64 -d | {{ {script}\n}}"
        lines = [] if data is None else [base64.b64encode(data).decode()]
        return self._shell(f"{self._sudo}sh -c {shlex.quote(f'set -e; {script}')}", *self._password, *lines)

    def put(self, path: Path, destination: str) -> None:
        """Copy a file to the host. The upload goes through /var/tmp, because /tmp may be held in memory."""
        upload = self._shell("mktemp -p /var/tmp")[-1]
        try:
            if not self._host.put_file(str(path), upload):
                raise HostError(f"cannot write {upload}; check that its disk has room")
            self.run(f"cp {shlex.join([upload, destination])}")
        finally:
            self._succeeds(f"rm -f {shlex.quote(upload)}")

    def _shell(self, command: str, *lines: str) -> list[str]:
        is_ok, output = self._host.run_shell_command(command, _stdin=list(lines))
        if not is_ok:
            raise HostError(" / ".join(output.stderr_lines[-COMPLAINT_LINES:]) or "a command failed without a word")
        return list(output.stdout_lines)

    def _succeeds(self, command: str, *lines: str) -> bool:
        """Return whether a command succeeds.

        Its error output is discarded, because pyinfra would take sudo's complaint as a cue to ask for a password.
        """
        return bool(self._host.run_shell_command(f"{command} 2>/dev/null", _stdin=list(lines))[0])

    def close(self) -> None:
        self._host.disconnect()


def remotes(fleet: FleetConfig, names: Iterable[str], folder: Path) -> list[Remote]:
    """Return a Remote for each host. An unknown host key is refused, whatever the user's SSH settings say."""
    paths = {"ssh_key": fleet.ssh_key, "ssh_known_hosts_file": fleet.known_hosts}
    data = {"ssh_user": fleet.user, "ssh_port": fleet.ssh_port, "ssh_strict_host_key_checking": "yes"}
    data |= {key: str(folder / Path(path).expanduser()) for key, path in paths.items() if path}
    inventory = Inventory((list(names), {key: value for key, value in data.items() if value is not None}))
    State(inventory, Config(CONNECT_TIMEOUT=CONNECT_S))
    for name in ("pyinfra", "paramiko"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    passwords = Passwords()
    return [Remote(host, passwords) for host in inventory]


def on_each(hosts: Iterable[Remote], work: Callable[[Remote], T]) -> Iterator[tuple[str, T | HostError]]:
    """Do the work on all hosts concurrently, and yield each host's name and its result or error as it finishes."""

    def attempt(remote: Remote) -> tuple[str, T | HostError]:
        try:
            remote.connect()
            return remote.name, work(remote)
        except HostError as error:
            return remote.name, error
        except (OSError, EOFError, SSHException, PyinfraError) as error:
            return remote.name, HostError(f"the connection failed: {error}; run the command again")

    yield from Pool(AT_ONCE).imap_unordered(attempt, hosts)
