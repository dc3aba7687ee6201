"""Builds a site's actors, each with its bus, clock and devices."""

from __future__ import annotations

import random
from functools import partial

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.transport.bus import Impairment
from dopplernet.broker.transport.connect import Broker, make_bus
from dopplernet.broker.transport.credential import Credential
from dopplernet.deploy.wiring.equipment import equip
from dopplernet.deploy.wiring.members import role_of
from dopplernet.deploy.wiring.role import Need, Role, Supplies
from dopplernet.deploy.wiring.run import Member, Run
from dopplernet.deploy.wiring.scenery import scenery_of
from dopplernet.nodes.player import Player


def build(
    run: Run, member: Member, broker: Broker, *, restarted: bool = False, credential: Credential | None = None
) -> Actor:
    """Returns the member's actor, not yet connected. The caller sets the origin of its clock."""
    role = role_of(member)
    runtime = _runtime(run, role, member.id, broker, credential)
    node = run.site.find_equipped(member.id)
    if node is not None and run.playback is not None:
        return Player(runtime, run.playback.readings.get(member.id, ()), restarted=restarted)
    devices = equip(runtime, run, node) if node else {}
    return role.build(Supplies(runtime, run, devices, partial(scenery_of, run), restarted, credential))


def _runtime(run: Run, role: Role, node_id: str, broker: Broker, credential: Credential | None) -> Runtime:
    emulation = run.site.emulation
    # A log's rows are on one clock already.
    is_reference = role.has_site_time(run) or run.mode.plays_log
    clock = run.clock()
    impairment = Impairment()
    if run.emulates_network():
        if not is_reference:
            draws = random.Random(f"{run.seed}/clock/{node_id}")
            clock.offset_s = draws.uniform(-1, 1) * emulation.clock_offset_s
            clock.drift = draws.uniform(-1, 1) * emulation.clock_drift_ppm * 1e-6
        # A run is scored from its recording, which must show what the nodes did and not what the recorder missed.
        loss = 0.0 if Need.RECORDINGS_FOLDER in role.needs else emulation.loss
        impairment = Impairment(loss, emulation.delay_s, emulation.jitter_s, run.seed)
    bus = make_bus(broker, run.site.site.name, node_id, impairment, credential)
    return Runtime(bus, clock, is_reference=is_reference)
