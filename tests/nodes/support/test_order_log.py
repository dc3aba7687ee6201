"""Each rule of a robot's order log at its threshold. tests/nodes/test_order_sequence.py has them in a running site."""

import asyncio
from types import SimpleNamespace

import pytest

from dopplernet.broker.messages import Order
from dopplernet.nodes.support.order_log import ORDERS_KEPT, OrderLog
from tests.support import now_s, on_virtual_time

SITE_AHEAD_S, EAST = 500.0, ((40.0, 15.0),)


async def booted(round_trip_s=0.0):
    """A log that has run for 10 s, and the ids that it obeyed."""
    await asyncio.sleep(7)
    obeyed = []

    def obey(order):
        if order.waypoints_m and order.waypoints_m[0][0] < 0:
            raise ValueError("outside")
        obeyed.append(order.id)

    site_time = SimpleNamespace(round_trip_s=round_trip_s)
    log = OrderLog(SimpleNamespace(now_s=lambda: now_s() + SITE_AHEAD_S, site_time=site_time), obey)
    await asyncio.sleep(10)
    return log, obeyed


def goto(log, name, age_s=0.0, sender="a", seq=0, waypoints_m=EAST):
    time_s = now_s() + SITE_AHEAD_S - age_s
    return Order("rover", name, time_s, waypoints_m, sender, seq, log.boot, log.uptime_s() - age_s)


def stop(name, sender="b", seq=0):
    return Order("rover", name, 0.0, (), sender, seq)


@pytest.mark.parametrize(
    ("sender", "round_trip_s", "age_s", "is_obeyed"),
    [
        *(("a", 0.0, age_s, abs(age_s) in (0.24, 2.99)) for age_s in (-0.26, -0.24, 2.99, 3.01)),
        *(("", 0.0, age_s, age_s < 2.98) for age_s in (2.97, 2.99)),
        *(("", 0.5, age_s, age_s < 2.5) for age_s in (2.49, 2.51)),
    ],
)
@on_virtual_time
async def test_a_goto_lives_for_three_seconds_less_the_doubt_in_its_clock(sender, round_trip_s, age_s, is_obeyed):
    log, obeyed = await booted(round_trip_s)
    refusal = log.hear(goto(log, "go", age_s, sender))
    assert (bool(obeyed), "old" in refusal) == (is_obeyed, not is_obeyed)


@on_virtual_time
async def test_a_goto_for_another_boot_is_neither_obeyed_nor_refused():
    (log, obeyed), (other, _) = await booted(), await booted()
    assert (log.hear(goto(other, "go")), other.hear(goto(log, "go")), obeyed) == (None, None, [])
    assert log.uptime_s() == pytest.approx(27)


@on_virtual_time
async def test_a_stop_supersedes_the_gotos_given_before_it_came_and_no_others():
    log, obeyed = await booted()
    early = goto(log, "early")
    log.hear(stop("stop"))
    assert "superseded by a stop" in log.hear(early)
    assert [log.hear(goto(log, "late", seq=1)), obeyed] == ["", ["stop", "late"]]
    assert "superseded" in log.hear(stop("stop"))


@on_virtual_time
async def test_a_senders_count_orders_its_own_orders_alone():
    log, obeyed = await booted()
    log.hear(goto(log, "5", sender="A".lower(), seq=5))  # from the wire, equal names are never the same object
    for order in (stop("4", "a", 4), goto(log, "3", seq=3), stop("b0", "b", 0), stop("6", "a", 6), stop("bare", "", 0)):
        log.hear(order)
    assert obeyed == ["5", "b0", "6", "bare"]
    assert log.hear(stop("b0", "b", 0)) == ""


@on_virtual_time
async def test_of_two_senders_gotos_that_crossed_the_later_holds():
    log, obeyed = await booted()
    for name, age_s in (("b", 1.0), ("a", 2.0), ("c", 0.5)):
        log.hear(goto(log, name, age_s, sender=name))
    assert obeyed == ["b", "c"]


@on_virtual_time
async def test_a_refused_goto_supersedes_nothing():
    log, obeyed = await booted()
    log.hear(first := goto(log, "first", 2.0, "c"))
    assert log.hear(goto(log, "outside", seq=2, waypoints_m=((-1.0, 0.0),))) == "outside"
    assert [log.hear(first), log.hear(goto(log, "b", 1.0, "b")), log.hear(stop("stop", "a", 1))] == ["", "", ""]
    assert obeyed == ["first", "b", "stop"]


@on_virtual_time
async def test_it_obeys_no_goto_from_the_time_that_it_has_forgotten():
    log, obeyed = await booted()
    early = goto(log, "early")
    log.hear(stop("stop"))
    for number in range(ORDERS_KEPT):
        log.hear(goto(log, f"stale{number}", 9.0, "c"))
    assert ("may be superseded" in log.hear(early), obeyed) == (True, ["stop"])
