"""The store: the node that records where everything was, and tells a restarted site where it left off."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import threading
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple, TypeVar

from dopplernet.broker.actor import Actor, Runtime
from dopplernet.broker.messages import INSTANT_S, Fix, Placed, Recall, Remembered, Resend, Resent
from dopplernet.broker.recording.scenery import Scenery
from dopplernet.nodes.store.database import StoreError
from dopplernet.nodes.store.ledger import MAX_BACKLOG, Entry, Ledger
from dopplernet.nodes.store.reader import is_at_rest
from dopplernet.nodes.store.schema import StoredFix
from dopplernet.nodes.store.survey_keeper import SurveyKeeper
from dopplernet.nodes.store.upkeep import Retention
from dopplernet.nodes.store.writer import Memory, PendingWrite, Writer
from dopplernet.nodes.support.date_keeper import DateKeeper, WallClock

T = TypeVar("T")
log = logging.getLogger(__name__)

WRITE_PERIOD_S = 0.4
TIDYING_S = 0.1
RETRY_S = 1.0
# How long to wait for missed fixes to be resent, so that all can be taken in order of time.
RESEND_S = 0.5
SLOW_S = 5.0
STOPPING_S = 2.0
LOSS_SHOWN_S = 3600.0
FUTURE_S = 60.0


class StoreSettings(NamedTuple):
    database: str
    retention: Retention
    wall_clock: WallClock
    nodes_m: Mapping[str, Sequence[float]]  # with NaN for the x and y of those that survey themselves
    landmarks: Sequence[str]
    emulated: Collection[str]  # targets and anchors
    remembers: bool  # false while a log is played, which must not start from the stored state


class _DaemonExecutor(Executor):
    """Runs each job in a new daemon thread, so that a frozen database server cannot keep the process alive."""

    def submit(self, work: Callable[..., T], /, *arguments: Any, **named: Any) -> Future[T]:
        done = Future[T]()
        done.set_running_or_notify_cancel()

        def run() -> None:
            try:
                done.set_result(work(*arguments, **named))
            except Exception as error:
                done.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        return done


class Store(Actor):
    """Collects fixes and surveyed positions, writes them in batches, and answers `Recall`."""

    role = "store"

    def __init__(self, runtime: Runtime, scenery: Scenery, settings: StoreSettings) -> None:
        super().__init__(runtime)
        self._scenery = scenery
        self._settings = settings
        self._writer = Writer(settings.database, scenery.name, settings.retention, settings.emulated)
        self._writing = threading.Lock()
        self._dates = DateKeeper(runtime, settings.wall_clock)
        # Fixes wait in these two queues until the database has been read and the ledger exists.
        self._heard = deque[Entry](maxlen=MAX_BACKLOG)
        self._resent = deque[Entry](maxlen=MAX_BACKLOG)
        self._ledger: Ledger | None = None
        self._survey: SurveyKeeper | None = None
        self._batch: PendingWrite | None = None
        self._askers: set[str | None] = set()  # None stands for all nodes
        self._trouble = ""
        self._busy_since_s = math.inf
        self._lost_s = -math.inf
        runtime.subscribe(Fix, self._hear_fix)
        runtime.subscribe(Resent, self._hear_resent)
        runtime.subscribe(Placed, self._hear_placed)
        runtime.subscribe(Recall, self._hear_recall)

    def start(self) -> None:
        self._dates.start()
        self.runtime.publish(Resend(self.id))
        self.runtime.spawn(self._serve())

    def stop(self) -> None:
        if not self._writing.acquire(timeout=STOPPING_S):
            log.warning("%s does not answer, so %d fixes were not stored", self._settings.database, self._unstored())
            return
        try:
            with contextlib.closing(self._writer):
                self._write_the_rest()
        except StoreError as error:
            log.warning("%d fixes were not stored: %s", self._unstored(), error)
        finally:
            self._writing.release()

    def warnings(self) -> Sequence[str]:
        found = self._dates.warnings()
        trouble = self._trouble
        if not trouble and _real_s() - self._busy_since_s > SLOW_S:
            trouble = f"{self._settings.database} does not answer"
        if trouble:
            found.append(f"nothing is being stored: {trouble}; up to {MAX_BACKLOG:,} fixes wait until it is mended")
        if _real_s() - self._lost_s < LOSS_SHOWN_S:
            found.append("the store's backlog was full, and its oldest fixes were dropped")
        return found

    def _hear_fix(self, fix: Fix) -> None:
        if (entry := self._entry(fix)) is None:
            return
        if self._backlog() >= MAX_BACKLOG:
            self._lost_s = _real_s()
        if self._ledger is None:
            self._heard.append(entry)
        else:
            self._ledger.add(entry)

    def _hear_resent(self, resent: Resent) -> None:
        if self._ledger is None:
            self._resent.extend(filter(None, map(self._entry, resent.fixes)))

    def _hear_placed(self, placed: Placed) -> None:
        if self._survey is not None:
            self._survey.hear(placed)

    def _hear_recall(self, recall: Recall) -> None:
        if recall.everything or any(node.id == recall.node for node in self._scenery.nodes):
            self._askers.add(None if recall.everything else recall.node)

    def _entry(self, fix: Fix) -> Entry | None:
        """Return the fix with its uptime, or None if it should not be stored.

        A `searching` fix has no position, and a fix from the future would block all that follow it.
        """
        is_known = fix.target in self._scenery.targets or self._scenery.max_unlisted
        is_sound = (fix.target + fix.status).isprintable() and fix.time_s < self.runtime.now_s() + FUTURE_S
        if is_known and is_sound and fix.status != "searching":
            return Entry(self._dates.uptime_s(fix.time_s), fix)
        return None

    def _backlog(self) -> int:
        return len(self._heard) + len(self._ledger or ())

    def _unstored(self) -> int:
        return self._backlog() + (len(self._batch.pages.fixes) if self._batch else 0)

    async def _serve(self) -> None:
        began_s = _real_s()
        memory = await self._until_done(self._recall)
        self._take_up(memory)
        self._answer(memory, {None})
        await asyncio.sleep(began_s + RESEND_S - _real_s())
        self._open_ledger(memory)
        self._askers.add(None)  # the resent fixes may be new to other nodes too
        told = self._dates.dating
        while True:
            began_s = _real_s()
            batch = self._batch = self._next_batch()
            await self._until_done(lambda: self._writer.write(batch))  # noqa: B023
            self._batch = None
            self.runtime.counts["stored_fixes"] += len(batch.pages.fixes)
            if await self._until_done(lambda: self._writer.tidy(TIDYING_S)) and batch.dating != told:
                told = batch.dating
                self._askers.add(None)  # the times in the earlier answers came from a wrong date
            if askers := self._askers:
                self._askers = set()
                self._answer(await self._until_done(self._recall), askers)
            await asyncio.sleep(began_s + WRITE_PERIOD_S - _real_s())

    async def _until_done(self, work: Callable[[], T]) -> T:
        """Run database work, and retry until it succeeds.

        It runs in a thread, so that fixes are still taken in while the database is slow.
        """

        def alone() -> T:
            with self._writing:
                return work()

        while True:
            self._busy_since_s = _real_s()
            try:
                result = await asyncio.get_running_loop().run_in_executor(_DaemonExecutor(), alone)
            except StoreError as error:
                self._trouble = str(error)
                await asyncio.sleep(RETRY_S)
            else:
                self._trouble = ""
                self._busy_since_s = math.inf
                return result

    def _recall(self) -> Memory:
        at_utc_s = None if self._settings.remembers else self._dates.calendar().utc_s
        return self._writer.recall(self._dates.dating.boot, at_utc_s)

    def _take_up(self, memory: Memory) -> None:
        self._dates.carry_on(memory.dating, memory.stored_until_s)
        self._survey = SurveyKeeper(self._settings.nodes_m, self._settings.landmarks, memory.places)

    def _open_ledger(self, memory: Memory) -> None:
        resent = {(entry.fix.target, entry.fix.time_s, entry.fix.x_m) for entry in self._resent}
        stored_s = {
            fix.target: fix.time_s
            for fix in memory.fixes
            if (fix.target, fix.time_s, fix.x_m) in resent or self._is_of_this_run(fix)
        }
        missed = [entry for entry in self._resent if entry.fix.time_s > stored_s.get(entry.fix.target, -math.inf)]
        self._ledger = Ledger(self._scenery.zones, memory.zones)
        for entry in sorted([*missed, *self._heard], key=lambda entry: entry.fix.time_s):
            self._ledger.add(entry)
        self._heard.clear()
        self._resent.clear()

    def _is_of_this_run(self, fix: StoredFix) -> bool:
        return self._dates.calendar().is_of_this_run(fix.utc_s, fix.time_s)

    def _next_batch(self, *, is_last: bool = False) -> PendingWrite:
        assert self._ledger is not None
        assert self._survey is not None
        now_s = self.runtime.now_s()
        if is_last:
            self._ledger.keep_newest()
        places = self._survey.news(now_s, is_last=is_last)
        return PendingWrite(self._dates.dating, self._dates.uptime_s(now_s), self._ledger.take(), places, is_last)

    def _write_the_rest(self) -> None:
        if not self.runtime.started.is_set():
            return
        if self._ledger is None:
            memory = self._recall()
            self._take_up(memory)
            self._open_ledger(memory)
        if self._batch is not None:
            self._writer.write(self._batch)
        batch = self._batch = self._next_batch(is_last=True)
        self._writer.write(batch)
        self._batch = None
        self._writer.begin_upkeep(batch.uptime_s)
        self._writer.tidy(STOPPING_S)

    def _answer(self, memory: Memory, askers: set[str | None]) -> None:
        if not self._settings.remembers or self._survey is None:
            return
        for place in self._survey.remembered():
            if askers & {None, place.node}:
                self.runtime.publish(place)
        listed = set(self._scenery.targets)
        fixes = sorted(memory.fixes, key=lambda fix: (fix.target in listed, fix.utc_s), reverse=True)
        for fix in reversed(fixes[: sum(fix.target in listed for fix in fixes) + self._scenery.max_unlisted]):
            if askers & {None, fix.target}:
                zones = tuple(memory.zones.get(fix.target, ()))
                self.runtime.publish(Remembered(fix.target, self._on_site_time(fix), zones, is_at_rest(fix)))

    def _on_site_time(self, stored: StoredFix) -> Fix:
        fields = stored._asdict()
        now_s = self.runtime.now_s()
        variance_m2 = stored.sigma_m**2 / 2
        del fields["utc_s"]
        if not self._is_of_this_run(stored):
            fields["time_s"] = min(self._dates.calendar().time_of(stored.utc_s), 0.0)
        covariance_m2 = (variance_m2, 0.0, variance_m2)
        return Fix(
            **fields, window_s=INSTANT_S, covariance_m2=covariance_m2, age_s=now_s - fields["time_s"], readings_used=0
        )


def _real_s() -> float:
    """Return the event loop's time. Site time would not do for timeouts, as it runs faster while a log is played."""
    return asyncio.get_running_loop().time()
