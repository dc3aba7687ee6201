"""Runs trials in local processes or on a Dask cluster, and saves each result as soon as it arrives."""

from __future__ import annotations

import contextlib
import gc
import json
import logging
import multiprocessing
import os
import signal
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from pathlib import Path

from dopplernet.deploy.local.child import follow_parent
from dopplernet.experiments.sweep.trials import Figures, Trial, run_trial
from dopplernet.formats.text import InputError

log = logging.getLogger(__name__)

JOURNAL_VERSION = 1
CONNECT_S = 5


def read_journal(path: Path) -> dict[str, Figures]:
    """Return the saved figures by trial key. A line that an interruption cut short is skipped, so its trial reruns."""
    if not path.exists():
        return {}
    done = {}
    for line in path.read_bytes().splitlines():
        with contextlib.suppress(ValueError, LookupError, TypeError):
            if (entry := json.loads(line))["version"] == JOURNAL_VERSION:
                done[entry["key"]] = dict(entry["figures"])
    return done


def run_trials(
    trials: Sequence[tuple[str, Trial]],
    journal: Path,
    jobs: int | None,
    cluster: str | None,
    report: Callable[[int], None],
) -> dict[str, Figures]:
    """Run the trials that are not yet in the journal, and return all figures. A failed trial is logged and omitted."""
    done = read_journal(journal)
    wanted = {trial.key(): (words, trial) for words, trial in trials}
    due = {key: trial for key, (_, trial) in wanted.items() if key not in done}
    finished = len(wanted) - len(due)
    report(finished)
    if not due:
        return done
    complaints: set[str] = set()
    with _on_cluster(cluster) if cluster else _local(jobs, len(due)) as executor, journal.open("a") as file:
        futures = {executor.submit(run_trial, trial): key for key, trial in due.items()}
        for future in as_completed(futures):
            key = futures[future]
            if (error := future.exception()) is None:
                done[key] = future.result()
                file.write("\n" + json.dumps({"version": JOURNAL_VERSION, "key": key, "figures": done[key]}))
                file.flush()
            elif repr(error) not in complaints:
                complaints.add(repr(error))
                log.warning("a trial failed (%s): %s", wanted[key][0], _where(error))
            finished += 1
            report(finished)
    return done


def _where(error: BaseException) -> str:
    if isinstance(error, InputError):
        return str(error)
    places = [line.strip() for line in "".join(traceback.format_exception(error.__cause__ or error)).splitlines()]
    return f"{error!r} at {next((line for line in reversed(places) if line.startswith('File ')), 'a worker')}"


@contextlib.contextmanager
def _local(jobs: int | None, count: int) -> Iterator[Executor]:
    workers = min(jobs or len(os.sched_getaffinity(0)), count)
    executor = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _prepare_worker)
    try:
        yield executor
    finally:
        for worker in multiprocessing.active_children():
            worker.terminate()
        executor.shutdown(cancel_futures=True)


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(50_000, 20, 20)  # as the command has it, for a trial's messages hold no cycles
    follow_parent()


@contextlib.contextmanager
def _on_cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--cluster needs Dask; pip install 'dask[distributed]'") from error
    try:
        client = Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--cluster: no Dask scheduler answers at {address}; start one, or give tcp://HOST:PORT"
        ) from error
    with client:
        if not client.nthreads():
            log.warning("the cluster has no workers yet; waiting for them")
        yield client.get_executor()
