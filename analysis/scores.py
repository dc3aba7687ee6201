"""Scores a run against the truth."""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dopplernet.analysis.outcome import Outcome
from dopplernet.analysis.robot_score import score_robot
from dopplernet.broker.messages import Receipt
from dopplernet.broker.transport.bus import DROP_COUNTS
from dopplernet.deploy.site.schema import Site
from dopplernet.estimator.records import NOBODY, Array
from dopplernet.estimator.tracking.diagnosis.wording import name_some
from dopplernet.estimator.tracking.people.names import LIVE_NAMES

LONGEST_SILENCE_S = 1.5
# A user of a fix is assumed to extrapolate it by its velocity, for at most this long.
CARRIED_S = 5.0


def summarise(outcome: Outcome, site: Site, duration_s: float) -> dict[str, Any]:
    errors_m, counts, paths = outcome.errors_m(), outcome.counts(), outcome.paths()
    receipts = defaultdict(list)
    for receipt in outcome.receipts:
        receipts[receipt.target].append(receipt)
    each = {
        name: _scores(receipts[name], errors_m.get(name, []), duration_s)
        | _over_time(outcome, name, receipts[name], paths.get(name))
        for name in dict.fromkeys([*site.named_targets(), *sorted(receipts)])
    }
    on_s = {
        node: round(counters["radio_on_ms"] / 1000, 3)
        for node, counters in outcome.counts_by_node().items()
        if "radio_on_ms" in counters
    }
    slots = {(grant.start_s, grant.window_s) for grant in outcome.grants}
    return {
        "duration_s": round(duration_s, 3),
        **_scores(outcome.receipts, [error for errors in errors_m.values() for error in errors], duration_s),
        **{
            key: _pooled(each, key, pool)
            for key, pool in (("error_over_time_m", np.mean), ("fix_age_s", np.mean), ("longest_gap_s", np.max))
        },
        **({"height_error_m": _spread(outcome.height_errors_m())} if site.tracking.dimensions == 3 else {}),
        "error_in_sigmas": _error_in_sigmas(outcome.receipts, errors_m),
        "fairness": _fairness([scores["fixes"] for scores in each.values()]),
        "targets": each,
        **({"people": _people(outcome, site)} if site.follows_people() and site.targets() and paths else {}),
        "robots": {robot.id: score_robot(robot, outcome) for robot in site.robot},
        "rounds": sum(len(grant.tags) for grant in outcome.grants if not grant.calibrating),
        "calibration_windows": sum(grant.calibrating for grant in outcome.grants),
        "collisions": outcome.collisions,
        "airtime_fraction": round(min(1, sum(window_s for _, window_s in slots) / (duration_s or 1)), 4),
        "radio_on_s": dict(sorted(on_s.items())),
        "window_spread_s": _spread(outcome.window_spreads_s()),
        "messages": {name: counts[name] for name in ("sent", "received")},
        "losses": {name: counts[name] for name in (*DROP_COUNTS, "late_grants", "late_readings")},
        "warnings": outcome.warnings() + _warnings(outcome, receipts, duration_s),
    }


def _people(outcome: Outcome, site: Site) -> dict[str, Any]:
    """Score the tracks of untagged people, at each time at which the radars reported speeds."""
    from dopplernet.analysis.people_score import score_people, truth_at  # it needs scipy

    paths = outcome.paths()
    times_s = sorted({one.time_s for one in outcome.readings if one.target == NOBODY})
    fixes = [receipt.fix for receipt in outcome.receipts if receipt.target in LIVE_NAMES]
    score = score_people(fixes, truth_at(times_s, [paths[target.id] for target in site.targets()]))
    return {
        "ospa_m": round(score.ospa_m, 6),
        "changes_of_name": score.switches,
        "ok_fixes": score.ok_fixes,
        "ok_fixes_of_nobody": score.of_nobody,
    }


def _arrival_s(receipt: Receipt) -> float:
    return receipt.fix.time_s + receipt.fix.window_s / 2 + receipt.latency_s


def _scores(receipts: Sequence[Receipt], errors_m: Sequence[float], duration_s: float) -> dict[str, Any]:
    return {
        "fixes": len(receipts),
        "fixes_per_s": round(len(receipts) / duration_s, 3) if duration_s else 0.0,
        "statuses": dict(sorted(Counter(receipt.fix.status for receipt in receipts).items())),
        "first_fix_s": round(min(map(_arrival_s, receipts)), 3) if receipts else None,
        "error_m": _spread(errors_m),
        "latency_s": _spread([receipt.latency_s for receipt in receipts]),
    }


