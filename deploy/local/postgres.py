"""A private PostgreSQL server on loopback, for benchmarks and tests."""

from __future__ import annotations

import itertools
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path
from typing import Self

USER = "dopplernet"


def find_postgres() -> Path | None:
    """Return the folder that holds PostgreSQL's programs, or None if it is not installed."""
    debians = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
    found = shutil.which("initdb", path=os.pathsep.join([os.environ.get("PATH", ""), *map(str, debians)]))
    return Path(found).resolve().parent if found else None


class LocalPostgres:
    """A PostgreSQL server that can be stopped and restarted on one port. Only the role `guarded` needs a password."""

    def __init__(self) -> None:
        if (programs := find_postgres()) is None:
            raise FileNotFoundError("PostgreSQL is not installed; on Debian: apt-get install postgresql")
        self._programs = programs
        self._numbers = itertools.count()
        self.owner = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port: int = probe.getsockname()[1]

    def __enter__(self) -> Self:
        self._folder = Path(tempfile.mkdtemp(prefix="dopplernet-postgres-"))
        if self.owner:
            shutil.chown(self._folder, self.owner)
        self._run("initdb", "--no-sync", "--username", USER, "--encoding", "UTF8", "--locale", "C")
        rules = "host all guarded 127.0.0.1/32 scram-sha-256\nhost all all 127.0.0.1/32 trust\n"
        (self._folder / "pg_hba.conf").write_text(rules)
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.crash()
        shutil.rmtree(self._folder)

    def url(self, database: str = "postgres") -> str:
        return f"postgresql://{USER}@127.0.0.1:{self.port}/{database}"

    def new_database(self, options: str = "") -> str:
        """Create a database, and return its URL."""
        name = f"site{next(self._numbers)}"
        self.execute(f"CREATE DATABASE {name} {options}")
        return self.url(name)

    def execute(self, statement: str) -> None:
        self._run("psql", "--no-psqlrc", "--command", statement, self.url())

    def start(self) -> None:
        options = f"-p {self.port} -c listen_addresses=127.0.0.1 -c unix_socket_directories="
        self._run("pg_ctl", "start", "--log", "log", "--options", options)

    def crash(self) -> None:
        if (self._folder / "postmaster.pid").exists():
            self._run("pg_ctl", "stop", "--mode", "immediate")

    def _run(self, program: str, *words: str) -> None:
        done = subprocess.run(
            [self._programs / program, *words],
            cwd=self._folder,
            env={"PGDATA": str(self._folder), "TZ": "UTC"},
            user=self.owner,
            capture_output=True,
            text=True,
        )
        if done.returncode:
            raise OSError(f"{program} failed: {done.stderr.strip()}")
