import asyncio
import multiprocessing
import subprocess
import sys

import pytest

from dopplernet.deploy.local import watchdog
from tests.support import PATIENCE_S

SCRIPT = """
import asyncio, sys, time
from multiprocessing.connection import Connection
from dopplernet.deploy.local.watchdog import send_heartbeats

async def main():
    send_heartbeats(Connection(int(sys.argv[1])))
    await asyncio.sleep(2)
    print("it was sound until now", flush=True)
    {}

asyncio.run(main())
"""


@pytest.mark.parametrize("fault", ["while True: pass", "time.sleep(1000)"])
async def test_a_handler_that_does_not_return_is_found_and_a_process_that_only_waits_is_not(fault, monkeypatch):
    monkeypatch.setattr(watchdog, "HUNG_S", 1.0)
    ours, theirs = multiprocessing.Pipe(duplex=False)
    words = [sys.executable, "-c", SCRIPT.format(fault), str(theirs.fileno())]
    process = await asyncio.create_subprocess_exec(*words, pass_fds=[theirs.fileno()], stdout=subprocess.PIPE)
    try:
        await asyncio.wait_for(watchdog.Watchdog(process.pid, ours).wait_for_hang(), PATIENCE_S)
    finally:
        process.kill()
    assert b"sound until now" in (await process.communicate())[0]
