"""Opens a run's store in advance, so that any problem with it is reported before the nodes start."""

from __future__ import annotations

import contextlib
import logging
import time
from dataclasses import replace

from dopplernet.deploy.wiring.run import Run
from dopplernet.formats.text import InputError
from dopplernet.formats.units import UNIX_TIMES_S
from dopplernet.nodes.store.database import StoreError, UnfitStoreError
from dopplernet.nodes.store.schema import open_to_write

log = logging.getLogger(__name__)

# A run with an invented date starts at least this long after the last stored fix.
GAP_S = 2.0


def ready_to_store(run: Run, duration_s: float) -> Run:
    """Check the run's store, and return the run with a date for site time zero if it needs one.

    A played log with Unix times keeps them. Any other virtual or played run is dated to end now, unless that would make
    it begin before the last stored fix.
    """
    if run.playback and UNIX_TIMES_S[0] < run.playback.first_s < UNIX_TIMES_S[1]:
        run = replace(run, zero_utc_s=0.0)
    if run.site.store is None or run.site.store.database is None:
        return run
    stored_until_s = _stored_until_s(run.site.store.database, run.site.site.name)
    if run.zero_utc_s is not None or not (run.mode.is_virtual or run.mode.plays_log):
        return run
    first_s, length_s = (run.playback.first_s, run.playback.length_s) if run.playback else (0.0, duration_s)
    ends_utc_s = time.time() + (0.0 if run.mode.is_virtual else duration_s)
    return replace(run, zero_utc_s=max(ends_utc_s - length_s, stored_until_s + GAP_S) - first_s)


def _stored_until_s(name: str, site: str) -> float:
    try:
        with contextlib.closing(open_to_write(name, site)) as database:
            return database.value("SELECT max(utc_s) FROM last_fixes") or 0.0
    except UnfitStoreError as error:
        raise InputError(str(error)) from error
    except StoreError as error:
        log.warning("%s; fixes will wait until that is mended", error)
        return 0.0
