"""The commands' arguments. Each command imports its work late, so that `--help` is quick."""

import gc
import io
import logging
import math
import os
import sys
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from dopplernet.formats.text import InputError

app = typer.Typer(
    help="Track tags by their Doppler shifts, with a network of small nodes.",
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _finite(value: float | None) -> float | None:
    if value is not None and not abs(value) < 1e12:
        raise typer.BadParameter("it must be a finite number")
    return value


def _positive(value: float | None) -> float | None:
    if value is not None and not 1e-9 < value < 1e12:
        raise typer.BadParameter("it must be a finite number above 0")
    return value


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"dopplernet {version('dopplernet')}")
        raise typer.Exit


SiteName = Annotated[
    str,
    Argument(
        metavar="SITE",
        help="A site file, or a bundled site: walk, star, radar, survey, robot, crowd, warehouse, parts.",
    ),
]
LogPath = Annotated[Path, Argument(metavar="LOG", help="A table of readings, or a run's recording.mcap.")]
Height = Annotated[
    float | None, Option(metavar="M", callback=_finite, help="Of the targets. Default: the recording's, or 0.")
]
Starts = Annotated[Path | None, Option(metavar="FILE", help="Where targets start: target,x,y.")]
Carrier = Annotated[
    float | None, Option(metavar="HZ", callback=_positive, help="Default: the recording's, or 433.92e6.")
]
WaveSpeed = Annotated[float | None, Option(metavar="M/S", callback=_positive, help="Default: that of light.")]
BrokerUrl = Annotated[str | None, Option(metavar="URL", help="mqtt://HOST:PORT, or zmq://127.0.0.1:PORT.")]
Opens = Annotated[bool, Option("--open", help="Open the map in a browser.")]
Recording = Annotated[Path, Argument(metavar="RECORDING", help="A run's recording.mcap.")]
Output = Annotated[Path | None, Option("-o", "--output", metavar="FILE", help="Default: standard output.")]


