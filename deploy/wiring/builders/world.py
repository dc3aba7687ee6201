"""Builds the process that runs the emulated world."""

from __future__ import annotations

from dopplernet.deploy.wiring.role import Supplies
from dopplernet.deploy.wiring.run import Mode
from dopplernet.deploy.wiring.world import build_scene
from dopplernet.hardware.emulated.world import World


def build_world(supplies: Supplies) -> World:
    run = supplies.run
    scene = build_scene(run.site, run.seed)
    if run.mode is Mode.SIMULATED:
        from dopplernet.deploy.wiring.simulators import simulators  # most runs need none of them

        for simulator in simulators(run.site, scene, supplies.runtime.clock, run.seed):
            supplies.runtime.attach(simulator.serve)
    return World(supplies.runtime, scene, from_samples=run.site.emulation.depth == "samples")
