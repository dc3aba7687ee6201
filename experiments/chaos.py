"""Injects seeded faults into the real actors on virtual time, and checks the rules that must hold throughout.

python -m dopplernet.experiments.chaos FIRST_SEED COUNT    # each seed is one run
python -m dopplernet.experiments.chaos hours HOURS         # one long run, which reports its memory
"""

from __future__ import annotations

import asyncio
import itertools
import multiprocessing
import os
import random
import sys
import tempfile
import tomllib
from collections import defaultdict
from pathlib import Path

from dopplernet.broker.actor import ClockError
from dopplernet.broker.codec import Envelope, decode
from dopplernet.broker.messages import Fix, Grant, Health, Heard, Listen, Receipt
from dopplernet.broker.recording.files import parts_of
from dopplernet.broker.time.virtual import run_on_virtual_time
from dopplernet.broker.transport.bus import Impairment
from dopplernet.deploy.local.virtual import VirtualNetwork
from dopplernet.deploy.site.loading import site_from, site_text
from dopplernet.deploy.wiring.members import members_of
from dopplernet.deploy.wiring.run import Run
from dopplernet.experiments.bench.measure import memory_mb, with_one_thread
from dopplernet.experiments.chaos_orders import ROBOT, Senders, broken_order_rules

CALM_S = 2.0
FAULTS = 4
RECOVERY_S = 7.0
SETTLED_S = 3.0
POLICIES = ("auto", "round-robin", "shared", "priority")
KINDS = ("loss", "delay", "repeats", "reordering", "partition", "restart", "outage", "clock step")


def _run(seed: int, recording: Path | None = None, **sections: object) -> Run:
    changes = {"crowd": [{"count": 3}], "estimator": [{"id": "e1"}, {"id": "e2"}], **sections}
    return Run(site_from(tomllib.loads(site_text("crowd")) | changes, seed), recording, seed)


