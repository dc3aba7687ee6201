"""The command `replay`, which plays a recording on the map."""

from __future__ import annotations

import asyncio
import signal
from pathlib import Path
from typing import Annotated

from typer import Option

from dopplernet.broker.recording.files import chunks_of
from dopplernet.cli.support.arguments import Opens, Recording
from dopplernet.cli.support.page import claim_port, show_address
from dopplernet.deploy.site.loading import load_site
from dopplernet.deploy.wiring.builders.gateway import token_for
from dopplernet.estimator.models.kinds import models_with
from dopplernet.estimator.models.model import Wave
from dopplernet.formats.logs.loading import load_header
from dopplernet.formats.text import InputError
from dopplernet.nodes.gateway.guard import Guard
from dopplernet.nodes.gateway.replay import Replay
from dopplernet.nodes.gateway.residuals import Physics
from dopplernet.nodes.gateway.server import Server


def replay(
    path: Recording,
    web: Annotated[int, Option(metavar="PORT", min=0, max=65535, help="Default: a free one.")] = 0,
    listen: Annotated[str, Option(metavar="ADDRESS", help="Any but loopback needs a token.")] = "127.0.0.1",
    site: Annotated[str | None, Option(metavar="FILE", help="The site file, for its floor plan and models.")] = None,
    opens: Opens = False,
) -> None:
    """Example: dopplernet replay runs/first/recording.mcap --open"""
    header = load_header(path)
    if not (chunks := chunks_of(path)):
        raise InputError(f"{path}: there are no messages in it; see the warnings of the run that made it")
    given = load_site(site, complete=False) if site else None
    plan, models = (given.site.floor_plan, given.tracking.own_models()) if given else (None, ())
    wave = Wave.of(header.wave_speed_mps, header.carrier_hz)
    physics = Physics(models_with(models), wave, header.target_heights_m, header.height_m, header.range_offsets_m)
    player = Replay(header.scenery, chunks)
    server = Server(player, Guard(token_for(listen)), physics, Path(plan.image) if plan else None, player=player)
    asyncio.run(_serve(server, player, listen, claim_port(listen, web), opens))


async def _serve(server: Server, player: Replay, listen: str, port: int, opens: bool) -> None:
    async with asyncio.TaskGroup() as group:
        serving = group.create_task(server.serve(listen, port, lambda _: show_address(listen, port, opens=opens)))
        playing = group.create_task(player.play())
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, lambda: (serving.cancel(), playing.cancel()))
