"""Orders keep their order through delay, repeats, several senders and restarts."""

import asyncio
import contextlib

import pytest

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import Drive, Order, Progress
from dopplernet.broker.time.clock import Clock
from dopplernet.broker.transport.memory import MemoryBus
from dopplernet.nodes.support.commander import Commander, OrderError
from tests.support import now_s, on_virtual_time, serving

EAST, WEST = [(40.0, 15.0)], [(10.0, 15.0)]


class Sender(Actor):
    """Its orders can be held up on their way."""

    role = "operator"

    def __init__(self, runtime):
        super().__init__(runtime)
        self.commander, self.sent, self.is_held = Commander(runtime), [], False
        runtime.publish = self._publish

    def _publish(self, message):
        self.sent += [message] * isinstance(message, Order)
        if not (self.is_held and isinstance(message, Order)):
            self.runtime.bus.publish(message)

    def order(self, waypoints_m):
        return asyncio.create_task(self.commander.order("rover", waypoints_m))

    async def order_held(self, waypoints_m):
        self.is_held, task = True, self.order(waypoints_m)
        await asyncio.sleep(0)
        return task


@pytest.fixture
def site(running):
    @contextlib.asynccontextmanager
    async def site():
        robot = {"id": "rover", "start": [25, 15]}
        async with running("robot", robot=[robot], estimator=[]) as (network, heard), contextlib.AsyncExitStack() as up:

            async def join(clock_error_s=0.0):
                bus = MemoryBus(network.hub, "robot", "operator")
                sender = Sender(Runtime(bus, Clock(clock_error_s), is_reference=True, is_visitor=True))
                await sender.runtime.connect(sender)
                await up.enter_async_context(serving(sender.runtime.run))
                return sender

            await network.advance(3.1)
            yield network, heard, join

    return site


async def stays_still(network, heard):
    heard.messages.clear()
    await network.advance(5)
    moves = [drive for drive in heard.all(Drive) if drive.left_mps or drive.right_mps]
    return not moves and {one.state for one in heard.all(Progress)} == {"idle"}


async def goal_of(network, heard):
    await network.advance(0.6)
    return list(heard.all(Progress)[-1].route_m[-1:])


@pytest.mark.parametrize("gap_s", [0.0, 0.3])
@pytest.mark.parametrize("known_s", [0.0, 1.0], ids=["has heard no report", "has heard one"])
@pytest.mark.parametrize("clock_error_s", [0.0, 2.0])
@on_virtual_time
async def test_a_goto_that_a_stop_overtook_is_not_obeyed_and_its_sender_is_told(site, gap_s, known_s, clock_error_s):
    async with site() as (network, heard, join):
        one, other = await join(clock_error_s), await join(-1e6)
        await network.advance(known_s)
        late = await one.order_held(EAST)
        await network.advance(gap_s)
        await other.order([])
        one.is_held = False
        assert await stays_still(network, heard)
        with pytest.raises(OrderError, match="superseded by a stop"):
            await late
        await one.order(WEST)
        assert await goal_of(network, heard) == WEST


@pytest.mark.parametrize("later", [[], WEST])
@pytest.mark.parametrize("earlier", [[], EAST])
@on_virtual_time
async def test_one_senders_late_order_does_not_undo_its_next(site, earlier, later):
    async with site() as (network, heard, join):
        one = await join()
        await network.advance(1)
        late = await one.order_held(earlier)
        one.is_held = False
        await one.order(later)
        heard.publish(one.sent[0])
        assert await goal_of(network, heard) == later
        with pytest.raises(OrderError, match="superseded") if earlier or later else contextlib.nullcontext():
            await late


@pytest.mark.parametrize("first_to_arrive", [0, 1])
@on_virtual_time
async def test_of_two_senders_gotos_the_later_holds(site, first_to_arrive):
    async with site() as (network, heard, join):
        senders, tasks = [await join(), await join()], []
        for sender, waypoints_m in zip(senders, (EAST, WEST), strict=True):
            tasks.append(await sender.order_held(waypoints_m))
            await network.advance(0.3)
        for sender in (senders[first_to_arrive], senders[1 - first_to_arrive]):
            sender.is_held = False
            await network.advance(0.5)
        assert await goal_of(network, heard) == WEST
        assert [bool(task.exception()) for task in tasks] == [first_to_arrive == 1, False]


