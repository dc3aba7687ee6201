"""What tests in several folders share."""

import asyncio
import contextlib
import csv
import functools
import os
import re
import socket
import subprocess
import sys
import tomllib
from importlib import resources
from pathlib import Path

import pytest

from dopplernet.broker.messages import Fix, Message
from dopplernet.broker.time.virtual import run_on_virtual_time
from dopplernet.broker.topics import Subscription
from dopplernet.broker.transport.memory import MemoryBus
from dopplernet.deploy.site.loading import site_from
from dopplernet.hardware.drivers import Context
from dopplernet.hardware.drivers.catalogue import find_driver

ROOT = Path(__file__).parents[1]
COMMAND = str(Path(sys.executable).with_name("dopplernet"))
# Only a broken test waits this long.
PATIENCE_S = 60


def dopplernet(*words, status=0, patience_s=3 * PATIENCE_S):
    done = subprocess.run([COMMAND, *map(str, words)], capture_output=True, text=True, timeout=patience_s)
    return checked(done, status)


def checked(done, status):
    assert "Traceback" not in done.stderr, done.stderr
    assert status in (None, done.returncode), done.stdout + done.stderr
    return done


def need(found, lack):
    """A machine without it skips the test, and says why. CI must have it."""
    if not found:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(lack)
    return found


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def rows_of(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def site_text(name):
    return (resources.files("dopplernet.deploy.site.bundled") / f"{name}.toml").read_text()


def site_like(name, **sections):
    return site_from(tomllib.loads(site_text(name)) | sections)


def on_virtual_time(test):
    @functools.wraps(test)
    def run(*arguments, **named):
        return run_on_virtual_time(test(*arguments, **named))

    return run


async def until(condition, period_s=0.005):
    async with asyncio.timeout(PATIENCE_S):
        while not condition():  # noqa: ASYNC110 (conditions have no event to wait on)
            await asyncio.sleep(period_s)


class Bystander:
    """Hears everything on a hub, and can publish to it."""

    def __init__(self, hub, site):
        self.bus = MemoryBus(hub, site, "bystander")
        self.publish = self.bus.publish
        self.messages = []

    async def listen(self):
        await self.bus.open([Subscription(Message)], lambda envelope: self.messages.append(envelope.body))
        return self

    def all(self, kind):
        return [message for message in self.messages if isinstance(message, kind)]


def now_s():
    return asyncio.get_running_loop().time()


@contextlib.asynccontextmanager
async def serving(serve):
    """Runs a driver or a simulator. Leaving it stops the one, and unplugs the other."""
    task = asyncio.create_task(serve())
    try:
        await asyncio.sleep(0)
        yield
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


def make_driver(name, context=None, **settings):
    driver = find_driver(name)
    return driver(driver.settings_type(**settings), context or Context("node", carrier_hz=434.4e6))


def fix_at(time_s, x_m, y_m, target="cart"):
    return Fix(target, time_s, 0.4, x_m, y_m, 1.0, 0.0, (0.02, 0.0, 0.02), 0.2, 0.2, 8, "ok")


def free_port():
    """The next one is free too."""
    while True:
        with contextlib.suppress(OSError, OverflowError), socket.create_server(("127.0.0.1", 0)) as one:
            socket.create_server(("127.0.0.1", one.getsockname()[1] + 1)).close()
            return one.getsockname()[1]
