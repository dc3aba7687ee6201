"""`dopplernet run`."""

from __future__ import annotations

import asyncio
import contextlib
import math
import signal
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from msgspec.structs import replace
from rich.console import Console
from rich.progress import Progress

from dopplernet.analysis.outcome import Outcome
from dopplernet.analysis.run_folder import claim_folder, write_processes, write_results
from dopplernet.broker.actor import Runtime
from dopplernet.broker.recording.files import RECORDING
from dopplernet.broker.transport.address import Endpoints, MqttAddress, parse_url
from dopplernet.broker.transport.bus import BusError
from dopplernet.broker.transport.connect import make_bus
from dopplernet.broker.transport.local_runs import announced
from dopplernet.cli.support.page import claim_port, show_address
from dopplernet.cli.support.run_view import RunView, print_summary
from dopplernet.deploy.local.launcher import Launcher, LaunchError
from dopplernet.deploy.local.monitor import Monitor
from dopplernet.deploy.local.virtual import run_virtual
from dopplernet.deploy.site.checks import check_ids, closed_inlet
from dopplernet.deploy.site.loading import load_site
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.playback import Playback
from dopplernet.deploy.wiring.played_log import PlayOptions, load_playback
from dopplernet.deploy.wiring.run import Devices, Run
from dopplernet.formats.text import InputError
from dopplernet.nodes.gateway.site_state import SiteState

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
# After a log has ended, so long without a new fix shows that no more will come.
QUIET_S, LOOK_S = 5.0, 0.1


class RunOptions(NamedTuple):
    duration_s: float
    broker: str | None
    virtual: bool
    simulate: bool
    seed: int
    web_port: int | None
    opens_page: bool


def run_site(name: str, out: Path | None, settings: RunOptions, source: PlayOptions | None = None) -> int:
    """Returns the exit status: 1 if the network did not start, or a node stayed down."""
    duration_s, broker, virtual, simulate, seed, web_port, _ = settings
    if source is None and Path(name).suffix == ".csv":
        raise InputError(f"{name}: a nodes table can only stand in for a site when a log is played; add --from LOG")
    if source is None:
        site, playback = load_site(name, emulated=virtual or simulate, seed=seed), None
    elif simulate:
        raise InputError("--from plays a log in place of all devices; leave out --from or --simulate")
    else:
        site, playback = load_playback(name, source, duration_s, is_broker_shared=broker is not None)
        duration_s = playback.real_time_s()
    if virtual and site.inlet and not (site.mobiles() or site.target):
        raise InputError("--virtual has no sockets, so nothing could reach the inlet; leave it out, or add --from LOG")
    if virtual and simulate:
        raise InputError("--simulate runs real drivers, which need real time; leave out --virtual or --simulate")
    if virtual and broker:
        raise InputError("--virtual runs in one process and uses no broker; leave out --virtual or --broker")
    if virtual and web_port is not None:
        raise InputError("--virtual is over too soon to watch; leave out --web, and use `dopplernet replay` afterwards")
    if not virtual and (port := site.gateway.port if web_port is None else web_port) is not None:
        site = replace(site, gateway=replace(site.gateway, port=claim_port(site.gateway.listen, port)))
        if playback is None:
            check_ids(site)
    if not virtual and (complaint := closed_inlet(site)):
        raise InputError(f"{name}: {complaint}")
    address = _usable_broker(broker) if broker is not None else None
    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    with _simulated(site) if simulate else contextlib.nullcontext(site) as site, claim_folder(out) as folder:
        devices: Devices = "emulated" if virtual else "simulated" if simulate else "real"
        run = Run(site, folder / RECORDING, seed, devices, playback=playback)
        try:
            if virtual:
                write_processes(folder, dict.fromkeys(run.members()))
                elapsed_s, outcome = _run_virtual(run, duration_s, console)
                facts: dict[str, Any] = {
                    "transport": "virtual",
                    "processes": 1,
                    "restarts": {},
                    "hangs": [],
                    "failed": [],
                }
            else:
                elapsed_s, facts = asyncio.run(
                    _run_live(run, folder, settings._replace(duration_s=duration_s), address, console)
                )
                outcome = Outcome.of_recording(folder / RECORDING)
        except LaunchError as error:
            console.print(f"error: {error}")
            return 1
        elapsed_s = playback.log_time_s(elapsed_s) if playback else elapsed_s
        summary = write_results(folder, run, outcome, elapsed_s, facts)
    print_summary(summary, out)
    return 1 if summary["failed"] else 0


