"""A run in the terminal: its fixes and its nodes while it goes, and a summary at the end."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from dopplernet.broker.bus import DROP_COUNTS
from dopplernet.broker.messages import Fix, Placed
from dopplernet.deploy.launcher import PROXY, Launcher
from dopplernet.deploy.monitor import Monitor

REFRESH_S = 0.5
# Where the output is a file or a pipe, and cannot be redrawn.
PLAIN_REFRESH_S = 5.0
STALE_S, STILL_MPS = 5.0, 0.3
STYLES = {"up": "green", "ok": "green", "resting": "cyan", "silent": "red", "failed": "bold red"}


def _table(left: Sequence[str], right: Sequence[str]) -> Table:
    table = Table(*left, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in right:
        table.add_column(heading, justify="right")
    return table


def _state(word: str) -> Text:
    return Text(word, STYLES.get(word, "yellow"))


def _place(placed: Placed) -> str:
    return "{:z.2f}, {:z.2f} +-{:.2f}".format(*placed.place) if placed.place else "not yet"


class RunView:
    def __init__(self, console: Console, monitor: Monitor, launcher: Launcher, setting: str) -> None:
        self._console = console
        self._monitor = monitor
        self._launcher = launcher
        self._setting = setting
        self._members = list(launcher.pids())

    async def show(self) -> None:
        """Until cancelled."""
        if self._console.is_terminal:
            with Live(self._picture(), console=self._console, auto_refresh=False) as live:
                while True:
                    await asyncio.sleep(REFRESH_S)
                    live.update(self._picture(), refresh=True)
        await asyncio.sleep(PLAIN_REFRESH_S / 2)
        self._console.print(self._picture())
        while True:
            await asyncio.sleep(PLAIN_REFRESH_S)
            self._console.print(Group(self._title(), self._fixes(), *self._warnings()))

    def _picture(self) -> Group:
        return Group(self._title(), self._fixes(), *self._warnings(), "", self._nodes())

    def _title(self) -> Text:
        runtime, processes = self._monitor.runtime, len(self._launcher.pids())
        words = f"{runtime.site}: {processes} processes {self._setting}, {runtime.now_s():.0f} s"
        return Text(words, "bold")

    def _warnings(self) -> list[Text]:
        reports = self._monitor.health.values()
        distinct = dict.fromkeys(words for health in reports for words in health.warnings)
        return [Text(f"warning: {words}", "yellow") for words in distinct]

    def _fixes(self) -> Table:
        table = _table(["target", "status"], ["fixes", "x m", "y m", "m/s", "sigma m", "error m", "latency ms"])
        for target, receipt in sorted(self._monitor.receipts.items()):
            fix, error_m = receipt.fix, self._monitor.errors_m.get(target)
            table.add_row(
                Text(target),
                _state("stale" if self._is_stale(fix) else fix.status),
                str(self._monitor.fix_counts[target]),
                *(f"{value:.2f}" for value in (fix.x_m, fix.y_m, math.hypot(fix.vx_mps, fix.vy_mps), fix.sigma_m)),
                "" if error_m is None else f"{error_m:.2f}",
                f"{receipt.latency_s * 1e3:.1f}",
            )
        return table

    def _is_stale(self, fix: Fix) -> bool:
        """A tag that has come to rest gets no more fixes, and its last one still holds."""
        return math.hypot(fix.vx_mps, fix.vy_mps) > STILL_MPS and self._monitor.runtime.now_s() - fix.time_s > STALE_S

    def _nodes(self) -> Table:
        places = self._monitor.places
        table = _table(
            ["node", "role", "state"], ["pid", "clock offset s", "dropped", "restarts"] + ["place m"] * bool(places)
        )
        pids = self._launcher.pids()
        for member in self._members:
            health = self._monitor.health.get(member.id)
            state = "up" if member == PROXY else self._monitor.state_of(member.id)
            table.add_row(
                Text(member.id),
                member.role,
                _state(state if member in pids else "failed"),
                str(pids.get(member, "")),
                f"{health.clock_offset_s:+.4f}" if health else "",
                str(sum(health.counts.get(name, 0) for name in DROP_COUNTS)) if health else "",
                str(self._launcher.restarts[member.id]),
                *([_place(places[member.id])] if member.id in places else []),
            )
        return table


def print_summary(summary: Mapping[str, Any], out: Path | None) -> None:
    table = _table(["target"], ["fixes", "per s", "mean error m", "95% error m", "median latency ms"])
    for target, scores in summary["targets"].items():
        error_m, latency_s = scores["error_m"], scores["latency_s"]
        table.add_row(
            Text(target),
            str(scores["fixes"]),
            f"{scores['fixes_per_s']:.2f}",
            *(f"{error_m[name]:.2f}" if error_m else "" for name in ("mean", "p95")),
            f"{latency_s['median'] * 1e3:.1f}" if latency_s else "",
        )
    where = "on virtual time" if summary["transport"] == "virtual" else f"in {summary['processes']} processes"
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    console.print(
        f"\n{summary['site']} ran for {summary['duration_s']:.1f} s {where}, with {summary['devices']}", style="bold"
    )
    console.print(table)
    dropped = sum(summary["losses"][name] for name in DROP_COUNTS)
    console.print(
        f"{summary['rounds']} rounds granted, {summary['collisions']} collisions, {summary['messages']['sent']} "
        f"messages sent, {dropped} deliveries dropped, {sum(summary['restarts'].values())} restarts"
    )
    for robot, scores in summary["robots"].items():
        off = (
            f", and kept {scores['path_error_m']:.2f} m from its course on average" if "path_error_m" in scores else ""
        )
        console.print(f"{robot} is {scores['state']}{off}".replace(" is arrived", " has arrived"))
    if survey := summary.get("survey"):
        if survey["placed"]:
            frame = "the site's frame" if survey["frame"] == "site" else "an arbitrary frame, which may be mirrored"
            off = "" if survey["mean_error_m"] is None else f", {survey['mean_error_m']:.3f} m off on average,"
            console.print(f"{survey['placed']} anchors are placed{off} in {frame}")
        for node, reason in survey["unplaced"].items():
            console.print(f"warning: {node}: not placed: {reason}", style="yellow")
    for words in [*summary["warnings"], *(f"{node} failed and stayed down" for node in summary["failed"])]:
        console.print(f"warning: {words}", style="yellow")
    console.print(f"The files are in {out}" if out else "Add --out DIR to keep the recording and the tables.")
