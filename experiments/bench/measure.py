"""Measures a whole `dopplernet` command, and reports it."""

from __future__ import annotations

import csv
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

COMMAND = (sys.executable, "-m", "dopplernet.cli")


class Used(NamedTuple):
    """The CPU time and peak memory that a command used, and its error output."""

    cpu_s: float
    peak_mb: float
    said: str


def measure_command(words: Sequence[str], folder: Path, program: Sequence[str] = COMMAND) -> Used:
    # A child inherits its parent's peak memory, so the command is started from a small intermediate process.
    between = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
        "used = resource.getrusage(resource.RUSAGE_CHILDREN);"
        "print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)"
    )
    command = [sys.executable, "-c", between, *program, *words]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    cpu_s, peak_mb = done.stdout.split()[-2:]
    return Used(float(cpu_s), float(peak_mb), done.stderr)


def run_site(text: str, duration_s: float, *flags: str, midway: Callable[[Path], None] | None = None) -> dict[str, Any]:
    """Run a site, and return its summary with the seconds until it was ready (`ready_s`) and ended (`wall_s`)."""
    with tempfile.TemporaryDirectory() as folder, Path(folder, "said").open("w+") as said:
        site, out = Path(folder, "site.toml"), Path(folder, "out")
        site.write_text(text)
        command = [*COMMAND, "run", str(site), "--duration", str(duration_s)]
        began_s = time.monotonic()
        process = subprocess.Popen([*command, "--out", str(out), *flags], stdout=said, stderr=said)
        while process.poll() is None and not (out / "processes.json").exists():
            time.sleep(0.01)
        ready_s = time.monotonic() - began_s
        if midway is not None and process.poll() is None:
            time.sleep(0.8 * duration_s)
            midway(out)
        if process.wait():
            said.seek(0)
            raise RuntimeError(f"the run failed:\n{said.read()}")
        summary: dict[str, Any] = json.loads((out / "summary.json").read_text())
        return summary | {"ready_s": ready_s, "wall_s": time.monotonic() - began_s}


def memory_mb(pid: int) -> tuple[float, float]:
    """Return a process's RSS and its PSS, which divides each shared page among the processes that use it."""
    sizes_kb = dict(re.findall(r"(\w+): +(\d+) kB", Path(f"/proc/{pid}/smaps_rollup").read_text()))
    return int(sizes_kb["Rss"]) / 1024, int(sizes_kb["Pss"]) / 1024


def write_rows(path: Path, rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(rows)


def with_one_thread(module: str) -> None:
    """Restart this benchmark with one BLAS thread, because idle threads would count toward a peer's CPU time."""
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        os.execve(
            sys.executable, [sys.executable, "-m", module, *sys.argv[1:]], os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        )


def print_table(rows: Sequence[Mapping[str, str]]) -> None:
    """Print a table in Markdown, as it appears in docs/reference/benchmarks.md."""
    headings = list(rows[0])
    for cells in [headings, ["---"] * len(headings), *([row[heading] for heading in headings] for row in rows)]:
        print(f"| {' | '.join(cells)} |")
    print(flush=True)
