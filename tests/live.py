"""A `dopplernet run` in real processes."""

import json
import os
import re
import signal
import subprocess

from dopplernet.broker.messages import Receipt
from dopplernet.broker.recording.chunks import list_chunks
from dopplernet.broker.recording.files import messages_of, parts_of
from dopplernet.nodes.recorder import FLUSH_PERIOD_S
from tests.support import COMMAND, PATIENCE_S, until


def parents():
    """Each living process's parent."""
    listing = subprocess.run(["ps", "-A", "-o", "pid=,ppid=,stat="], capture_output=True, text=True, check=True)
    rows = map(str.split, listing.stdout.splitlines())
    return {int(pid): int(parent) for pid, parent, state in rows if not state.startswith("Z")}


class LiveRun:
    def __init__(self, out, *flags, site="walk", env=None):
        self.out = out
        self._read, self._messages = set(), []
        self.said = out.with_name("said.txt")
        with self.said.open("w") as said:
            words = [COMMAND, "run", site, "--out", out, *flags]
            # Not a session of its own, to which Linux would give a share of the cores whatever its priority.
            self.process = subprocess.Popen(
                words, stdin=subprocess.DEVNULL, stdout=said, stderr=said, process_group=0, env=env
            )

    def pids(self):
        path = self.out / "processes.json"
        return {row["id"]: row["pid"] for row in json.loads(path.read_text())} if path.exists() else {}

    async def address(self):
        await until(lambda: "The map is at" in self.said.read_text())
        return re.search(r"The map is at (http://[^/]+)", self.said.read_text())[1]

    def family(self):
        family, parent_of = {self.process.pid}, parents()
        while more := {pid for pid, parent in parent_of.items() if parent in family} - family:
            family |= more
        return family

    def recorded(self, kind):
        """So far. Each chunk is read once, to leave the cores to the run."""
        path = self.out / "recording.mcap"
        chunks = [chunk for part in parts_of(path) for chunk in list_chunks(part)[0] if chunk not in self._read]
        self._read.update(chunks)
        self._messages += [envelope.body for _, envelope in messages_of(path, chunks)]
        return [message for message in self._messages if isinstance(message, kind)]

    async def until(self, condition):
        """For a condition on the recording."""
        await until(self.pids)
        await until(condition, period_s=FLUSH_PERIOD_S / 2)

    def fixes(self):
        return len(self.recorded(Receipt))

    async def more_fixes(self, count=3):
        goal = self.fixes() + count
        await self.until(lambda: self.fixes() >= goal)

    async def kill_node(self, node, how=signal.SIGKILL):
        pid = self.pids()[node]
        os.kill(pid, how)
        await until(lambda: self.pids().get(node) != pid)

    def finish(self, status=0):
        self.process.terminate()
        assert self.process.wait(PATIENCE_S) == status
        assert "Traceback" not in self.said.read_text()
        return json.loads((self.out / "summary.json").read_text())