@on_virtual_time
async def test_a_goto_straight_after_a_stop_is_obeyed_and_the_stops_repeat_is_told_so(site):
    async with site() as (network, heard, join):
        one, other = await join(), await join()
        await one.order([])
        await other.order(EAST)
        heard.publish(one.sent[0])
        assert await goal_of(network, heard) == EAST
        assert (heard.all(Progress)[-1].order, "superseded" in heard.all(Progress)[-1].refusal) == (
            one.sent[0].id,
            True,
        )


@on_virtual_time
async def test_a_lost_stop_is_still_repeated_after_a_goto_that_is_refused(site):
    async with site() as (network, heard, join):
        one = await join()
        await one.order(EAST)
        stop = await one.order_held([])
        one.is_held = False
        with pytest.raises(OrderError, match="outside the site"):
            await one.order([(90, 15)])
        assert (await stop).state == "idle"
        assert await stays_still(network, heard)


@on_virtual_time
async def test_a_stop_needs_no_scheduler_and_no_report_and_wins_when_in_doubt(site):
    async with site() as (network, heard, join):
        one, other = await join(), await join(-1e6)
        stop = await other.order_held([])
        await one.order(EAST)
        await network.stop("scheduler")
        heard.publish(other.sent[0])
        assert (await stop).state == "idle"
        assert await stays_still(network, heard)


@pytest.mark.parametrize("restarted", [["rover"], ["scheduler"], ["scheduler", "rover"]])
@pytest.mark.parametrize("is_released", [False, True])
@on_virtual_time
async def test_a_restart_does_not_revive_a_goto_from_before_a_stop(site, restarted, is_released):
    async with site() as (network, heard, join):
        one, other = await join(), await join()
        await network.advance(1)
        late = await one.order_held(EAST)
        await other.order([])
        for node in restarted:
            await network.restart(node)
        await network.advance(0.5)
        heard.publish(Order("rover", "old", one.sent[0].time_s, tuple(EAST)) if is_released else one.sent[0])
        one.is_held = False
        assert await stays_still(network, heard)
        with pytest.raises(OrderError, match="superseded"):
            await late
        await one.order(WEST)
        assert await goal_of(network, heard) == WEST


@on_virtual_time
async def test_a_released_senders_gotos_are_put_in_order_by_site_time(site):
    async with site() as (network, heard, _):
        heard.publish(Order("rover", "stop", 1e6, ()))
        heard.publish(Order("rover", "before", now_s() - 0.5, tuple(EAST)))
        heard.publish(Order("rover", "fast clock", now_s() + 2, tuple(EAST)))
        assert await stays_still(network, heard)
        heard.publish(Order("rover", "after", now_s(), tuple(WEST)))
        heard.publish(Order("rover", "overtaken", now_s() - 0.5, tuple(EAST)))
        assert await goal_of(network, heard) == WEST


@on_virtual_time
async def test_a_flood_of_orders_does_not_make_it_forget_a_stop(site):
    async with site() as (network, heard, _):
        heard.publish(Order("rover", "stop", 0, ()))
        for number in range(1030):
            heard.publish(Order("rover", f"far {number}", now_s(), ((90, 15),)))
        heard.publish(Order("rover", "before", now_s() - 0.5, tuple(EAST)))
        assert await stays_still(network, heard)


@on_virtual_time
async def test_a_released_robot_is_commanded_without_its_clock(site):
    async with site() as (network, heard, join):
        await network.stop("rover")
        task = (await join()).order(EAST)
        await network.advance(0.1)
        (order,) = heard.all(Order)
        assert (order.time_s, list(order.waypoints_m)) == (pytest.approx(3.1), EAST)
        heard.publish(Progress("rover", "driving", "", (), None, order.id))
        assert (await task).state == "driving"
