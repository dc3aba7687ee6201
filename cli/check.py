"""The commands `init` and `check`, which write a starter site file and validate a site file."""

from __future__ import annotations

import logging
from importlib import resources
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dopplernet.analysis.site_warnings import site_warnings
from dopplernet.cli.support.arguments import SiteName
from dopplernet.deploy.fleet.layout import hosts_of
from dopplernet.deploy.site.loading import load_site
from dopplernet.deploy.site.schema import Equipped, Site
from dopplernet.deploy.wiring.members import running_nodes
from dopplernet.deploy.wiring.run import Run
from dopplernet.formats.output import check_output
from dopplernet.formats.text import InputError

log = logging.getLogger(__name__)


def init(path: Annotated[Path, Argument(metavar="[FILE]")] = Path("site.toml")) -> None:
    """Example: dopplernet init yard.toml"""
    check_output(path, [])
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(resources.files("dopplernet.deploy.site").joinpath("template.toml").read_text("utf-8"))
    except FileExistsError:
        raise InputError(f"{path}: it is there already; name another file") from None
    print(f"Wrote {path}. Edit it, then try `dopplernet check {path}` and `dopplernet run {path} --web 0 --open`.")


def check(name: SiteName, quick: Annotated[bool, Option("--quick", help="Leave out the geometry.")] = False) -> int:
    """Example: dopplernet check yard.toml"""
    site = load_site(name)
    try:
        hosts = hosts_of(site) if site.fleet else {}
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    warnings = [] if quick else site_warnings(site)
    for words in warnings:
        log.warning("%s", words)
    where = f" on {len(hosts)} hosts" if hosts else ""
    verdict = "1 warning" if len(warnings) == 1 else f"{len(warnings) or 'no'} warnings"
    nodes = [node for _, node in running_nodes(Run.of_fleet(site))]
    print(f"{name} is valid: {len(nodes)} nodes{where}, with {verdict}")
    print(f"The network's own are {', '.join(node.id for node in nodes if not isinstance(node, Equipped))}")
    if note := _note_on_network_faults(site):
        print(note)
    return 1 if warnings else 0


def _note_on_network_faults(site: Site) -> str | None:
    """Return a note if the site sets emulated loss or delay that its real runs will ignore.

    This is not a warning, because one site file may serve both for rehearsals and for the real site.
    """
    keys = [f"emulation.{key}" for key in ("loss", "delay_s", "jitter_s") if getattr(site.emulation, key)]
    if not keys or (site.fleet is None and site.has_emulated_nodes()):
        return None
    where = "the fleet" if site.fleet else "a run in which nothing is emulated"
    return f"Only emulated runs use {' and '.join(keys)}; no messages are lost or delayed on purpose in {where}"
