"""A robot's memory of its orders, which keeps them in sequence however they arrive.

A goto carries the earliest time at which it can have been given, on the robot's clock. It is obeyed only if that is
after the robot started and after the last stop came. A stop needs no such proof, and is ignored only if it is proved to
be old.
"""

from __future__ import annotations

import asyncio
import secrets
from collections.abc import Callable
from typing import NamedTuple

from dopplernet.broker.actor import Runtime
from dopplernet.broker.messages import Order
from dopplernet.broker.time.sync import JUMP_S, STEP_S

ORDERS_KEPT = 1024
# A goto that took longer to arrive may have been taken back meanwhile.
ORDER_LIFE_S = 3.0
# Added to each order's time of arrival, so that no two are equal even on a coarse clock.
TICK_S = 1e-6
SUPERSEDED = "this order is superseded by a later one"


class _Entry(NamedTuple):
    sender: str
    seq: int
    time_s: float
    is_stop: bool
    heard_s: float  # uptime
    refusal: str

    def has_sender_of(self, order: Order) -> bool:
        return bool(self.sender) and self.sender == order.sender


class OrderLog:
    def __init__(self, runtime: Runtime, obey: Callable[[Order], None]) -> None:
        """`obey` may refuse an order by raising ValueError."""
        self.boot = secrets.token_hex(8)
        self._runtime = runtime
        self._obey = obey
        self._booted_s = asyncio.get_running_loop().time()
        self._entries: dict[str, _Entry] = {}
        self._in_force: _Entry | None = None
        self._heard_s = 0.0
        self._forgotten_s = 0.0  # orders up to this uptime are no longer in the log

    def uptime_s(self) -> float:
        return max(asyncio.get_running_loop().time() - self._booted_s, self._heard_s)

    def hear(self, order: Order) -> str | None:
        """Obey an order if it is new and in sequence. Return why it is not in force, or "" if it is.

        Return None for a goto whose sender has not yet heard the robot's clock since the robot started.
        """
        if order.id not in self._entries:
            if order.waypoints_m and order.sender and order.boot != self.boot:
                return None
            self._decide(order)
        entry = self._entries[order.id]
        in_force = self._in_force
        if entry is in_force or (entry.is_stop and in_force is not None and in_force.is_stop):
            return ""
        return entry.refusal or SUPERSEDED

    def _decide(self, order: Order) -> None:
        self._heard_s = self.uptime_s() + TICK_S
        refusal = self._judge_goto(order) if order.waypoints_m else self._judge_stop(order)
        if not refusal:
            try:
                self._obey(order)
            except ValueError as error:
                refusal = str(error)
        entry = _Entry(order.sender, order.seq, order.time_s, not order.waypoints_m, self._heard_s, refusal)
        self._entries[order.id] = entry
        if not refusal:
            self._in_force = entry
        if len(self._entries) > ORDERS_KEPT:
            self._forgotten_s = self._entries.pop(next(iter(self._entries))).heard_s

    def _judge_stop(self, order: Order) -> str:
        """Return why a stop is refused, or "". Only a later order from the same sender can show that it is old."""
        obeyed = (entry for entry in self._entries.values() if not entry.refusal)
        return SUPERSEDED if any(entry.has_sender_of(order) and entry.seq > order.seq for entry in obeyed) else ""

    def _judge_goto(self, order: Order) -> str:
        given_s = order.uptime_s if order.sender else self._given_by_site_time_s(order)
        if not -JUMP_S < self._heard_s - given_s < ORDER_LIFE_S:
            return f"the order is over {ORDER_LIFE_S:g} s old, or its clock is wrong; send it again"
        if given_s <= self._forgotten_s:
            return "the order may be superseded, as it dates from before the robot started; send it again"
        for entry in self._entries.values():
            if entry.has_sender_of(order):
                if entry.seq > order.seq:
                    return SUPERSEDED
            elif not entry.refusal and entry.heard_s > given_s:
                if entry.is_stop:
                    return "this order is superseded by a stop that came after it was given; send it again to go on"
                if entry.time_s > order.time_s:
                    return SUPERSEDED
        return ""

    def _given_by_site_time_s(self, order: Order) -> float:
        """Return the earliest uptime at which an order may have been given, if it is stamped only with site time.

        Each side's site time may be off by half a round trip.
        """
        doubt_s = max(self._runtime.site_time.round_trip_s, STEP_S)
        return self._heard_s - (self._runtime.now_s() - order.time_s) - doubt_s