class Chaos:
    """Strikes a virtual network with random faults, and keeps a description of each in `story`."""

    def __init__(self, run: Run, kinds: tuple[str, ...] = KINDS) -> None:
        self._kinds = kinds
        self.network = VirtualNetwork(run)
        self.story: list[str] = []
        self._draws = random.Random(f"{run.seed}/chaos")
        self._nodes = [member.id for member in members_of(run) if member.role != "world"]
        self._robots = [robot.id for robot in run.site.robot]

    async def advance(self, span_s: float) -> None:
        """Let time pass. A node that exits because its clock jumped is restarted, as a supervisor would restart it."""
        loop = asyncio.get_running_loop()
        until_s = loop.time() + span_s
        while (left_s := until_s - loop.time()) > 1e-6:
            try:
                await self.network.advance(left_s)
            except ClockError as error:
                await self.network.restart(error.node)

    async def strike(self) -> None:
        draws, network = self._draws, self.network
        kind = draws.choice(self._kinds)
        span_s = draws.uniform(0.5, 4)
        node = draws.choice([*self._nodes, "scheduler", "e1", "e2", "tag1", *self._robots * 3])
        cut_off = frozenset(draws.sample(self._nodes, draws.randint(1, len(self._nodes) // 2)))
        faults = {
            "loss": Impairment(loss=draws.uniform(0.1, 0.8)),
            "delay": Impairment(delay_s=draws.uniform(0.01, 0.6)),
            "repeats": Impairment(repeats=0.5, jitter_s=0.01),
            "reordering": Impairment(jitter_s=draws.uniform(0.01, 0.3)),
        }
        detail = faults.get(kind) or (sorted(cut_off) if kind == "partition" else node)
        self.story.append(f"{asyncio.get_running_loop().time():.1f} s: {kind} for {span_s:.1f} s: {detail}")
        for name in self._nodes:
            others = frozenset(self._nodes) - cut_off if name in cut_off else cut_off
            network.actors[name].runtime.bus.impair(
                Impairment(cut_off_from=others) if kind == "partition" else faults.get(kind)
            )
        if kind == "clock step" and node != "scheduler":
            network.actors[node].runtime.clock.offset_s += draws.choice([-1, 1]) * 10 ** draws.uniform(-0.3, 4)
        elif kind in ("restart", "outage"):
            await (network.restart if kind == "restart" else network.stop)(node)
        await self.advance(span_s)
        if kind == "outage":
            await network.restart(node)
        for name in self._nodes:
            network.actors[name].runtime.bus.impair(None)


def broken_rules(envelopes: list[Envelope], tags: list[str], settled_s: float) -> list[str]:
    """Return a message for each rule that the run's messages break.

    Values that are not finite need no rule, because the codec refuses them, which fails the run.
    """
    bodies = [envelope.body for envelope in envelopes]
    found = []
    listening = defaultdict[str, set[float]](set)
    for body in bodies:
        if isinstance(body, Listen):
            listening[body.node].add(body.start_s)
        elif isinstance(body, Health) and body.state == "offline":
            listening.pop(body.node, None)  # the world still answers a receiver that has stopped, but nobody hears that
        elif isinstance(body, Heard) and body.collided and body.start_s in listening[body.node]:
            found.append(f"carriers collided at {body.node} at {body.start_s:.1f} s")
    grants = sorted({body for body in bodies if isinstance(body, Grant)}, key=lambda grant: grant.start_s)
    found += [f"two grants overlap at {b.start_s:.1f} s" for a, b in itertools.pairwise(grants) if b.start_s < a.end_s]
    times_s = defaultdict[tuple[str, str], list[float]](list)
    owners = defaultdict[str, set[str]](set)
    for envelope in envelopes:
        if isinstance(fix := envelope.body, Fix):
            times_s[fix.target, envelope.sender].append(fix.time_s)
            if fix.time_s > settled_s:
                owners[fix.target].add(envelope.sender)
        elif isinstance(envelope.body, Receipt):
            times_s[envelope.body.target, "itself"].append(envelope.body.fix.time_s)
    for (tag, sender), own in times_s.items():
        found += [
            f"{tag}'s fixes from {sender} go back in time at {a:.1f} s" for a, b in itertools.pairwise(own) if b <= a
        ]
    for tag in tags:
        if not any(time_s > settled_s for time_s in times_s[tag, "itself"]):
            found.append(f"{tag} gets no fixes after all has healed")
        elif len(owners[tag]) > 1:
            found.append(f"{tag} still has two owners after all has healed")
    return found


def try_seed(seed: int) -> str:
    """Run one seed. Return "" if all rules held, and otherwise a report of what broke and of the faults."""
    robot = {"id": ROBOT, "start": [25, 15], "weight": 1}
    run = _run(seed, schedule={"policy": POLICIES[seed % len(POLICIES)]}, robot=[robot])
    envelopes = list[Envelope]()
    chaos = Chaos(run)
    chaos.network.hub.taps.append(lambda payload: envelopes.append(decode(payload)))
    senders = Senders(chaos.network.hub, run.site.site.name, seed)

    async def order_when_healed() -> list[str]:
        """Check that orders work again, since a robot that refused every goto would break no other rule."""
        await asyncio.sleep(RECOVERY_S - SETTLED_S / 2)
        failures = [await senders.operate(waypoints_m) for waypoints_m in ([(30.0, 15.0)], [])]
        return [f"an order fails after all has healed: {failure}" for failure in failures if failure]

    async def main() -> tuple[float, list[str]]:
        async with chaos.network:
            async with senders.busy():
                await chaos.advance(CALM_S)
                for _ in range(FAULTS):
                    await chaos.strike()
            ordering = asyncio.create_task(order_when_healed())
            await chaos.advance(RECOVERY_S)
            return asyncio.get_running_loop().time() - SETTLED_S, await ordering

    try:
        settled_s, found = run_on_virtual_time(main())
        found += broken_order_rules(senders.given.values(), (envelope.body for envelope in envelopes))
        found += broken_rules(envelopes, [tag.id for tag in run.site.tag], settled_s)
    except Exception as error:
        found = [f"an actor failed: {error!r}"]
    return "\n  ".join([f"seed {seed}: {'; '.join(found[:3])}", *chaos.story]) if found else ""


async def soak(hours: int, folder: Path) -> None:
    """Run for hours with a fault every ten minutes, printing memory use. No node restarts, as that hides leaks."""
    tag = {"count": 2, "pause_s": [0, 120]}
    run = _run(0, folder / "recording.mcap", crowd=[tag], recorder={"max_mb": 16}, schedule={"guard_s": 1.3})
    chaos = Chaos(run, KINDS[: KINDS.index("restart")])
    async with chaos.network:
        for hour in range(1, hours + 1):
            for _ in range(6):
                await chaos.strike()
                await chaos.advance(600)
            disk_mb = sum(path.stat().st_size for path in parts_of(folder / "recording.mcap")) / 2**20
            print(f"hour {hour}: RSS {memory_mb(os.getpid())[0]:.1f} MB, recording {disk_mb:.1f} MB", flush=True)


def main(first: str = "0", count: str = "1000") -> int:
    if first == "hours":
        with tempfile.TemporaryDirectory() as folder:
            run_on_virtual_time(soak(int(count), Path(folder)))
        return 0
    failures = 0
    with multiprocessing.Pool() as pool:
        for complaint in filter(None, pool.imap(try_seed, range(int(first), int(first) + int(count)))):
            failures += 1
            print(complaint, flush=True)
    print(f"{int(count) - failures} passed, {failures} failed")
    return 1 if failures else 0


if __name__ == "__main__":
    with_one_thread(__spec__.name)
    sys.exit(main(*sys.argv[1:]))
