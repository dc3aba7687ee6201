"""Deploy's own steps on Debian's aarch64 Python, under qemu-user. `make test-arm` sets ARM_ROOT to that Debian."""

import json
import os
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from dopplernet.deploy.fleet import installer, release
from dopplernet.deploy.fleet.layout import hosts_of
from dopplernet.deploy.fleet.wheelhouse import Platform, requirements, wheelhouse_name
from tests.support import site_like, site_text

ARM_ROOT = Path(os.environ["ARM_ROOT"])
FACTS = "import os, sys; print(os.uname().machine, '%d.%d' % sys.version_info[:2], os.confstr('CS_GNU_LIBC_VERSION'))"


class Pi:
    """In the place of a host over SSH. Its `python3` is a script that starts qemu, so the kernel needs no setting."""

    def __init__(self, folder):
        self._folder, python = folder, ARM_ROOT / "usr/bin/python3"
        real = next(python.parent.glob("python3.[0-9][0-9]"))
        python.unlink()
        qemu = shlex.join(["qemu-aarch64-static", "-cpu", "cortex-a53", "-L", str(ARM_ROOT)])  # a Zero 2 W's, or a 3's
        python.write_text(f'#!/bin/sh\nexec {qemu} -0 "$0" {shlex.quote(str(real))} "$@"\n')
        python.chmod(0o755)
        (folder / "bin").mkdir()
        (folder / "bin/python3").write_text(f'#!/bin/sh\nexec {shlex.quote(str(python))} "$@"\n')
        (folder / "bin/python3").chmod(0o755)

    def run(self, script, data=None):
        variables = {"PATH": f"{self._folder}/bin:{os.environ['PATH']}", "HOME": str(self._folder), "LANG": "C.UTF-8"}
        done = subprocess.run(["sh", "-ec", script], input=data, capture_output=True, env=variables, cwd=self._folder)
        assert done.returncode == 0, (done.stdout + done.stderr).decode()
        return done.stdout.decode().splitlines()

    def put(self, path, destination):
        shutil.copy(path, destination)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The host, its Python, and the folder of its release."""
    pi = Pi(folder := tmp_path_factory.mktemp("pi"))
    machine, python, _, glibc = pi.run(f"python3 -c {shlex.quote(FACTS)}")[0].split()
    assert machine == "aarch64"
    platform = Platform(machine, python, int(glibc.split(".")[1]))
    wanted = requirements([], uses_pins=True, uses_postgres=True)
    libraries, site = wheelhouse_name(platform, wanted), site_like("walk", fleet={"broker": "mqtt://hub:8883"})
    with pytest.MonkeyPatch.context() as patch:
        for module in (installer, release):
            patch.setattr(module, "ROOT", str(folder))
        files = release.release_files(site, site_text("walk"), hosts_of(site)["hub"], libraries)
        installer._install_libraries(pi, platform, wanted)
        installer._copy_release(pi, files, libraries)
    return pi, folder / "libraries" / libraries / "bin/python", folder / "releases" / release.name_of(files)


def test_the_libraries_of_pins_brokers_and_stores_load(installed):
    pi, python, _ = installed
    script = "import gpiod, paho.mqtt.client, psycopg, smbus2, sqlite3, ssl, zmq; print(zmq.has('curve'))"
    assert pi.run(f"{python} -c {shlex.quote(script)}") == ["True"]


def test_a_site_gives_fixes(installed):
    """With the compiled tracker. On virtual time, because qemu is too slow for the real one."""
    pi, _, folder = installed
    pi.run(f"{folder}/dopplernet run {folder}/site.toml --virtual --duration 30 --out {folder}/run")
    summary = json.loads((folder / "run/summary.json").read_text())
    assert summary["statuses"]["ok"] > 50
    assert summary["error_m"]["median"] < 1
