"""What tests of the store share."""

import asyncio
import contextlib
import math

from dopplernet.broker.messages import Fix, Health
from dopplernet.broker.time.wall_clock import Dating, WallTime
from dopplernet.nodes.store.ledger import Entry, Ledger
from dopplernet.nodes.store.reader import StoreReader
from dopplernet.nodes.store.schema import open_to_read
from dopplernet.nodes.store.upkeep import Retention
from dopplernet.nodes.store.writer import PendingWrite, Writer

NOON_S = 1_798_027_200.0  # 2026-12-23 12:00 UTC
DOCK_M = {"dock": ((0, 0), (10, 0), (10, 10), (0, 10))}


class HostClock:
    """The wall clock of a host on virtual time. It is right if `error_s` is 0."""

    def __init__(self):
        self.boot, self.boot_utc_s, self.error_s, self.is_synced = "first", NOON_S, 0.0, False

    def __call__(self):
        uptime_s = asyncio.get_running_loop().time()
        return WallTime(self.boot, uptime_s, self.boot_utc_s + uptime_s + self.error_s, self.is_synced)

    def reboot(self, after_s):
        self.boot, self.boot_utc_s, self.is_synced = self.boot + "+", self.boot_utc_s + after_s, False


def fix_of(target, time_s, x_m, y_m=5.0, vx_mps=1.0, sigma_m=0.2, status="ok"):
    return Fix(target, time_s, 0.4, x_m, y_m, vx_mps, 0.0, (sigma_m**2 / 2, 0.0, sigma_m**2 / 2), sigma_m, 0, 8, status)


def batch_of(fixes, zero_utc_s=NOON_S, zones_m=DOCK_M):
    ledger = Ledger(zones_m, {})
    for fix in fixes:
        ledger.add(Entry(fix.time_s, fix))
    return PendingWrite(Dating("boot", zero_utc_s, True, zero_utc_s), fixes[-1].time_s, ledger.take())


def write(database, fixes, *, files=True, retention=None, emulated=("pallet",), **named):
    with contextlib.closing(Writer(database, "yard", retention or Retention(), emulated)) as writer:
        writer.write(batch_of(fixes, **named))
        if files:
            writer.tidy(math.inf)


def history(database, target):
    with StoreReader(database) as store:
        return store.history(target, -math.inf, math.inf, 10**6).rows


def sql(database, statement):
    with contextlib.closing(open_to_read(database)) as opened:
        return opened.rows(statement)


def stored_times_s(database):
    """By plain SQL, which would show a fix twice if it were there twice."""
    return [time_s for (time_s,) in sql(database, "SELECT time_s FROM fixes ORDER BY time_s")]


def warnings_of(heard, node="store"):
    return " ".join([health for health in heard.all(Health) if health.node == node][-1].warnings)
