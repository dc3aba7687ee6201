"""Works out the fewest steps that bring one host into line with the site file."""

from __future__ import annotations

import shlex
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from dopplernet.deploy.fleet import release
from dopplernet.deploy.fleet.keyring import Keyring
from dopplernet.deploy.fleet.layout import BROKER, UNIT_PREFIX, key_name, unit_name
from dopplernet.deploy.fleet.remote import HostError, Remote
from dopplernet.deploy.fleet.units import ROOT, SECRETS, secrets_of
from dopplernet.deploy.fleet.wheelhouse import Platform, WheelhouseError, requirements, wheelhouse, wheelhouse_name
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.members import has_need
from dopplernet.deploy.wiring.role import Need
from dopplernet.deploy.wiring.run import Member
from dopplernet.nodes.store.database import is_url

MIN_PYTHON = (3, 11)
PROBE = f"""
export PATH="$PATH:/usr/sbin"
echo "machine $(uname -m)"
echo "bits $(getconf LONG_BIT)"
echo "glibc $(getconf GNU_LIBC_VERSION | cut -d. -f2)"
echo "python $(python3 -c 'import sys; print(*sys.version_info[:2], sep=".")')"
echo "systemd $(ls -d /run/systemd/system)"
echo "current $(basename "$(readlink {ROOT}/current)")"
echo "previous $(basename "$(readlink {ROOT}/previous)")"
echo libraries $(cd {ROOT}/libraries && ls */whole)
echo releases $(cd {ROOT}/releases && ls */whole)
echo keys $(cd {SECRETS} && ls)
echo "secrets $(cat {SECRETS}/.name)"
echo active $(systemctl list-units --plain --no-legend --state=active '{UNIT_PREFIX}*' | cut -d' ' -f1)
echo programs $(for program in mosquitto {" ".join(release.PROGRAMS)}; do command -v $program | xargs -r basename; done)
"""

Facts = dict[str, list[str]]
_fetching = threading.Lock()


class InstallStep(NamedTuple):
    """One change to a host: its description for the user, and the function that makes it."""

    words: str
    do: Callable[[], object]


def probe(remote: Remote) -> Facts:
    return {words[0]: words[1:] for line in remote.run(PROBE) if (words := line.split())}


def platform_of(facts: Facts) -> Platform:
    (machine,) = facts["machine"]
    python = next(iter(facts["python"]), "0")
    if facts["bits"] != ["64"] or machine not in ("aarch64", "x86_64"):
        raise HostError(
            f"its system is 32-bit or unknown ({machine}), for which there are no wheels; install a 64-bit one"
        )
    if tuple(map(int, python.split("."))) < MIN_PYTHON or not (facts["systemd"] and facts["glibc"]):
        raise HostError("it lacks systemd, glibc or Python 3.11; install Raspberry Pi OS Bookworm or later")
    return Platform(machine, python, int(facts["glibc"][0]))


