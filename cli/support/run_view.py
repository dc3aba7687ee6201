"""Shows a run in the terminal: its fixes and nodes while it runs, and a summary at the end."""

from __future__ import annotations

import asyncio
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from dopplernet.broker.transport.bus import DROP_COUNTS
from dopplernet.deploy.local.launcher import Launcher
from dopplernet.deploy.local.monitor import Monitor
from dopplernet.nodes.gateway.site_state import SiteState
from dopplernet.nodes.inlet.payloads import CAUSES

REFRESH_S = 0.5
# This period applies when the output is a file or a pipe, and so cannot be redrawn.
PLAIN_REFRESH_S = 5.0
STYLES = {"up": "green", "ok": "green", "resting": "cyan", "silent": "red", "failed": "bold red"}


def _table(left: Sequence[str], right: Sequence[str]) -> Table:
    table = Table(*left, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in right:
        table.add_column(heading, justify="right")
    return table


def _state(word: str) -> Text:
    return Text(word, STYLES.get(word, "yellow"))


def _number(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)


def warning_lines(nodes: Sequence[Mapping[str, Any]]) -> list[Text]:
    distinct = dict.fromkeys(words for node in nodes for words in node["warnings"])
    return [Text(f"warning: {words}", "yellow") for words in distinct]


def fixes_table(site_state: SiteState, now_s: float) -> Table:
    axes = "xyz" if any(fix.z_m is not None for fix in site_state.fixes.values()) else "xy"
    table = _table(
        ["target", "status"], ["fixes", *(f"{axis} m" for axis in axes), "m/s", "sigma m", "error m", "latency ms"]
    )
    for fix in site_state.targets(now_s):
        target, latency_s = fix["target"], site_state.latencies_s.get(fix["target"])
        table.add_row(
            Text(target),
            _state("stale" if fix["stale"] else fix["status"]),
            str(site_state.fix_counts[target]),
            *(
                _number(n, ".2f")
                for n in (*map(fix.get, axes), math.hypot(fix["vx"], fix["vy"]), fix["sigma"], fix["error_m"])
            ),
            _number(latency_s and latency_s * 1e3, "z.1f"),
        )
    return table


def nodes_table(nodes: Sequence[Mapping[str, Any]], extra: Mapping[str, Mapping[str, object]]) -> Table:
    """Return the table of nodes. `extra` maps the heading of each further column to its values by node."""
    places = {n["id"]: "{:z.2f}, {:z.2f} +-{:.2f}".format(*n["position"], n["sigma"]) for n in nodes if n["sigma"]}
    extra = {**extra, "place m": places} if places else extra
    table = _table(["node", "role", "state"], ["clock offset s", "dropped", *extra])
    for node in nodes:
        cells = (
            _number(node["clock_offset_s"], "+.4f"),
            node["drops"],
            *(column.get(node["id"], "") for column in extra.values()),
        )
        table.add_row(Text(node["id"]), node["role"], _state(node["state"]), *(Text(str(cell)) for cell in cells))
    return table


class RunView:
    """Shows a live run's fixes and nodes in the terminal."""

    def __init__(self, console: Console, monitor: Monitor, launcher: Launcher, setting: str) -> None:
        self._console = console
        self._monitor = monitor
        self._launcher = launcher
        self._setting = setting

    async def show(self) -> None:
        """Keep the view up to date until cancelled."""
        if self._console.is_terminal:
            with Live(self._screen(), console=self._console, auto_refresh=False) as live:
                while True:
                    await asyncio.sleep(REFRESH_S)
                    live.update(self._screen(), refresh=True)
        await asyncio.sleep(PLAIN_REFRESH_S / 2)
        self._console.print(self._screen())
        while True:
            await asyncio.sleep(PLAIN_REFRESH_S)
            self._console.print(self._screen(with_nodes=False))

    def _screen(self, *, with_nodes: bool = True) -> Group:
        runtime = self._monitor.runtime
        site_state = self._monitor.site_state
        pids = self._launcher.pids()
        now_s = runtime.now_s()
        nodes = [
            node | {"state": "failed"} if node["id"] in self._launcher.failed else node
            for node in site_state.nodes(now_s)
        ]
        title = Text(f"{runtime.site}: {len(pids)} processes {self._setting}, {now_s:.0f} s", "bold")
        parts: list[RenderableType] = [title, fixes_table(site_state, now_s), *warning_lines(nodes)]
        if with_nodes:
            by_node = {member.id: pid for member, pid in pids.items()}
            parts += ["", nodes_table(nodes, {"pid": by_node, "restarts": self._launcher.restarts})]
        return Group(*parts)


def print_summary(summary: Mapping[str, Any], out: Path | None) -> None:
    table = _table(["target"], ["fixes", "searching", "per s", "mean error m", "95% error m", "median latency ms"])
    for target, scores in summary["targets"].items():
        error_m, latency_s = scores["error_m"], scores["latency_s"]
        table.add_row(
            Text(target),
            str(scores["fixes"]),
            str(scores["statuses"].get("searching", 0)),
            f"{scores['fixes_per_s']:.2f}",
            *(f"{error_m[name]:.2f}" if error_m else "" for name in ("mean", "p95")),
            f"{latency_s['median'] * 1e3:z.1f}" if latency_s else "",
        )
    where = "on virtual time" if summary["transport"] == "virtual" else f"in {summary['processes']} processes"
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    console.print(
        f"\n{summary['site']} ran for {summary['duration_s']:.1f} s {where}, with {summary['devices']}", style="bold"
    )
    console.print(table)
    if height_m := summary.get("height_error_m"):
        console.print(f"Heights are {height_m['mean']:.2f} m off on average, and 95% within {height_m['p95']:.2f} m")
    if inlet := summary.get("inlet"):
        refused = sum(inlet[cause] for cause in CAUSES)
        console.print(f"The inlet took {inlet['readings']} readings, and refused {refused}")
    rounds = (
        f"{summary['played']['rounds']} rounds played" if "played" in summary else f"{summary['rounds']} rounds granted"
    )
    dropped = sum(summary["losses"][name] for name in DROP_COUNTS)
    console.print(
        f"{rounds}, {summary['collisions']} collisions, {summary['messages']['sent']} "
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
