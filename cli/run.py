"""The command `run`, which runs a site on this machine and scores the result."""

from __future__ import annotations

import asyncio
import contextlib
import math
import signal
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from msgspec.structs import replace
from rich.console import Console
from rich.progress import Progress
from typer import Option

from dopplernet.analysis.outcome import Outcome
from dopplernet.analysis.run_folder import claim_folder, write_processes, write_results
from dopplernet.broker.actor import Runtime
from dopplernet.broker.recording.files import RECORDING
from dopplernet.broker.transport.address import Endpoints, MqttAddress, parse_url
from dopplernet.broker.transport.bus import BusError
from dopplernet.broker.transport.connect import make_bus
from dopplernet.broker.transport.local_runs import announced
from dopplernet.cli.support.arguments import (
    BrokerUrl,
    Carrier,
    Height,
    Models,
    Opens,
    SiteName,
    Spatial,
    Starts,
    WaveSpeed,
    positive,
)
from dopplernet.cli.support.page import claim_port, show_address
from dopplernet.cli.support.run_store import ready_to_store
from dopplernet.cli.support.run_view import RunView, print_summary
from dopplernet.deploy.local.launcher import Launcher, LaunchError
from dopplernet.deploy.local.monitor import Monitor
from dopplernet.deploy.local.virtual import run_virtual
from dopplernet.deploy.site.checks import check_ids, closed_inlet
from dopplernet.deploy.site.loading import load_site
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.site.store import database_named, with_store
from dopplernet.deploy.wiring.members import members_of
from dopplernet.deploy.wiring.playback import Playback
from dopplernet.deploy.wiring.played_log import PlayOptions, load_playback
from dopplernet.deploy.wiring.run import Mode, Run
from dopplernet.deploy.wiring.scenery import scenery_of
from dopplernet.formats.text import InputError
from dopplernet.nodes.gateway.site_state import SiteState

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
# After a log has ended, this long without a new fix means that no more will come.
QUIET_S = 5.0
POLL_S = 0.1


