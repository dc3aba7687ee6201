"""Turns the filter's tracks into fixes, and gives each person a name."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np

from dopplernet.estimator.models.range_rate import RANGE_RATE
from dopplernet.estimator.models.state import POSITION
from dopplernet.estimator.records import AnyEstimate, AnyFix, AnyReading, Array, Estimate, Status
from dopplernet.estimator.tracking.layout import positions_m
from dopplernet.estimator.tracking.people.association import Scan
from dopplernet.estimator.tracking.people.bernoulli import MultiBernoulli
from dopplernet.estimator.tracking.people.mixtures import STOPPED
from dopplernet.estimator.tracking.people.names import person_names
from dopplernet.estimator.tracking.people.radars import View
from dopplernet.estimator.tracking.people.tags import Bearers
from dopplernet.estimator.tracking.people.trust import HOLD_S, TRUSTED_EXISTENCE, TRUSTED_RADII, WAITING_S, PersonTrack

# A longer list is cut to its first `MAX_SPEEDS`. A speed above `MAX_SPEED_MPS` is not a person's.
MAX_SPEEDS = 16
MAX_SPEED_MPS = 15.0
# A lost person strays from the last fix at this speed. A new track within `HEIR_SIGMAS` of it inherits the name.
STRAY_MPS = 0.7
HEIR_SIGMAS = 2.5
# There is a warning if more than this fraction of recent scans is unexplained. A scan is unexplained if a track is in
# doubt, or if its lists average over `MANY_STRAYS` unassigned speeds.
UNEXPLAINED_FRACTION = 0.4
UNEXPLAINED_MEMORY = 50.0
MANY_STRAYS = 0.75
UNEXPLAINED = (
    "the radars' speeds cannot all be explained, so there may be several targets, more than they can tell apart; "
    "add radars, or check their positions and signs"
)


class PeopleTracker:
    """Tracks an unknown number of people from the unlabelled speeds of radars at known positions (x, y, z)."""

    def __init__(
        self,
        nodes_m: Mapping[str, Sequence[float]],
        *,
        height_m: float = 0.0,
        views: Mapping[str, View] | None = None,
        names: Iterable[str] | None = None,
    ) -> None:
        """A radar with no view sees all round. Tracks take `names` in turn, or else person-1, person-2 and so on."""
        self._rows = {node: row for row, node in enumerate(sorted(nodes_m))}
        # The filter's origin is the radars' centroid, since squares of large map coordinates would lose precision.
        self._origin = np.r_[positions_m(nodes_m)[:, :2].mean(axis=0), 0.0, 0.0]
        places_m = positions_m(nodes_m) - (*self._origin[POSITION], height_m)
        self._filter = MultiBernoulli(places_m, [(views or {}).get(node, View()) for node in self._rows])
        self._trusted_m = TRUSTED_RADII * max(math.sqrt(places_m[:, :2].var(axis=0).sum()), 1.0)
        self._names = person_names() if names is None else iter(names)
        self._tracks: dict[int, PersonTrack] = {}
        self._newest: dict[str, Estimate] = {}  # each name's last fix from a live track
        self._seen_s: dict[str, float] = {}
        self._bearers = Bearers()
        self._heard = set[str]()
        self._time_s = -math.inf
        self._unexplained = 0.0  # the fraction of recent scans that were unexplained
        self._explained_s = math.inf  # how long that fraction has been below its limit

    def update(
        self,
        time_s: float,
        readings: Iterable[AnyReading],
        *,
        radars: Collection[str] | None = None,
        tags: Collection[AnyFix] = (),
    ) -> list[Estimate]:
        """Take one scan, and return a fix for each person. A scan that is no later than the last is ignored.

        `radars` are those that listened; by default, all that have ever listed a speed. `tags` are the tags' newest
        fixes. A person who moves with a tag gets no fix here, since the tag's fix stands for that person.
        """
        if not math.isfinite(time_s):
            raise ValueError(f"a scan's time must be finite, not {time_s}")
        scan = self._scan(readings, radars)
        if time_s <= self._time_s or not len(scan.radars):
            return []
        if (elapsed_s := time_s - self._time_s) > HOLD_S:
            self._filter.keep(np.zeros(len(self._filter.labels), dtype=bool))
        self._time_s = time_s
        self._explained_s = self._explained_s + min(elapsed_s, HOLD_S)
        self._filter.update(min(elapsed_s, HOLD_S), scan)
        found = self._judged()
        bearers = self._bearers.match(found, tags)
        return self._named({label: fix for label, fix in found.items() if label not in bearers}, bearers, tags)

    def restart(self) -> None:
        """Drop all tracks, as is needed when the clock restarts. What was learnt of the radars stays."""
        self._newest.clear()
        self._seen_s.clear()
        self._filter.keep(np.zeros(len(self._filter.labels), dtype=bool))
        self._time_s = -math.inf

    def warnings(self, within_s: float = math.inf) -> list[str]:
        """Return what seems to be wrong, with the remedy. A fault that has passed is still reported for `within_s`."""
        if 0 < len(self._heard) < RANGE_RATE.nodes_needed:
            return [f"it takes {RANGE_RATE.nodes_needed} radars to find one who carries nothing; add more"]
        return [UNEXPLAINED] if self._explained_s < within_s else []

    def _scan(self, readings: Iterable[AnyReading], radars: Collection[str] | None) -> Scan:
        speeds = [one for one in readings if one.kind == RANGE_RATE.kind and abs(one.value) < MAX_SPEED_MPS]
        self._heard.update(self._rows.keys() & {*(radars or ()), *(one.node for one in speeds)})
        lists = {node: dict[float, None]() for node in sorted(self._heard) if radars is None or node in radars}
        for one in speeds:
            if one.node in lists:
                lists[one.node][one.value] = None
        speeds_mps = np.full((len(lists), min(max([1, *map(len, lists.values())]), MAX_SPEEDS)), np.nan)
        for row, listed in zip(speeds_mps, lists.values(), strict=True):
            row[: len(listed)] = sorted(list(listed)[:MAX_SPEEDS])
        return Scan(np.array([self._rows[node] for node in lists], dtype=np.intp), speeds_mps)

    def _judged(self) -> dict[int, Estimate]:
        """Update each track's trust, drop those that are over, and return unnamed fixes of those ever trusted."""
        own, now_s = self._filter, self._time_s
        self._tracks = {label: self._tracks.get(label) or PersonTrack(now_s, now_s) for label in own.labels.tolist()}
        means, covariances = own.mixtures.moments()
        stopped = (own.mixtures.weights * (own.mixtures.modes == STOPPED)).sum(axis=1)
        found = {}
        is_kept = np.ones(len(own.labels), dtype=bool)
        is_doubtful = False
        for row, (label, track) in enumerate(self._tracks.items()):
            gain, expected_gain, speeds, sole_speeds = (float(part[row]) for part in own.news)
            # The count of speeds assumes that the person exists, so it is weighted by that probability.
            track.note(now_s, gain, expected_gain, speeds * own.existences[row], sole_speeds, own.existences.sum())
            is_sharp = covariances[row, 0, 0] + covariances[row, 1, 1] < self._trusted_m**2
            status = track.status(now_s, own.existences[row], is_sharp=is_sharp, is_still=stopped[row] > 0.5)
            track.was_trusted |= status == "ok"
            is_kept[row] = not track.is_over(now_s)
            is_doubtful |= track.fitted_s < now_s and own.existences[row] > TRUSTED_EXISTENCE
            if track.was_trusted and is_kept[row]:
                found[label] = _fix(now_s, self._origin + means[row], covariances[row], round(speeds), status)
        self._unexplained += ((is_doubtful or own.strays > MANY_STRAYS) - self._unexplained) / UNEXPLAINED_MEMORY
        if self._unexplained > UNEXPLAINED_FRACTION:
            self._explained_s = 0.0
        own.keep(is_kept)
        return found

    def _named(
        self, found: Mapping[int, Estimate], bearers: Collection[int], tags: Collection[AnyFix]
    ) -> list[Estimate]:
        fixes = []
        for label in bearers:
            track = self._tracks[label]
            if track.name:
                fixes.append(self._ended(track.name))
            track.name = None
        held = {self._tracks[label].name for label in found}
        waiting = {name: strayed(fix, self._time_s) for name, fix in self._newest.items() if name not in held}
        for label, fix in found.items():
            track = self._tracks[label]
            if track.name is None and fix.status != "searching":
                track.name = self._inherited(fix, waiting) or self._new_name({tag.target for tag in tags})
            if track.name is not None:
                self._newest[track.name] = fix._replace(target=track.name)
                self._seen_s[track.name] = track.seen_s
        for name, fix in list(self._newest.items()):
            if name not in waiting:
                fixes.append(fix)
            elif self._time_s - self._seen_s[name] > WAITING_S:
                fixes.append(self._ended(name))
            else:
                fixes.append(waiting[name])
        return sorted(fixes)

    def _inherited(self, fix: Estimate, waiting: dict[str, Estimate]) -> str | None:
        """Take and return the name of a waiting track that was lost near this fix, if there is one."""

        def sigmas(other: Estimate) -> float:
            return math.dist(fix[2:4], other[2:4]) / math.hypot(fix.sigma_m, other.sigma_m, STRAY_MPS / 2)

        name = min(waiting, key=lambda name: sigmas(waiting[name]), default=None)
        return waiting.pop(name).target if name is not None and sigmas(waiting[name]) < HEIR_SIGMAS else None

    def _new_name(self, taken: Collection[str]) -> str | None:
        """Return the next name that is free, or None if all are in use."""
        offered = itertools.islice(self._names, len(taken) + len(self._newest) + 1)
        return next((name for name in offered if name not in taken and name not in self._newest), None)

    def _ended(self, name: str) -> Estimate:
        last = self._newest.pop(name)
        del self._seen_s[name]
        return strayed(last, self._time_s)._replace(status="ended")


def _fix(time_s: float, mean: Array, covariance: Array, used: int, status: Status) -> Estimate:
    x_m, y_m, vx_mps, vy_mps = mean.tolist()
    xx, xy, _, yy = covariance[:2, :2].ravel().tolist()
    return Estimate(time_s, "", x_m, y_m, vx_mps, vy_mps, (xx, xy, yy), used, status)


def strayed(last: AnyEstimate, time_s: float) -> Estimate:
    """Return a `searching` fix for a lost person: the last position, with a covariance that has grown since."""
    (xx, xy, yy) = last.covariance_m2
    added_m2 = (STRAY_MPS * (time_s - last.time_s)) ** 2 / 2
    covariance_m2 = (xx + added_m2, xy, yy + added_m2)
    return Estimate(time_s, last.target, last.x_m, last.y_m, 0.0, 0.0, covariance_m2, 0, "searching")