@dataclass
class Installer:
    """Plans the steps that install a site on a host, given the facts that `probe` found there."""

    site: Site
    text: str  # the text of the site file
    keyring: Keyring
    packages: Sequence[str]

    def steps(self, remote: Remote, facts: Facts, members: Sequence[Member]) -> list[InstallStep]:
        platform = platform_of(facts)
        steps = []
        programs = release.programs_for(self.site, members)
        lacking = [package for program, package in programs.items() if program not in facts["programs"]]
        if lacking:
            steps.append(
                InstallStep(f"install {', '.join(lacking)} with apt", partial(_install_packages, remote, lacking))
            )
        uses_pins = any(device.name in ("rfm69", "adxl345") for device in release.devices_on(self.site, members))
        database = (self.site.store and self.site.store.database) or ""
        uses_postgres = is_url(database) and any(has_need(member, Need.DATABASE) for member in members)
        wanted = requirements(self.packages, uses_pins=uses_pins, uses_postgres=uses_postgres)
        libraries = wheelhouse_name(platform, wanted)
        if f"{libraries}/whole" not in facts["libraries"]:
            words = f"install the libraries for {platform.machine} and Python {platform.python}"
            steps.append(InstallStep(words, partial(_install_libraries, remote, platform, wanted)))
        files = release.release_files(self.site, self.text, members, libraries)
        name = release.name_of(files)
        if f"{name}/whole" not in facts["releases"]:
            steps.append(InstallStep(f"copy release {name}", partial(_copy_release, remote, files, libraries)))
        steps += self._key_steps(remote, facts, members)
        units = {unit_name(member.id) for member in members if not self.keyring.is_revoked(member.id)}
        if steps or facts["current"] != [name] or units != set(facts["active"]):
            steps.append(InstallStep(f"start {len(units)} units of release {name}", partial(_activate, remote, name)))
        return steps

    def _key_steps(self, remote: Remote, facts: Facts, members: Sequence[Member]) -> list[InstallStep]:
        """Return the step that writes the host's keys, if they have changed.

        A key that is already on the host stays unless it is revoked, because the previous release may need it.
        """
        ids = [
            node
            for node in self.keyring.ids()
            if key_name(node) in facts["keys"] or any(node == one.id for one in members)
        ]
        files = {key_name(node): self.keyring.key_file(node) for node in ids if not self.keyring.is_revoked(node)}
        if BROKER in members:
            wanted = {*secrets_of(self.site, BROKER), *facts["keys"]}
            files |= {name: data for name, data in self.keyring.broker_files().items() if name in wanted}
        name = release.name_of(files)
        if facts["secrets"] == [name] and set(facts["keys"]) == files.keys():
            return []
        script = f"umask 077; rm -rf {SECRETS}.new; mkdir {SECRETS}.new; tar -xzm -C {SECRETS}.new"
        script += f"; rm -rf {SECRETS}; mv {SECRETS}.new {SECRETS}"
        return [
            InstallStep(
                "write the keys", partial(remote.run, script, release.archive(files | {".name": name.encode()}, 0o600))
            )
        ]


def rollback_steps(remote: Remote, facts: Facts) -> list[InstallStep]:
    """Return the step that activates the previous release. Keys are untouched, so a revoked key stays revoked."""
    if not facts["previous"]:
        raise HostError("it has no earlier release; correct the site file, and deploy again")
    return [InstallStep(f"go back to release {facts['previous'][0]}", partial(_activate, remote, facts["previous"][0]))]


def _install_packages(remote: Remote, packages: Sequence[str]) -> None:
    try:
        remote.run(
            f"apt-get update -qq || true; DEBIAN_FRONTEND=noninteractive apt-get install -y -qq {shlex.join(packages)}"
        )
    except HostError as error:
        raise HostError(f"{error}; give it the internet once, or install {', '.join(packages)} by hand") from error


def _install_libraries(remote: Remote, platform: Platform, wanted: Sequence[str]) -> None:
    try:
        with _fetching:
            wheels = wheelhouse(platform, wanted)
    except WheelhouseError as error:
        raise HostError(str(error)) from error
    folder = f"{ROOT}/libraries/{wheelhouse_name(platform, wanted)}"
    remote.run(f"umask 022; rm -rf {folder}; mkdir -p {folder}/wheels")
    remote.put(wheels, f"{folder}/wheels/all.tar")
    # pip runs from its wheel, so the host need not have pip. Python later compiles only what the nodes import.
    remote.run(
        f"umask 022; cd {folder}; tar -xmf wheels/all.tar -C wheels;"
        "python3 -m venv --without-pip --system-site-packages .; pip=$(echo wheels/pip-*.whl)/pip;"
        "bin/python $pip --isolated install -q --no-index --no-deps --no-compile -I wheels/*.whl;"
        "rm -r wheels; touch whole"
    )


def _copy_release(remote: Remote, files: release.Files, libraries: str) -> None:
    folder = f"{ROOT}/releases/{release.name_of(files)}"
    nodes = ("gateway.actor", "inlet.actor", "store.actor", "surveyor")
    imports = ", ".join(f"dopplernet.{name}" for name in ("cli.app", "cli.node", *(f"nodes.{one}" for one in nodes)))
    script = (
        f"umask 022; rm -rf {folder}; mkdir -p {folder}; cd {folder}; tar -xzm;"
        f"PYTHONPATH=code {ROOT}/libraries/{libraries}/bin/python -c 'import {imports}';"
        "./dopplernet check site.toml --quick; touch whole"
    )
    remote.run(script, release.archive(files, 0o644))


def _activate(remote: Remote, name: str) -> str:
    needs_reboot = "REBOOT" in remote.run(f"{ROOT}/releases/{shlex.quote(name)}/activate.sh")
    return "reboot it, to turn on SPI, I2C or the UART" if needs_reboot else ""
