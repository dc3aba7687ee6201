"""Scores the tracks of people against the truth, where the tracker chose the tracks' names."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from dopplernet.analysis.truth_gaps import is_in_gap
from dopplernet.estimator.records import AnyFix, Array

# This is the cutoff of the OSPA distance, and so the cost of a missed person or a false fix.
CUTOFF_M = 2.0
# An `ok` fix is false if it is further from every person than both of these limits.
NOBODY_M = 1.0
NOBODY_SIGMAS = 3.0


class PeopleScore(NamedTuple):
    ospa_m: float  # the OSPA distance of Schuhmacher, Vo and Vo, of order 1, averaged over time
    switches: int  # how often a person's name changed
    ok_fixes: int
    of_nobody: int  # how many of the `ok` fixes are false
    sigmas: float  # the RMS error of the true `ok` fixes, divided by their RMS sigma


def score_people(fixes: Iterable[AnyFix], truth: Mapping[float, Array]) -> PeopleScore:
    """Score fixes against `truth`, which maps each scan's time to every person's x and y, or NaN if absent."""
    shown = defaultdict[float, list[AnyFix]](list)
    for fix in fixes:
        if fix.status not in ("searching", "ended"):
            shown[round(fix.time_s, 4)].append(fix)
    costs_m = []
    names = dict[int, str]()
    switches = 0
    ok_m = [np.zeros((0, 2))]
    for time_s, places_m in truth.items():
        people = np.flatnonzero(np.isfinite(places_m[:, 0]))
        scan = shown[round(time_s, 4)]
        found_m = np.reshape([(fix.x_m, fix.y_m) for fix in scan], (-1, 2))
        gaps_m = np.linalg.norm(places_m[people, None] - found_m, axis=2)
        capped_m = np.minimum(gaps_m, CUTOFF_M)
        rows, columns = linear_sum_assignment(capped_m)
        total_m = capped_m[rows, columns].sum() + CUTOFF_M * abs(len(people) - len(scan))
        costs_m.append(total_m / max(len(people), len(scan), 1))
        for row, column in zip(rows, columns, strict=True):
            if gaps_m[row, column] < NOBODY_M:
                name = scan[column].target
                if names.get(people[row], name) != name:
                    switches += 1
                names[people[row]] = name
        errors_m = np.column_stack([gaps_m.min(axis=0, initial=np.inf), [fix.sigma_m for fix in scan]])
        ok_m.append(errors_m[np.array([fix.status == "ok" for fix in scan], dtype=bool)])
    errors_m, sigmas_m = np.vstack(ok_m).T
    is_false = (errors_m > NOBODY_M) & (errors_m > NOBODY_SIGMAS * sigmas_m)
    sigmas = math.sqrt((errors_m[~is_false] ** 2).sum() / max((sigmas_m[~is_false] ** 2).sum(), 1e-12))
    return PeopleScore(
        float(np.sum(costs_m)) / max(len(costs_m), 1), switches, len(errors_m), int(is_false.sum()), sigmas
    )


def truth_at(times_s: Sequence[float], paths: Iterable[Array]) -> dict[float, Array]:
    """Interpolate each person's rows of time, x and y at the given times, in the form that `score_people` takes.

    A person is absent before the first row and after the last.
    """
    if not len(times_s):
        return {}
    axes = [np.interp(times_s, path[:, 0], path[:, axis], math.nan, math.nan) for path in paths for axis in (1, 2)]
    return dict(zip(times_s, np.reshape(axes, (-1, 2, len(times_s))).transpose(2, 0, 1), strict=True))


def describe_people(
    fixes: Sequence[AnyFix], names: Collection[str], times_s: Sequence[float], paths: Mapping[str, Array]
) -> str:
    """Return a line that scores the fixes with these names against the true paths of all untagged targets."""
    tagged = {fix.target for fix in fixes} - set(names)
    untagged = [path for target, path in paths.items() if target not in tagged]
    is_unknown = np.zeros(len(times_s), dtype=bool)
    for path in untagged:
        is_unknown |= is_in_gap(np.array(times_s), path)
    gaps = f"; {is_unknown.sum()} of {len(times_s)} scans lie in gaps of the truth" if is_unknown.any() else ""
    if gaps and is_unknown.all():
        return f"people with no tag: not scored{gaps}"
    truth = truth_at(np.array(times_s)[~is_unknown].tolist(), untagged)
    score = score_people((fix for fix in fixes if fix.target in names), truth)
    return (
        f"people with no tag: OSPA {score.ospa_m:.3f} m, {score.switches} changes of name, "
        f"{score.of_nobody} of {score.ok_fixes} ok fixes of nobody{gaps}"
    )
