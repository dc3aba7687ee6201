"""Lists the commands. Each is imported only when it is run, so that `--help` is quick.

The command NAME is the function NAME in cli/NAME.py, unless SHARED_FILES names another file. The function's docstring
is the example in its help, and it may return an exit status.
"""

import io
import logging
import os
import sys
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from dopplernet.formats.plugins.own_code import user_code_errors
from dopplernet.formats.text import InputError

JOBS = {
    "Describe a site": {
        "init": "Write a commented site file to start from.",
        "check": "Validate a site file, and say what is doubtful in it.",
        "plan": "Show the accuracy that a layout allows, and where one more node helps most.",
        "place": "Write surveyed positions into a copy of a site file.",
    },
    "Run it on this machine": {
        "run": "Run a site's network, with one process for each node.",
        "replay": "Play a recording on the map, with pause and seek.",
        "experiment": "Sweep settings, policies and seeds, and write a report.",
        "prepare": "Compile the tracker now, and not at its first use.",
    },
    "Work on recorded data": {
        "track": "Turn readings into fixes.",
        "survey": "Place the nodes from their ranges to a tag that walked among them.",
        "signal": "Turn raw samples into readings.",
        "export": "Convert a recording: to .csv, .geojson, .jsonl for omlox, or .mcap for Foxglove.",
    },
    "Ask the store": {
        "where": "Say where each target is, or was.",
        "history": "Give a target's stored fixes.",
    },
    "Run it on a fleet": {
        "deploy": "Install or upgrade a site on its hosts, over SSH.",
        "status": "Show the nodes, fixes and warnings of a fleet or a local run.",
        "logs": "Show a fleet's logs, over SSH.",
        "doctor": "Probe a node's devices on this machine, and say what to put right.",
        "revoke": "Shut one key out of a fleet.",
        "node": "Run one node, as systemd does.",
    },
    "Drive a robot": {
        "goto": "Send a running site's robot through waypoints.",
        "stop": "Stop a running site's robots.",
    },
}
SUMMARIES = {name: summary for commands in JOBS.values() for name, summary in commands.items()}
SHARED_FILES = {"init": "check", "goto": "orders", "stop": "orders", "where": "history"} | dict.fromkeys(
    ("deploy", "revoke", "logs"), "fleet"
)


class _Commands(TyperGroup):
    """Lists the commands in groups, and loads each only when it is asked for."""

    def __init__(self, **settings: Any) -> None:
        settings["commands"] = dict.fromkeys(SUMMARIES)
        super().__init__(**settings)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        return load_command(cmd_name) if cmd_name in SUMMARIES else None

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for job, commands in JOBS.items():
            with formatter.section(job):
                formatter.write_dl([(name.ljust(max(map(len, SUMMARIES))), words) for name, words in commands.items()])

    def invoke(self, ctx: Any) -> None:
        raise typer.Exit(super().invoke(ctx) or 0)


def load_command(name: str) -> Any:
    function = getattr(import_module(f"dopplernet.cli.{SHARED_FILES.get(name, name)}"), name)
    alone = typer.Typer(add_completion=False, rich_markup_mode=None)
    settings = {"ignore_unknown_options": name == "goto"}  # a waypoint may begin with a minus
    alone.command(help=SUMMARIES[name], epilog=function.__doc__, context_settings=settings)(function)
    return typer.main.get_command(alone)


app = typer.Typer(cls=_Commands, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"dopplernet {version('dopplernet')}")
        raise typer.Exit


@app.callback()
def options(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Track tags by their Doppler shifts, with a network of small nodes."""


class _StandardError(logging.Handler):
    """Logs to sys.stderr, which it looks up each time because a live table replaces that stream while shown."""

    def emit(self, record: logging.LogRecord) -> None:
        print(f"{'warning' if record.levelno > logging.INFO else 'note'}: {record.getMessage()}", file=sys.stderr)


def run_app() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # tables are UTF-8, whatever the locale
        sys.stdout.reconfigure(encoding="utf-8")
    logging.getLogger("dopplernet").addHandler(_StandardError())
    logging.getLogger("dopplernet").setLevel(logging.INFO if sys.stderr.isatty() else logging.WARNING)
    try:
        with user_code_errors():
            app(prog_name="dopplernet")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        print(f"error: {error.filename or 'output'}: {error.strerror or error}", file=sys.stderr)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # otherwise Python tries to flush stdout again at exit
        sys.exit(2)