@contextlib.contextmanager
def _simulated(site: Site) -> Iterator[Site]:
    from dopplernet.deploy.wiring.simulators import with_simulators

    if not any(node.device for _, node in site.equipped()):
        raise InputError("--simulate stands in for the nodes' devices, and no node has one; leave it out")
    with tempfile.TemporaryDirectory(prefix="dopplernet-") as folder:
        yield with_simulators(site, Path(folder))


def _usable_broker(url: str) -> Endpoints | MqttAddress:
    from dopplernet.broker.transport.mqtt import check_reachable

    try:
        if isinstance(address := parse_url(url), MqttAddress):
            asyncio.run(check_reachable(address))
        elif not address.publish.startswith("tcp://127."):
            raise BusError("a local run's ZeroMQ proxy has no keys, so it stays on loopback; use zmq://127.0.0.1:PORT")
    except BusError as error:
        raise InputError(f"--broker: {error}") from error
    return address


def _run_virtual(run: Run, duration_s: float, console: Console) -> tuple[float, Outcome]:
    caught: list[int] = []
    for number in STOP_SIGNALS:
        signal.signal(number, lambda number, _: caught.append(number))
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        bar = progress.add_task("virtual time", total=duration_s)

        def carry_on(elapsed_s: float) -> bool:
            progress.update(bar, completed=elapsed_s)
            return not caught

        outcome = Outcome()
        return run_virtual(run, duration_s + (QUIET_S if run.playback else 0.0), outcome.add, carry_on), outcome


async def _run_live(
    run: Run, folder: Path, settings: RunOptions, address: Endpoints | MqttAddress | None, console: Console
) -> tuple[float, dict[str, Any]]:
    loop, stop, duration_s = asyncio.get_running_loop(), asyncio.Event(), settings.duration_s
    for number in STOP_SIGNALS:
        loop.add_signal_handler(number, stop.set)
    launcher: Launcher = Launcher(run, address, changed=lambda: write_processes(folder, launcher.pids()))
    transport = "mqtt" if isinstance(address, MqttAddress) else "zeromq"
    try:
        await launcher.start()
        if run.site.gateway.port is not None:
            listen, port = run.site.gateway.listen, run.site.gateway.port
            show_address(listen, port, opens=settings.opens_page, takes_readings=run.site.inlet is not None)
        bus = make_bus(launcher.broker, run.site.site.name, "launcher")
        runtime = Runtime(bus, run.clock(), is_reference=True, is_visitor=True)
        runtime.clock.origin_s = launcher.origin_s
        monitor = Monitor(runtime, run.scenery())
        watching = asyncio.create_task(
            _watch(RunView(console, monitor, launcher, f"over {transport}, with {run.describe_devices()}"), monitor)
        )
        with announced(run.site.site.name, launcher.broker), contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(None if math.isinf(duration_s) else launcher.origin_s + duration_s):
                await stop.wait()
        elapsed_s = min(loop.time() - launcher.origin_s, duration_s)
        if run.playback is not None:
            await _catch_up(monitor.site_state, run.playback, stop)
        watching.cancel()
        await asyncio.wait([watching])
    finally:
        await launcher.stop()
    facts = {
        "processes": len(launcher.pids()),
        "restarts": dict(launcher.restarts),
        "hangs": [{"id": node, "after_s": round(after_s, 1)} for node, after_s in launcher.hangs],
        "failed": launcher.failed,
    }
    return elapsed_s, {"transport": transport, **facts}


async def _catch_up(site_state: SiteState, playback: Playback, stop: asyncio.Event) -> None:
    """Wait for the fixes of a log's last rounds, for as long as fixes still come."""
    count, quiet_s = 0, 0.0
    while not stop.is_set() and quiet_s < QUIET_S:
        if all(name in site_state.fixes and site_state.fixes[name].time_s >= s for name, s in playback.lasts_s.items()):
            return
        await asyncio.sleep(LOOK_S)
        count, quiet_s = (
            site_state.fix_counts.total(),
            quiet_s + LOOK_S if site_state.fix_counts.total() == count else 0.0,
        )


async def _watch(view: RunView, monitor: Monitor) -> None:
    await monitor.runtime.connect(monitor)
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(monitor.runtime.run())
        tasks.create_task(view.show())
