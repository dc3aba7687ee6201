"""Gives the people that the filter finds their names and their fixes."""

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

# A longer list is cut to its first speeds. Faster ones are not of people.
MAX_SPEEDS = 16
MAX_SPEED_MPS = 15.0
# How fast one who is lost strays from the last fix, and within how many sigmas of it the name passes on.
STRAY_MPS = 0.7
HEIR_SIGMAS = 2.5
# More of the recent scans than this were not explained, with a track in doubt or this many stray speeds in each list.
UNEXPLAINED_FRACTION = 0.4
UNEXPLAINED_MEMORY = 50.0
MANY_STRAYS = 0.75
UNEXPLAINED = (
    "the radars' speeds cannot all be explained, so there may be several targets, more than they can tell apart; "
    "add radars, or check their positions and signs"
)


class PeopleTracker:
    """Follows an unknown number of people among radars at known positions (x, y, z), from speeds that name nobody."""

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
        # The filter counts from the radars' middle, or map coordinates would leave its squares no precision.
        self._origin = np.r_[positions_m(nodes_m)[:, :2].mean(axis=0), 0.0, 0.0]
        places_m = positions_m(nodes_m) - (*self._origin[POSITION], height_m)
        self._filter = MultiBernoulli(places_m, [(views or {}).get(node, View()) for node in self._rows])
        self._trusted_m = TRUSTED_RADII * max(math.sqrt(places_m[:, :2].var(axis=0).sum()), 1.0)
        self._names = person_names() if names is None else iter(names)
        self._tracks: dict[int, PersonTrack] = {}
        self._newest: dict[str, Estimate] = {}  # of each name that is in use, from when it last had a track
        self._seen_s: dict[str, float] = {}
        self._bearers = Bearers()
        self._heard = set[str]()
        self._time_s = -math.inf
        self._unexplained = 0.0  # of the recent scans
        self._explained_s = math.inf  # for how long that has been low

    def update(
        self,
        time_s: float,
        readings: Iterable[AnyReading],
        *,
        radars: Collection[str] | None = None,
        tags: Collection[AnyFix] = (),
    ) -> list[Estimate]:
        """Takes one scan, and gives a fix of each person. A scan that is no later than the last is ignored.

        `radars` are those that listened, or else all that have ever listed a speed did. One who moves with one of the
        `tags`' newest fixes gets no fix here, since the tag's stand for it.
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
        """As when the clock restarts. What was learnt of the radars stays."""
        self._newest.clear()
        self._seen_s.clear()
        self._filter.keep(np.zeros(len(self._filter.labels), dtype=bool))
        self._time_s = -math.inf

    def warnings(self, within_s: float = math.inf) -> list[str]:
        """What seems to be wrong, and the remedy. A fault that has passed is named for `within_s`."""
        if 0 < len(self._heard) < RANGE_RATE.nodes_needed:
            return [f"it takes {RANGE_RATE.nodes_needed} radars to find one who carries nothing; add more"]
        return [UNEXPLAINED] if self._explained_s < within_s else []

    def _scan(self, readings: Iterable[AnyReading], radars: Collection[str] | None) -> Scan:
        speeds = [one for one in readings if one.kind == RANGE_RATE.kind and abs(one.value) < MAX_SPEED_MPS]
        self._heard.update(self._rows.keys() & {*(radars or ()), *(one.node for one in speeds)})
        lists = {node: dict[float, None]() for node in sorted(self._heard) if radars is None or node in radars}
        for one in (one for one in speeds if one.node in lists):
            lists[one.node][one.value] = None
        speeds_mps = np.full((len(lists), min(max([1, *map(len, lists.values())]), MAX_SPEEDS)), np.nan)
        for row, listed in zip(speeds_mps, lists.values(), strict=True):
            row[: len(listed)] = sorted(list(listed)[:MAX_SPEEDS])
        return Scan(np.array([self._rows[node] for node in lists], dtype=np.intp), speeds_mps)

    def _judged(self) -> dict[int, Estimate]:
        """The fixes, as yet with no names, of the tracks that have been trusted."""
        own, now_s = self._filter, self._time_s
        self._tracks = {label: self._tracks.get(label) or PersonTrack(now_s, now_s) for label in own.labels.tolist()}
        means, covariances = own.mixtures.moments()
        stopped = (own.mixtures.weights * (own.mixtures.modes == STOPPED)).sum(axis=1)
        found = {}
        is_kept = np.ones(len(own.labels), dtype=bool)
        is_doubtful = False
        for row, (label, track) in enumerate(self._tracks.items()):
            gain, expected_gain, speeds, sole_speeds = (float(part[row]) for part in own.news)
            # One who is all but gone could still have taken speeds, were that person there.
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
        for track in (self._tracks[label] for label in bearers):
            fixes += [self._ended(track.name)] if track.name else []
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
        """The name of a track that was lost near here."""

        def sigmas(other: Estimate) -> float:
            return math.dist(fix[2:4], other[2:4]) / math.hypot(fix.sigma_m, other.sigma_m, STRAY_MPS / 2)

        name = min(waiting, key=lambda name: sigmas(waiting[name]), default=None)
        return waiting.pop(name).target if name is not None and sigmas(waiting[name]) < HEIR_SIGMAS else None

    def _new_name(self, taken: Collection[str]) -> str | None:
        """None while all that it is offered are in use."""
        offered = itertools.islice(self._names, len(taken) + len(self._newest) + 1)
        return next((name for name in offered if name not in taken and name not in self._newest), None)

    def _ended(self, name: str) -> Estimate:
        last, _ = self._newest.pop(name), self._seen_s.pop(name)
        return strayed(last, self._time_s)._replace(status="ended")


def _fix(time_s: float, mean: Array, covariance: Array, used: int, status: Status) -> Estimate:
    x_m, y_m, vx_mps, vy_mps = mean.tolist()
    xx, xy, _, yy = covariance[:2, :2].ravel().tolist()
    return Estimate(time_s, "", x_m, y_m, vx_mps, vy_mps, (xx, xy, yy), used, status)


def strayed(last: AnyEstimate, time_s: float) -> Estimate:
    """Where a lost person may be by now."""
    (xx, xy, yy) = last.covariance_m2
    added_m2 = (STRAY_MPS * (time_s - last.time_s)) ** 2 / 2
    covariance_m2 = (xx + added_m2, xy, yy + added_m2)
    return Estimate(time_s, last.target, last.x_m, last.y_m, 0.0, 0.0, covariance_m2, 0, "searching")