@app.callback()
def options(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


@app.command(epilog="Example: dopplernet run walk --duration 30 --out runs/first")
def run(
    site: SiteName,
    duration: Annotated[
        float | None,
        Option(metavar="S", callback=_positive, help="Seconds. Default: until Ctrl-C or the log's end; 60 if virtual."),
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Keep the recording, tables and summary here.")] = None,
    broker: BrokerUrl = None,
    virtual: Annotated[bool, Option("--virtual", help="One process, virtual time, repeatable.")] = False,
    simulate: Annotated[bool, Option("--simulate", help="Attach the real drivers to simulated devices.")] = False,
    seed: Annotated[int, Option(metavar="N", help="Seeds the noise, clocks, crystals and losses.")] = 0,
    web: Annotated[
        int | None, Option(metavar="PORT", min=0, max=65535, help="Serve the map. 0 takes a free port.")
    ] = None,
    opens: Opens = False,
    log: Annotated[
        Path | None, Option("--from", metavar="LOG", help="Play this log or recording. SITE may be a nodes table.")
    ] = None,
    speed: Annotated[
        float | None, Option(metavar="X", min=0.01, max=1000, callback=_positive, help="Play it so many times faster.")
    ] = None,
    start: Starts = None,
    carrier: Carrier = None,
    wave_speed: WaveSpeed = None,
    height: Height = None,
) -> None:
    """Run a site's network, with one process for each node."""
    from dopplernet.cli.run import RunOptions, run_site
    from dopplernet.deploy.wiring.played_log import PlayOptions

    of_log = {"--speed": speed, "--start": start, "--carrier": carrier, "--wave-speed": wave_speed, "--height": height}
    for flag in (flag for flag, value in of_log.items() if value is not None and log is None):
        raise InputError(f"{flag} is for a log that is played; add --from LOG, or leave it out")
    source = PlayOptions(log, 1.0 if virtual else speed or 1.0, height, carrier, wave_speed, start) if log else None
    duration_s = duration or (60.0 if virtual and log is None else math.inf)
    raise typer.Exit(run_site(site, out, RunOptions(duration_s, broker, virtual, simulate, seed, web, opens), source))


@app.command(epilog="Example: dopplernet track runs/first/recording.mcap --filter ekf -o fixes.csv")
def track(
    log: LogPath,
    nodes: Annotated[Path | None, Option(metavar="FILE", help="The nodes' positions: node,x,y[,z].")] = None,
    start: Starts = None,
    carrier: Carrier = None,
    wave_speed: WaveSpeed = None,
    height: Height = None,
    filter_name: Annotated[
        str | None,
        Option("--filter", metavar="NAME", help="auto (default), or a paper's: ekf, cnls-ekf, ekf-vc and more."),
    ] = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the paths: PNG, SVG or PDF.")] = None,
    truth: Annotated[Path | None, Option(metavar="FILE", help="Score against it: time,target,x,y.")] = None,
    output: Output = None,
) -> None:
    """Turn readings into fixes."""
    from dopplernet.cli.track import TrackOptions, track_log

    gc.disable()  # it would go over the log's rows again and again, and they hold no cycles
    track_log(log, nodes, start, TrackOptions(filter_name, carrier, wave_speed, height), output, plot, truth)


@app.command(epilog="Example: dopplernet survey ranges.csv --tape a1,a5,31.42 --plot map.png -o nodes.csv")
def survey(
    log: LogPath,
    nodes: Annotated[
        Path | None, Option(metavar="FILE", help="Heights, and the positions that are known: node,x,y[,z].")
    ] = None,
    height: Height = None,
    tape: Annotated[
        list[str] | None, Option(metavar="A,B,METRES", help="A distance measured by hand. It sets the scale.")
    ] = None,
    distributed: Annotated[bool, Option("--distributed", help="Run the anchors' own actors, on virtual time.")] = False,
    loss: Annotated[
        float | None, Option(metavar="FRACTION", min=0, max=0.9, callback=_finite, help="Of their messages.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="Seeds that loss.")] = 0,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw the map: PNG, SVG or PDF.")] = None,
    output: Output = None,
) -> None:
    """Place the nodes from their ranges to a tag that walked among them."""
    from dopplernet.cli.survey import SurveyOptions, survey_log

    raise typer.Exit(survey_log(log, nodes, SurveyOptions(height, tape or [], distributed, loss, seed), output, plot))


@app.command(epilog="Example: dopplernet place yard.toml nodes.csv -o yard-surveyed.toml")
def place(
    site: SiteName,
    nodes: Annotated[Path, Argument(metavar="NODES", help="A survey's table: node,x,y[,z].")],
    output: Output = None,
) -> None:
    """Write surveyed positions into a copy of a site file."""
    from dopplernet.cli.place import place_nodes

    place_nodes(site, nodes, output)


@app.command(epilog="Example: dopplernet plan walk -o walk.png")
def plan(
    site: SiteName,
    speed: Annotated[
        float | None,
        Option(metavar="M/S", min=0.01, max=100, callback=_positive, help="Default: that of the site's targets."),
    ] = None,
    output: Annotated[Path, Option("-o", "--output", metavar="FILE", help="The picture: PNG, SVG or PDF.")] = Path(
        "plan.png"
    ),
) -> None:
    """Show the accuracy that a layout allows, and where one more node helps most."""
    from dopplernet.cli.plan import plan_site

    plan_site(site, speed, output)


@app.command(epilog="Example: dopplernet signal car.wav --as radar --carrier 10.525e9 --plot car.png")
def signal(
    file: Annotated[Path, Argument(metavar="FILE", help="WAV, SigMF or raw samples such as .cu8; - for a pipe.")],
    kind: Annotated[str, Option("--as", metavar="radar|beat", help="A range rate in m/s, or a beat in Hz.")],
    carrier: Annotated[
        float | None, Option(metavar="HZ", callback=_positive, help="The radar's. Default: the file's, or 24.125e9.")
    ] = None,
    rate: Annotated[
        float | None, Option(metavar="HZ", callback=_positive, help="Samples a second. Default: the file's.")
    ] = None,
    window: Annotated[float, Option(metavar="S", callback=_positive, help="The length of one reading.")] = 0.4,
    method: Annotated[
        str, Option(metavar="NAME", help="Or a paper's: autocorrelation for radar, peaks for a beat.")
    ] = "spectrum",
    datatype: Annotated[
        str | None, Option("--format", metavar="TYPE", help="Of raw samples, in SigMF's terms: cu8, ci16_le, rf32_le.")
    ] = None,
    speeds: Annotated[str | None, Option(metavar="LEAST,MOST", help="The radar's band, in m/s.")] = None,
    receding: Annotated[
        bool, Option("--positive-receding", help="A positive I/Q frequency moves away from the radar.")
    ] = False,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw a spectrogram: PNG, SVG or PDF.")] = None,
    output: Output = None,
) -> None:
    """Turn raw samples into readings."""
    from dopplernet.cli.signal import SignalOptions, read_signal

    read_signal(file, SignalOptions(kind, carrier, rate, window, method, datatype, speeds, receding), output, plot)


@app.command(epilog="Example: dopplernet experiment scheduling --study mix --out runs/mix")
def experiment(
    name: Annotated[
        str, Argument(metavar="NAME|FILE", help="An experiment file, or a bundled one: scheduling, driving, papers.")
    ],
    out: Annotated[Path, Option(metavar="DIR", help="For the report. Trials that are already there are kept.")],
    study: Annotated[str | None, Option(metavar="NAME", help="Run only this one.")] = None,
    seeds: Annotated[int | None, Option(metavar="N", min=1, help="Default: as each study says.")] = None,
    jobs: Annotated[int | None, Option(metavar="N", min=1, help="Processes. Default: one for each core.")] = None,
    cluster: Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask scheduler's workers.")] = None,
) -> None:
    """Sweep settings, policies and seeds, and write a report."""
    from dopplernet.cli.experiment import run_experiment

    raise typer.Exit(run_experiment(name, out, seeds, study, jobs, cluster))


@app.command(
    epilog="Example: dopplernet goto robot rover 20,10 30,20", context_settings={"ignore_unknown_options": True}
)
def goto(
    site: SiteName,
    robot: Annotated[str, Argument(metavar="ROBOT", help="Its id.")],
    waypoints: Annotated[list[str], Argument(metavar="X,Y...", help="In metres.")],
    broker: BrokerUrl = None,
) -> None:
    """Send a running site's robot through waypoints."""
    from dopplernet.cli.orders import order_robots

    raise typer.Exit(order_robots(site, robot, waypoints, broker))


@app.command(epilog="Example: dopplernet stop robot rover")
def stop(
    site: SiteName,
    robot: Annotated[str | None, Argument(metavar="[ROBOT]", help="Its id. Default: all.")] = None,
    broker: BrokerUrl = None,
) -> None:
    """Stop a running site's robots."""
    from dopplernet.cli.orders import order_robots

    raise typer.Exit(order_robots(site, robot, [], broker))


@app.command(epilog="Example: dopplernet replay runs/first/recording.mcap --open")
def replay(
    recording: Recording,
    web: Annotated[int, Option(metavar="PORT", min=0, max=65535, help="Default: a free one.")] = 0,
    listen: Annotated[str, Option(metavar="ADDRESS", help="Any but loopback needs a token.")] = "127.0.0.1",
    site: Annotated[str | None, Option(metavar="FILE", help="The site file, for its floor plan.")] = None,
    opens: Opens = False,
) -> None:
    """Play a recording on the map, with pause and seek."""
    from dopplernet.cli.replay import replay_recording

    replay_recording(recording, site, listen, web, opens=opens)


@app.command(epilog="Example: dopplernet export runs/first/recording.mcap -o tracks.geojson")
def export(recording: Recording, output: Output = None) -> None:
    """Convert a recording: to .csv, .geojson, .jsonl for omlox, or .mcap for Foxglove."""
    from dopplernet.cli.export import export_recording

    export_recording(recording, output)


@app.command(epilog="Example: dopplernet doctor yard.toml a1")
def doctor(site: SiteName, node: Annotated[str, Argument(metavar="NODE", help="Its id.")]) -> None:
    """Probe a node's devices on this machine, and say what to put right."""
    from dopplernet.cli.doctor import examine_node

    raise typer.Exit(examine_node(site, node))


@app.command(epilog="Example: dopplernet init yard.toml")
def init(file: Annotated[Path, Argument(metavar="[FILE]")] = Path("site.toml")) -> None:
    """Write a commented site file to start from."""
    from dopplernet.cli.check import init_site

    init_site(file)


@app.command(epilog="Example: dopplernet check yard.toml")
def check(site: SiteName, quick: Annotated[bool, Option("--quick", help="Leave out the geometry.")] = False) -> None:
    """Validate a site file, and say what is doubtful in it."""
    from dopplernet.cli.check import check_site

    raise typer.Exit(check_site(site, quick=quick))


def _prepare_ssh() -> None:
    try:
        from gevent import monkey

        monkey.patch_all()  # before anything opens a socket, so that hosts are served side by side
        import_module("pyinfra.api")
    except ImportError as error:
        raise InputError("this command needs pyinfra; pip install 'pyinfra>=3.2,<4'") from error


@app.command(epilog="Example: dopplernet deploy yard.toml --dry-run")
def deploy(
    site: SiteName,
    limit: Annotated[list[str] | None, Option(metavar="HOST,...", help="Only these hosts.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Say what would change.")] = False,
    rollback: Annotated[bool, Option("--rollback", help="Go back to the release before.")] = False,
) -> None:
    """Install or upgrade a site on its hosts, over SSH."""
    _prepare_ssh()
    from dopplernet.cli.fleet import deploy_site

    raise typer.Exit(deploy_site(site, limit or [], dry_run=dry_run, rollback=rollback))


@app.command(epilog="Example: dopplernet revoke yard.toml cart")
def revoke(
    site: SiteName,
    node: Annotated[str, Argument(metavar="NODE", help="Its id, or operator, or viewer.")],
    reissue: Annotated[bool, Option("--reissue", help="And give it a new key.")] = False,
) -> None:
    """Shut one key out of a fleet."""
    _prepare_ssh()
    from dopplernet.cli.fleet import revoke_key

    raise typer.Exit(revoke_key(site, node, reissue=reissue))


@app.command(epilog="Example: dopplernet status yard.toml")
def status(site: SiteName, broker: BrokerUrl = None) -> None:
    """Show the nodes, fixes and warnings of a fleet or a local run."""
    from dopplernet.cli.status import show_status

    raise typer.Exit(show_status(site, broker))


@app.command(epilog="Example: dopplernet logs yard.toml a1 --follow")
def logs(
    site: SiteName,
    node: Annotated[str | None, Argument(metavar="[NODE]", help="Its id. Default: all.")] = None,
    lines: Annotated[int, Option("-n", "--lines", metavar="N", min=1, help="From each host.")] = 50,
    follow: Annotated[bool, Option("-f", "--follow", help="Go on until Ctrl-C.")] = False,
) -> None:
    """Show a fleet's logs, over SSH."""
    _prepare_ssh()
    from dopplernet.cli.fleet import show_logs

    raise typer.Exit(show_logs(site, node, lines, follow=follow))


@app.command(epilog="Example: dopplernet node yard.toml a1 --broker mqtt://127.0.0.1:1883")
def node(
    site: SiteName,
    node_id: Annotated[str, Argument(metavar="ID")],
    broker: BrokerUrl = None,
    key: Annotated[Path | None, Option(metavar="FILE", help="Its key to a fleet's broker.")] = None,
    out: Annotated[Path, Option(metavar="DIR", help="For the recorder.")] = Path("recordings"),
    only_safe: Annotated[bool, Option("--make-safe", help="Only silence its carrier and halt its wheels.")] = False,
) -> None:
    """Run one node, as systemd does."""
    from dopplernet.cli.node import run_node

    raise typer.Exit(run_node(site, node_id, broker, key, out, only_safe=only_safe))


class _StandardError(logging.Handler):
    """Looks the stream up each time, because a live table takes it over while it is shown."""

    def emit(self, record: logging.LogRecord) -> None:
        print(f"warning: {record.getMessage()}", file=sys.stderr)


def run_app() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # tables are UTF-8, whatever the locale
        sys.stdout.reconfigure(encoding="utf-8")
    logging.getLogger("dopplernet").addHandler(_StandardError())
    try:
        app(prog_name="dopplernet")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        print(f"error: {error.filename or 'output'}: {error.strerror or error}", file=sys.stderr)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or Python would try again to flush it
        sys.exit(2)
