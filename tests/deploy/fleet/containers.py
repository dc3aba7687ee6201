"""Hosts with real systemd and sshd, in network namespaces that reach nothing but each other and this machine."""

import contextlib
import os
import shutil
import socket
import subprocess
import time
from pathlib import Path

SUBNET, BRIDGE = "10.213.7", "dnettest"
TEMPLATE = Path("/var/tmp/dopplernet-test-host-1")
PASSWORD = "it's $0 secret"
PACKAGES = "systemd,systemd-sysv,dbus,openssh-server,python3,sudo"


def run(*words, check=True):
    done = subprocess.run([*map(str, words)], capture_output=True, text=True)
    assert not (check and done.returncode), done.stdout[-2000:] + done.stderr
    return done.stdout


def template():
    """A bare Debian. Mosquitto is only in apt's cache, so that deploy has to install it."""
    if not (TEMPLATE / "whole").exists():
        shutil.rmtree(TEMPLATE, ignore_errors=True)
        run("debootstrap", "--variant=minbase", f"--include={PACKAGES}", "bookworm", TEMPLATE)
        run("chroot", TEMPLATE, "sh", "-c", "apt-get clean && apt-get update && apt-get install -y -d mosquitto")
        run("chroot", TEMPLATE, "useradd", "--create-home", "--password", "*", "pi")
        (TEMPLATE / "etc/sudoers.d/pi").write_text("pi ALL=(ALL) NOPASSWD: ALL\n")
        (TEMPLATE / "etc/apt/apt.conf.d/offline").write_text('Acquire::Retries "0";\n')
        (TEMPLATE / "etc/resolv.conf").write_text("nameserver 127.0.0.1\n")
        (TEMPLATE / "whole").touch()
    return TEMPLATE


@contextlib.contextmanager
def bridge():
    run("ip", "link", "delete", BRIDGE, check=False)
    run("ip", "link", "add", BRIDGE, "type", "bridge")
    try:
        run("ip", "address", "add", f"{SUBNET}.1/24", "dev", BRIDGE)
        run("ip", "link", "set", BRIDGE, "up")
        yield
    finally:
        run("ip", "link", "delete", BRIDGE)


class Container:
    def __init__(self, folder, number):
        self.address, self.name, self._folder = f"{SUBNET}.{number}", f"{BRIDGE}{number}", folder
        self.root = folder / self.name

    def __enter__(self):
        run("cp", "-a", template(), self.root)
        # As on Raspberry Pi OS, this user's sudo needs a password. That of `pi` needs none.
        run("chroot", self.root, "useradd", "--create-home", "--groups", "sudo", "admin")
        run("chroot", self.root, "sh", "-c", 'echo "admin:$0" | chpasswd', PASSWORD)
        for user in ("pi", "admin"):
            (self.root / f"home/{user}/.ssh").mkdir()
            shutil.copy(self._folder / "key.pub", self.root / f"home/{user}/.ssh/authorized_keys")
        (self.root / "etc/hosts").write_text(f"127.0.0.1 localhost {self.name} {socket.gethostname()}\n")
        with (self._folder / "known_hosts").open("a") as known:
            known.write(f"{self.address} {(self.root / 'etc/ssh/ssh_host_ed25519_key.pub').read_text()}")
        run("ip", "netns", "delete", self.name, check=False)
        run("ip", "netns", "add", self.name)
        run("ip", "link", "add", self.name, "master", BRIDGE, "up", "type", "veth", "peer", "eth0", "netns", self.name)
        run("ip", "-n", self.name, "address", "add", f"{self.address}/24", "dev", "eth0")
        for link in ("lo", "eth0"):
            run("ip", "-n", self.name, "link", "set", link, "up")
        self._boot()
        return self

    def _boot(self):
        # Each needs a control group of its own, or the two systemds would manage each other's services.
        self._groups = [path / self.name for path in _hierarchies()]
        for group in self._groups:
            group.mkdir(exist_ok=True)
        joins = "".join(f"echo $$ > {group}/cgroup.procs; " for group in self._groups)
        words = f"--boot --register=no --keep-unit --resolv-conf=off --network-namespace-path=/run/netns/{self.name}"
        with (self._folder / f"{self.name}.log").open("w") as log:
            command = f"{joins}exec systemd-nspawn {words} --directory={self.root}"
            self._process = subprocess.Popen(["sh", "-c", command], stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        for _ in range(300):
            with contextlib.suppress(OSError), socket.create_connection((self.address, 22), 1):
                return
            time.sleep(0.1)
        self.__exit__()
        raise AssertionError((self._folder / f"{self.name}.log").read_text())

    def __exit__(self, *_):
        self._process.terminate()
        try:
            self._process.wait(30)
        except subprocess.TimeoutExpired:
            self._process.kill()
        run("ip", "netns", "delete", self.name)
        for group in self._groups:
            for folder, _, _ in os.walk(group, topdown=False):
                with contextlib.suppress(OSError):
                    Path(folder).rmdir()
        shutil.rmtree(self.root)

    def sudo(self, script):
        options = ["-F", "none", "-i", self._folder / "key", "-o", f"UserKnownHostsFile={self._folder}/known_hosts"]
        return run("ssh", *options, f"pi@{self.address}", f"sudo {script}")


def _hierarchies():
    top = Path("/sys/fs/cgroup")
    return [path for path in (top, top / "unified", top / "systemd") if (path / "cgroup.procs").exists()]
