"""A private Mosquitto on loopback, for benchmarks and tests."""

from __future__ import annotations

import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Self

from dopplernet.broker.transport.address import MqttAddress

START_TIMEOUT_S = 10.0


def find_mosquitto() -> str | None:
    return shutil.which("mosquitto", path=os.environ.get("PATH", "") + ":/usr/sbin:/usr/local/sbin")


class LocalMosquitto:
    """A Mosquitto process that can be stopped and started again on the same port.

    With `nodelay` false, Nagle's algorithm stays on, as it does by default in Mosquitto.
    """

    def __init__(self, *, nodelay: bool = True) -> None:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.address = MqttAddress(*probe.getsockname())
        self._settings = (
            f"listener {self.address.port} {self.address.host}\n"
            f"allow_anonymous true\nset_tcp_nodelay {str(nodelay).lower()}\nlog_dest none\n"
        )

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        program = find_mosquitto()
        if program is None:
            raise FileNotFoundError("Mosquitto is not installed; on Debian: apt-get install mosquitto")
        with tempfile.TemporaryDirectory() as folder:
            settings = Path(folder, "mosquitto.conf")
            settings.write_text(self._settings)
            self._process = subprocess.Popen([program, "-c", settings])
            give_up_s = time.monotonic() + START_TIMEOUT_S
            while self._process.poll() is None and time.monotonic() < give_up_s:
                with socket.socket() as probe:
                    if probe.connect_ex(self.address) == 0:
                        return
                time.sleep(0.01)
        self.stop()
        raise OSError(f"Mosquitto did not come up on {self.address}")

    def stop(self) -> None:
        self._process.kill()
        self._process.wait()