def _over_time(outcome: Outcome, target: str, receipts: Sequence[Receipt], path: Array | None) -> dict[str, Any]:
    """Score the position that a target believed at every moment: its newest fix or, before any, its start.

    The gap between two fixes counts only the time during which the target moved.
    """
    known = [(_arrival_s(r), r.fix.time_s, r.fix.x_m, r.fix.y_m, r.fix.vx_mps, r.fix.vy_mps) for r in receipts]
    starts = (start for (tag, _), start in outcome.starts.items() if tag == target)
    known += [
        (start.time_s or 0, start.time_s or 0, start.x_m, start.y_m, 0, 0) for start in itertools.islice(starts, 1)
    ]
    unknown = dict.fromkeys(("error_over_time_m", "fix_age_s", "longest_gap_s"))
    if path is None or not known:
        return unknown
    path = path[path[:, 0] >= min(known)[0]]
    if not len(path):
        return unknown
    beliefs = np.array(sorted(known))
    newest = np.searchsorted(beliefs[:, 0], path[:, 0], side="right") - 1
    ages_s = path[:, 0] - beliefs[newest, 1]
    believed_m = beliefs[newest, 2:4] + beliefs[newest, 4:6] * np.minimum(ages_s, CARRIED_S)[:, None]
    moving_s = np.diff(path[:, 0], prepend=path[0, 0]) * path[:, 3:5].any(axis=1)
    gaps_s = np.bincount(newest, moving_s)
    if len(known) > len(receipts) > 0:  # the wait from the start to the first fix is not a gap
        gaps_s = gaps_s[1:]
    return {
        "error_over_time_m": round(float(np.linalg.norm(believed_m - path[:, 1:3], axis=1).mean()), 6),
        "fix_age_s": round(float(ages_s.mean()), 3),
        "longest_gap_s": round(float(gaps_s.max(initial=0)), 3),
    }


def _pooled(each: Mapping[str, Mapping[str, Any]], key: str, pool: Any) -> float | None:
    values = [scores[key] for scores in each.values() if scores[key] is not None]
    return round(float(pool(values)), 6) if values else None


def _error_in_sigmas(receipts: Sequence[Receipt], errors_m: Mapping[str, Sequence[float]]) -> float | None:
    """Return the RMS error divided by the RMS stated sigma. It is 1 for honest sigmas, and more if they are small."""
    stated_m2 = math.fsum(receipt.fix.sigma_m**2 for receipt in receipts if receipt.fix.target in errors_m)
    true_m2 = math.fsum(error_m**2 for own_m in errors_m.values() for error_m in own_m)
    return round(math.sqrt(true_m2 / stated_m2), 4) if stated_m2 else None


def _fairness(counts: Sequence[int]) -> float | None:
    """Return Jain's fairness index, which is 1 if all targets got equally many fixes, and 1/n if one got them all."""
    return round(sum(counts) ** 2 / len(counts) / math.fsum(n * n for n in counts), 4) if any(counts) else None


def _warnings(outcome: Outcome, receipts: Mapping[str, Sequence[Receipt]], duration_s: float) -> list[str]:
    lost = [name for name, got in receipts.items() if sum(one.fix.status == "searching" for one in got) > len(got) / 2]
    found = [f"most fixes of {name_some(lost)} are 'searching', and cannot be trusted"] if lost else []
    # The world publishes the truth continuously, so a gap in the truth means a gap in the bus or the recording.
    times_s = sorted({0.0, duration_s, *(time_s for time_s, _ in outcome.truth)})
    gap_s, from_s = max(((later_s - time_s, time_s) for time_s, later_s in itertools.pairwise(times_s)), default=(0, 0))
    if outcome.truth and gap_s > LONGEST_SILENCE_S:
        found.append(f"nothing was recorded from {from_s:.1f} s to {from_s + gap_s:.1f} s; was the broker down?")
    return found


def _spread(values: Sequence[float]) -> dict[str, float] | None:
    if not values:
        return None
    median, p95, limit = np.percentile(values, [50, 95, 100])
    figures = {"mean": np.mean(values), "median": median, "p95": p95, "max": limit}
    return {name: round(float(figure), 6) for name, figure in figures.items()}
