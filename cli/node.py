"""The command `node`, which runs one member of a fleet in this process."""

from __future__ import annotations

import asyncio
import logging
import os
import sys
from pathlib import Path
from typing import Annotated

import zmq
from typer import Argument, Option

from dopplernet.broker.actor import ClockError
from dopplernet.broker.recording.files import RECORDING
from dopplernet.broker.transport.address import Endpoints, parse_url
from dopplernet.broker.transport.bus import BusError
from dopplernet.broker.transport.credential import Credential
from dopplernet.cli.support.arguments import BrokerUrl, SiteName
from dopplernet.deploy.fleet.layout import BROKER
from dopplernet.deploy.fleet.service import serve_member, serve_proxy
from dopplernet.deploy.local.child import run_punctually
from dopplernet.deploy.site.loading import find_node, load_site
from dopplernet.deploy.site.schema import Equipped, Site
from dopplernet.deploy.wiring.equipment import make_safe
from dopplernet.deploy.wiring.members import has_need, members_of
from dopplernet.deploy.wiring.role import Need
from dopplernet.deploy.wiring.run import Mode, Run
from dopplernet.formats.text import InputError, suggest

log = logging.getLogger(__name__)


def node(
    name: SiteName,
    node_id: Annotated[str, Argument(metavar="ID")],
    broker: BrokerUrl = None,
    key: Annotated[Path | None, Option(metavar="FILE", help="Its key to a fleet's broker.")] = None,
    out: Annotated[Path, Option(metavar="DIR", help="For the recorder.")] = Path("recordings"),
    only_safe: Annotated[bool, Option("--make-safe", help="Only silence its carrier and halt its wheels.")] = False,
) -> int:
    """Example: dopplernet node yard.toml a1 --broker mqtt://127.0.0.1:1883"""
    site = load_site(name)
    if only_safe:
        _, config = find_node(site, name, node_id)
        if isinstance(config, Equipped):
            for words in asyncio.run(make_safe(site, config)):
                log.warning("%s may still be on: %s", node_id, words)
        return 0
    try:
        if node_id == BROKER.id:
            return _run_proxy(name, site, key)
        state = os.environ.get("STATE_DIRECTORY")  # from systemd
        folder = Path(state) if state else None
        run = Run(site, out / RECORDING, mode=Mode.FLEET, state_folder=folder)
        members = {member.id: member for member in members_of(run)}
        if (member := members.get(node_id)) is None:
            raise InputError(f"{name}: there is no node {node_id!r}; {suggest(node_id, list(members)[:50])}")
        credential = Credential(key) if key else None
        if not (url := broker or (credential and credential.secrets.broker)):
            raise InputError("the node must be told where its broker is; give --key, or --broker for one with no keys")
        if has_need(member, Need.RECORDINGS_FOLDER):
            out.mkdir(parents=True, exist_ok=True)
        run_punctually(serve_member(run, member, parse_url(url), credential))
    except BusError as error:
        raise InputError(str(error)) from error
    except ClockError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


def _run_proxy(name: str, site: Site, key: Path | None) -> int:
    if not (site.fleet and key and isinstance(endpoints := parse_url(site.fleet.broker), Endpoints)):
        raise InputError(
            f"{name}: only a ZeroMQ fleet has this broker; set fleet.broker to zmq://HOST:PORT, and give --key"
        )
    try:
        serve_proxy(endpoints, key)
    except (zmq.ZMQError, ValueError) as error:
        raise InputError(f"{name}: the broker cannot start ({error}); check its address, and the key file") from error
    return 0
