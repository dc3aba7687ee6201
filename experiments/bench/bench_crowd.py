"""Measures the cost of many tags: speed on virtual time, and start time and memory in real processes.

python -m dopplernet.experiments.bench.bench_crowd
"""

from __future__ import annotations

import json
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

from dopplernet.deploy.site.loading import site_text
from dopplernet.experiments.bench.measure import memory_mb, print_table, run_site

VIRTUAL_S = 120.0
LIVE_S = 20.0
BARE_PROCESS = "import asyncio, numpy, zmq; print(flush=True); input()"


def crowd(count: int) -> str:
    return site_text("crowd").replace("count = 64", f"count = {count}")


def virtual_row(count: int) -> dict[str, str]:
    summary = run_site(crowd(count), VIRTUAL_S, "--virtual")
    return {
        "Tags": str(count),
        "Times real time": f"{VIRTUAL_S / summary['wall_s']:.1f}",
        "Mean error m": f"{summary['error_m']['mean']:.2f}",
        "Longest gap s": f"{summary['longest_gap_s']:.1f}",
    }


def live_row(count: int) -> dict[str, str]:
    used_mb = defaultdict(list)

    def weigh(out: Path) -> None:
        for process in json.loads((out / "processes.json").read_text()):
            used_mb[process["role"]].append(memory_mb(process["pid"]))

    summary = run_site(crowd(count), LIVE_S, midway=weigh)
    return {
        "Tags": str(count),
        "Ready s": f"{summary['ready_s']:.1f}",
        "PSS of all, MB": f"{sum(pss for own in used_mb.values() for _, pss in own):.0f}",
        "Fixes/s": f"{summary['fixes_per_s']:.1f}",
        "Mean error m": f"{summary['error_m']['mean']:.2f}",
        **{f"RSS of {role}": f"{max(used_mb[role])[0]:.0f}" for role in ("anchor", "tag", "scheduler", "estimator")},
    }


def main() -> None:
    print_table([virtual_row(count) for count in (6, 64)])
    print_table([live_row(count) for count in (6, 64)])
    with subprocess.Popen([sys.executable, "-c", BARE_PROCESS], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as bare:
        assert bare.stdout is not None
        bare.stdout.readline()
        print(f"A bare process with asyncio, NumPy and ZeroMQ has an RSS of {memory_mb(bare.pid)[0]:.0f} MB.")
        bare.communicate(b"\n")


if __name__ == "__main__":
    main()
