"""Loads the log for `survey`, and finds the nodes and targets in it."""

from __future__ import annotations

import contextlib
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from operator import attrgetter
from pathlib import Path

from dopplernet.estimator.records import AnyReading
from dopplernet.estimator.survey.ranges import KINDS
from dopplernet.estimator.tracking.diagnosis.wording import name_some
from dopplernet.formats.logs.loading import TABLE_HEADER, is_table, load_readings, nodes_named, on_one_clock
from dopplernet.formats.logs.log_table import IrregularLogError, log_parts, whole_rounds
from dopplernet.formats.logs.rows import Known
from dopplernet.formats.places.tables import MAX_NODES, Point
from dopplernet.formats.text import InputError

log = logging.getLogger(__name__)


class SurveyLog:
    """A survey's readings, with the nodes and the targets' heights.

    With `streams`, a table that is in order of time is never held in memory whole, but is read again for each pass.
    """

    def __init__(
        self, path: Path, nodes: Path | None, given_m: Mapping[str, Point], height_m: float | None, *, streams: bool
    ) -> None:
        self._path = path
        self._known = Known(nodes=given_m)
        self._given_m = given_m
        self._heard = set[str]()
        self._targets = set[str]()
        self.kinds = set[str]()
        self._whole: list[AnyReading] | None = None
        self.header = TABLE_HEADER
        if not (streams and path.is_file() and is_table(path) and self._reads_in_parts()):
            source = load_readings(path, self._known, self._note)
            self.header = source.header
            self._whole = on_one_clock(path, source)
            if not is_table(path):  # load_readings calls _note only for tables
                self._note(self._whole)
        if not self.kinds:
            raise InputError(
                f"{path}: a survey needs ranges, and no row has one of the kinds {', '.join(KINDS)}; "
                "record some, or improve rough positions with --refine"
            )
        self.nodes_m = dict(given_m) if nodes else self.header.all_nodes_m()
        added = sorted(self._heard - self.nodes_m.keys())
        if nodes and added:
            log.warning("%s: added, since %s does not list it; z is taken as 0", name_some(added), nodes)
        self.nodes_m |= dict.fromkeys(added, (math.nan, math.nan, 0.0))
        known_m = self.header.target_heights_m if height_m is None else {}
        height_m = self.header.height_m if height_m is None else height_m
        self.heights_m = {target: known_m.get(target, height_m) for target in sorted(self._targets)}

    def parts(self) -> Iterator[list[AnyReading]]:
        if self._whole is not None:
            yield self._whole
            return
        reading = logging.getLogger("dopplernet.formats")
        reading.setLevel(logging.ERROR)  # the first pass already logged the warnings
        try:
            yield from whole_rounds(log_parts(self._path, self._known, lambda _: None, lambda _: None))
        finally:
            reading.setLevel(logging.NOTSET)

    def _reads_in_parts(self) -> bool:
        with contextlib.suppress(IrregularLogError):
            for _ in whole_rounds(log_parts(self._path, self._known, self._note, lambda _: None)):
                pass
            return True
        return False

    def _note(self, readings: Sequence[AnyReading]) -> None:
        kinds = set(map(attrgetter("kind"), readings))
        if not kinds <= KINDS.keys():
            readings = [reading for reading in readings if reading.kind in KINDS]
        self.kinds |= kinds & KINDS.keys()
        self._heard |= nodes_named(readings).keys()
        self._targets.update(map(attrgetter("target"), readings))
        if (count := len(self._heard | self._given_m.keys())) > MAX_NODES:
            raise InputError(f"{self._path}: at least {count} nodes, and the limit is {MAX_NODES}; survey it in parts")
