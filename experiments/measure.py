"""Measures a whole `dopplernet` command, for benchmarks."""

from __future__ import annotations

import csv
import os
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple


class Used(NamedTuple):
    cpu_s: float
    peak_mb: float
    said: str


def measure_command(words: Sequence[str], folder: Path) -> Used:
    # A child inherits its parent's peak memory, so a small process stands between.
    between = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
        "used = resource.getrusage(resource.RUSAGE_CHILDREN);"
        "print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)"
    )
    command = [sys.executable, "-c", between, sys.executable, "-m", "dopplernet.cli", *words]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    cpu_s, peak_mb = done.stdout.split()[-2:]
    return Used(float(cpu_s), float(peak_mb), done.stderr)


def write_rows(path: Path, rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(rows)


def with_one_thread(module: str) -> None:
    """Start this benchmark again if need be. Idle BLAS threads would count as a peer's CPU time."""
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        os.execve(sys.executable, [sys.executable, "-m", module], os.environ | {"OPENBLAS_NUM_THREADS": "1"})
