import asyncio
import resource

import pytest

from dopplernet.analysis.outcome import Outcome
from dopplernet.broker.codec import Envelope
from dopplernet.broker.messages import (
    Carrier,
    Drive,
    Grant,
    Health,
    Heard,
    Listen,
    Order,
    Progress,
    Receipt,
    SyncRequest,
)
from dopplernet.broker.recording.files import parts_of, read_header, read_messages
from dopplernet.broker.transport.memory import MemoryHub
from dopplernet.deploy.local.virtual import VirtualNetwork
from dopplernet.deploy.wiring.actors import build
from dopplernet.deploy.wiring.run import Member, Mode, Run
from dopplernet.experiments.chaos import broken_rules, try_seed
from dopplernet.experiments.chaos_orders import broken_order_rules
from dopplernet.nodes.support.order_log import OrderLog
from tests.support import Bystander, fix_at, now_s, on_virtual_time, serving, site_like

LISTEN = Listen("a1", 434e6, 1, 1.4, "iq")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_the_rules_hold_through_seeded_faults(seed):
    assert try_seed(seed) == ""


@pytest.mark.slow
def test_the_faults_catch_a_robot_that_obeys_gotos_as_they_come(monkeypatch):
    monkeypatch.setattr(OrderLog, "_judge_goto", lambda *_: "")
    assert any("drives after it has acknowledged" in try_seed(seed) for seed in range(8))


def test_the_faults_catch_a_robot_that_obeys_no_goto(monkeypatch):
    monkeypatch.setattr(OrderLog, "_judge_goto", lambda *_: "no")
    assert "an order fails after all has healed" in try_seed(0)


def test_after_a_stop_the_wheels_may_turn_only_for_a_later_goto():
    given = [Order("rover", "old", 0, ((1, 1),)), Order("rover", "stop", 0, ()), Order("rover", "new", 0, ((1, 1),))]
    old, stop, new = (Progress("rover", "idle", "", (), None, order.id) for order in given)
    turn = Drive("rover", -0.1, 0.1)
    stories = ([old, turn, stop, turn, new, turn], [stop, turn, old], [stop, turn, stop], [stop, turn])
    assert [len(broken_order_rules(given, story)) for story in stories] == [0, 1, 1, 1]


def test_a_collision_counts_unless_its_receiver_had_stopped():
    def rules(*between):
        return broken_rules(
            [Envelope(1, "a1", 0, body) for body in (LISTEN, *between, Heard("a1", 1, None, True))], [], 0
        )

    assert [len(rules(Health(node, "anchor", "offline"))) for node in ("a1", "a2")] == [0, 1]


def test_each_rule_can_be_broken():
    grants = [Grant(start_s, 0.4, (), Carrier("mast", 1), ()) for start_s in (1, 1.2)]
    bodies = [("a1", LISTEN), ("world", Heard("a1", 1, None, True)), *(("scheduler", grant) for grant in grants)]
    bodies += [
        ("e1", fix_at(9, 0, 0)),
        ("e1", fix_at(8, 0, 0)),
        ("e2", fix_at(9, 0, 0)),
        ("cart", Receipt("cart", fix_at(9, 0, 0), 0)),
    ]
    found = " ".join(broken_rules([Envelope(1, sender, 1, body) for sender, body in bodies], ["cart", "other"], 5))
    assert all(words in found for words in ("collided", "overlap", "back in time", "two owners", "other gets no fixes"))


@on_virtual_time
async def test_two_processes_with_one_id_are_reported_and_a_restart_is_not(running):
    async with running() as (network, heard):
        await network.advance(3)
        await network.restart("a1")
        await network.advance(8)
        assert Outcome(heard.messages).warnings() == []
        duplicate = build(Run(site_like("walk"), None), Member("a2", "anchor"), network.hub)
        await duplicate.runtime.connect(duplicate)
        async with serving(duplicate.runtime.run):
            await network.advance(6)
    assert any("two processes run as a2;" in words for words in Outcome(heard.messages).warnings())


@on_virtual_time
async def test_in_a_fleet_a_new_scheduler_carries_site_time_on():
    network = VirtualNetwork(run := Run(site_like("walk"), None, mode=Mode.FLEET))
    heard = await Bystander(network.hub, "walk").listen()
    async with network:
        await network.advance(10)
        await network.stop("scheduler")
        scheduler = build(run, Member("scheduler", "scheduler"), network.hub)
        scheduler.runtime.clock.origin_s = asyncio.get_running_loop().time()
        await scheduler.runtime.connect(scheduler)
        async with serving(scheduler.runtime.run):
            await network.advance(5)
            assert scheduler.runtime.now_s() == pytest.approx(15, abs=0.005)
    assert heard.all(Receipt)[-1].fix.time_s > 14


@pytest.mark.slow
@on_virtual_time
async def test_the_recording_keeps_to_its_size_and_its_newest_parts_can_be_read(running, tmp_path):
    async with running(recorded=True, recorder={"max_mb": 0.1}) as (network, _):
        await network.advance(40)
    path = tmp_path / "recording.mcap"
    assert not path.exists()
    assert 50_000 < sum(part.stat().st_size for part in parts_of(path)) <= 0.1 * 2**20
    times_s = [time_s for time_s, _ in read_messages(path)]
    assert (read_header(path).site, times_s == sorted(times_s), 5 < times_s[0] < 39 < times_s[-1]) == (
        "walk",
        True,
        True,
    )


@on_virtual_time
async def test_what_the_recorder_hears_before_it_learns_when_the_run_began_is_dated_right(tmp_path):
    await asyncio.sleep(1000)
    run, hub = Run(site_like("walk"), tmp_path / "recording.mcap"), MemoryHub()
    recorder = build(run, Member("recorder", "recorder"), hub, restarted=False)
    await recorder.runtime.connect(recorder)
    (await Bystander(hub, "walk").listen()).publish(SyncRequest("a1", 0.0))
    await asyncio.sleep(0.5)
    (clock := recorder.runtime.clock).origin_s = 900.0
    recorder.stop()
    assert [time_s for time_s, _ in read_messages(run.recording)] == [pytest.approx(clock.now_s() - 0.5, abs=0.01)]


@on_virtual_time
async def test_a_disk_that_takes_no_more_stops_only_the_recording(running, tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    async with running(recorded=True) as (network, heard):
        await network.advance(3)
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
        try:
            await network.advance(8)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        await network.advance(6)
    warnings = [health.warnings for health in heard.all(Health) if health.node == "recorder" and health.state == "up"]
    assert ("nothing is being recorded" in warnings[8][0], warnings[-1]) == (True, ())
    assert len(heard.all(Receipt)) > 2 * 16
    times_s = [time_s for time_s, _ in read_messages(tmp_path / "recording.mcap")]
    assert (times_s[0] < 1, times_s[-1] > 16, len(parts_of(tmp_path / "recording.mcap"))) == (True, True, 2)


@pytest.mark.parametrize(("orders", "sets_off"), [([[]], False), ([[], [(20.0, 10.0)]], True)])
@on_virtual_time
async def test_a_reboot_does_not_undo_a_stop(orders, sets_off, tmp_path):
    run = Run(site_like("robot"), None, state_folder=tmp_path)
    for boot_orders in (orders, []):
        network = VirtualNetwork(run)
        heard = await Bystander(network.hub, "robot").listen()
        async with network:
            await network.advance(2)
            for number, waypoints_m in enumerate(boot_orders):
                heard.publish(Order("rover", str(number), now_s(), tuple(waypoints_m)))
                await network.advance(1)
    assert any(drive.left_mps for drive in heard.all(Drive)) == sets_off