def run(
    name: SiteName,
    duration: Annotated[
        float | None,
        Option(metavar="S", callback=positive, help="Seconds. Default: until Ctrl-C or the log's end; 60 if virtual."),
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Keep the recording, tables and summary here.")] = None,
    broker: BrokerUrl = None,
    virtual: Annotated[bool, Option("--virtual", help="One process, virtual time, repeatable.")] = False,
    simulate: Annotated[bool, Option("--simulate", help="Attach the real drivers to simulated devices.")] = False,
    seed: Annotated[int, Option(metavar="N", help="Seeds the noise, clocks, crystals and losses.")] = 0,
    web_port: Annotated[
        int | None, Option("--web", metavar="PORT", min=0, max=65535, help="Serve the map. 0 takes a free port.")
    ] = None,
    opens: Opens = False,
    store: Annotated[
        str | None, Option(metavar="FILE|URL", help="Keep the fixes in this SQLite file or PostgreSQL database.")
    ] = None,
    log: Annotated[
        Path | None, Option("--from", metavar="LOG", help="Play this log or recording. SITE may be a nodes table.")
    ] = None,
    speed: Annotated[
        float | None, Option(metavar="X", min=0.01, max=1000, callback=positive, help="Play it so many times faster.")
    ] = None,
    start: Starts = None,
    carrier: Carrier = None,
    wave_speed: WaveSpeed = None,
    height: Height = None,
    spatial: Spatial = False,
    model_names: Models = None,
) -> int:
    """Example: dopplernet run walk --duration 30 --out runs/first"""
    log_flags: dict[str, object] = {
        "--speed": speed,
        "--start": start,
        "--carrier": carrier,
        "--wave-speed": wave_speed,
        "--height": height,
        "--3d": spatial or None,
        "--model": model_names,
    }
    for flag, value in log_flags.items():
        if value is not None and log is None:
            raise InputError(f"{flag} is for a log that is played; add --from LOG, or leave it out")
    as_track = (height, carrier, wave_speed, start, spatial, model_names or ())
    source = PlayOptions(log, 1.0 if virtual else speed or 1.0, *as_track) if log else None
    duration_s = duration or (60.0 if virtual and log is None else math.inf)
    if source is None and Path(name).suffix.lower() in (".csv", ".xlsx", ".xls", ".xlsb", ".ods"):
        raise InputError(f"{name}: a nodes table can only stand in for a site when a log is played; add --from LOG")
    mode = _mode_of(virtual=virtual, simulate=simulate, plays_log=log is not None)
    if source is None:
        site = load_site(name, emulated=not mode.uses_real_devices, seed=seed, local=True)
        playback = None
    else:
        site, playback = load_playback(name, source, duration_s, is_broker_shared=broker is not None)
        duration_s = playback.real_time_s()
    if store is not None:
        site = with_store(site, database_named(store, "--store"))
    elif site.store and _is_rehearsal(site, mode):
        site = replace(site, store=None)  # a rehearsal must not add to the real site's history
    if virtual and site.inlet and not (site.mobiles() or site.target):
        raise InputError("--virtual has no sockets, so nothing could reach the inlet; leave it out, or add --from LOG")
    if virtual and broker:
        raise InputError("--virtual runs in one process and uses no broker; leave out --virtual or --broker")
    if virtual and web_port is not None:
        raise InputError("--virtual is over too soon to watch; leave out --web, and use `dopplernet replay` afterwards")
    port = site.gateway.port if web_port is None else web_port
    if not virtual and port is not None:
        site = replace(site, gateway=replace(site.gateway, port=claim_port(site.gateway.listen, port)))
        if playback is None:
            check_ids(site)
    if not virtual and (complaint := closed_inlet(site)):
        raise InputError(f"{name}: {complaint}")
    address = _usable_broker(broker) if broker is not None else None
    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    with _simulated(site) if simulate else contextlib.nullcontext(site) as site, claim_folder(out) as folder:
        wired = ready_to_store(Run(site, folder / RECORDING, seed, mode, playback), duration_s)
        try:
            if virtual:
                write_processes(folder, dict.fromkeys(members_of(wired)))
                elapsed_s, outcome = _run_virtual(wired, duration_s, console)
                facts = {"transport": "virtual", "processes": 1, "restarts": {}, "hangs": [], "failed": []}
            else:
                elapsed_s, facts = asyncio.run(_run_live(wired, folder, duration_s, opens, address, console))
                outcome = Outcome.of_recording(folder / RECORDING)
        except LaunchError as error:
            console.print(f"error: {error}")
            return 1
        elapsed_s = playback.log_time_s(elapsed_s) if playback else elapsed_s
        summary = write_results(folder, wired, outcome, elapsed_s, facts)
    print_summary(summary, out)
    return 1 if summary["failed"] else 0


def _mode_of(*, virtual: bool, simulate: bool, plays_log: bool) -> Mode:
    if simulate and plays_log:
        raise InputError("--from plays a log in place of all devices; leave out --from or --simulate")
    if simulate and virtual:
        raise InputError("--simulate runs real drivers, which need real time; leave out --virtual or --simulate")
    if plays_log:
        return Mode.PLAYED_VIRTUAL if virtual else Mode.PLAYED
    if virtual:
        return Mode.VIRTUAL
    return Mode.SIMULATED if simulate else Mode.LOCAL


def _is_rehearsal(site: Site, mode: Mode) -> bool:
    """Return whether the run replaces the site's real readings with emulated, simulated or played ones."""
    if mode is Mode.VIRTUAL:
        return site.inlet is not None or any(node.device for _, node in site.equipped())
    return not mode.uses_real_devices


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
        return run_virtual(run, duration_s + (QUIET_S if run.mode.plays_log else 0.0), outcome.add, carry_on), outcome


async def _run_live(
    run: Run, folder: Path, duration_s: float, opens: bool, address: Endpoints | MqttAddress | None, console: Console
) -> tuple[float, dict[str, Any]]:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in STOP_SIGNALS:
        loop.add_signal_handler(number, stop.set)
    launcher: Launcher = Launcher(run, address, changed=lambda: write_processes(folder, launcher.pids()))
    transport = "mqtt" if isinstance(address, MqttAddress) else "zeromq"
    try:
        await launcher.start()
        if run.site.gateway.port is not None:
            listen, port = run.site.gateway.listen, run.site.gateway.port
            show_address(listen, port, opens=opens, takes_readings=run.site.inlet is not None)
        bus = make_bus(launcher.broker, run.site.site.name, "launcher")
        runtime = Runtime(bus, run.clock(), is_reference=True, is_visitor=True)
        runtime.clock.origin_s = launcher.origin_s
        monitor = Monitor(runtime, scenery_of(run))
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
        await asyncio.sleep(POLL_S)
        quiet_s = quiet_s + POLL_S if site_state.fix_counts.total() == count else 0.0
        count = site_state.fix_counts.total()


async def _watch(view: RunView, monitor: Monitor) -> None:
    await monitor.runtime.connect(monitor)
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(monitor.runtime.run())
        tasks.create_task(view.show())
