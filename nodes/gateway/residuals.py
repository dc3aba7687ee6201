"""What each node reads of a target, beside what the target's fixes predict."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from dopplernet.broker.messages import Fix
from dopplernet.estimator.models.model import Model, Wave
from dopplernet.estimator.models.noise import Noise
from dopplernet.estimator.models.observation import Observation
from dopplernet.estimator.models.range_offsets import offsets_table
from dopplernet.estimator.models.range_rate import distance_rate
from dopplernet.estimator.models.state import POSITIONS, SPATIAL, VELOCITIES, constant_velocity
from dopplernet.estimator.records import AnyReading, Array
from dopplernet.estimator.tracking.batch import batch_of
from dopplernet.nodes.gateway.recent_rounds import RecentRounds

# A node's last reading is shown until it is `CURRENT_S` older than the newest of its kind. The node's row stays until
# `LISTED_S`.
CURRENT_S = 1.0
LISTED_S = 3.0
# A reading further than this from the median is left out when the shared offset is estimated.
INLIER_SIGMAS = 3.0
# A node is suspect if, over at least this many rounds, its median residual is above the noise and this many times that
# of the typical node.
SUSPECT_RATIO = 3.0
SUSPECT_ROUNDS = 8
# An unknown offset and gain are fitted in this many passes, each of which gives less weight to the outliers.
CALIBRATION_PASSES = 5

# A reading's node, and its reference if it is bistatic.
_Link = tuple[str, str]


class Physics(NamedTuple):
    """The tracker's settings that are needed to predict a reading, apart from the nodes' positions."""

    models: Mapping[str, Model]
    wave: Wave
    target_heights_m: Mapping[str, float]
    height_m: float  # of targets that are not in `target_heights_m`
    range_offsets_m: Mapping[str, float] = {}


class _Comparison(NamedTuple):
    """One reading and its prediction, in the reading's unit and with any shared offset removed."""

    time_s: float
    reading: float
    predicted: float
    is_sure: bool  # false if the fix was still searching


def residuals_of(
    target: str, recent: RecentRounds, nodes_m: Mapping[str, Sequence[float]], physics: Physics
) -> list[dict[str, Any]]:
    """Return a summary of the target's residuals for each kind of recent reading, with a row for each node."""
    height_m = physics.target_heights_m.get(target, physics.height_m)
    kinds = []
    for model in physics.models.values():
        compared = list(_compare(recent.fixed(model.kind), model, nodes_m, physics, height_m))
        if not compared:
            continue
        # An offset that may be far larger than the noise, such as a transmitter's power, is no fault of any node.
        if model.noise.offset_sigma > model.noise.sigma and not model.shares_offset:
            compared = _calibrated(compared, model.noise, abs(model.unit(physics.wave)))
        by_link = defaultdict[_Link, list[_Comparison]](list)
        for link, comparison in compared:
            by_link[link].append(comparison)
        kinds.append(_summary(by_link, model, physics.wave))
    return kinds


def _compare(
    rounds: Mapping[float, tuple[Fix, list[AnyReading]]],
    model: Model,
    nodes_m: Mapping[str, Sequence[float]],
    physics: Physics,
    height_m: float,
) -> Iterator[tuple[_Link, _Comparison]]:
    """Yield each reading's link and its comparison with the fix, in order of time.

    Range differences are converted to one range for each node, as in the tracker.
    """
    if not rounds:
        return
    names = list(nodes_m)
    places_m = np.array(list(nodes_m.values()), dtype=float)
    readings = [reading for _, own in rounds.values() for reading in own]
    _, batch = batch_of(readings, {node: row for row, node in enumerate(names)}, [model])
    offsets = offsets_table(names, physics.range_offsets_m, [model], physics.wave)[:, 0]
    for time_s, first, last in zip(batch.times_s.tolist(), batch.bounds, batch.bounds[1:], strict=False):
        if first == last:
            continue
        fix = rounds[time_s][0]
        nodes = batch.nodes[first:last]
        references = batch.references[first:last]
        groups = batch.groups[first:last]
        values = batch.values[first:last].copy()
        seen = Observation(
            time_s, places_m[nodes], values, [model] * len(nodes), groups, physics.wave, places_m[references]
        )
        predicted = seen.linearize(_state_at(time_s, fix, height_m))[0] + offsets[nodes]
        for group in set(groups.tolist()) - {0}:
            shared = groups == group
            # If only one reading has this offset, the offset absorbs its whole residual.
            values[shared] -= _offset((values - predicted)[shared], seen.sigmas[0]) if shared.sum() > 1 else np.nan
        for row in np.flatnonzero(np.isfinite(values - predicted)):
            comparison = _Comparison(time_s, float(values[row]), float(predicted[row]), fix.status != "searching")
            yield (names[nodes[row]], names[references[row]] if model.is_bistatic else ""), comparison


def _calibrated(
    compared: Sequence[tuple[_Link, _Comparison]], noise: Noise, unit: float
) -> list[tuple[_Link, _Comparison]]:
    """Correct the predictions by the one offset and gain that fit all nodes best.

    For signal strength, these stand for the power at one metre and the exponent. They are fitted over all recent
    rounds, because a round may have only one reading.
    """
    trusted = [one for _, one in compared if one.is_sure] or [one for _, one in compared]
    predicted = np.array([one.predicted for one in trusted])
    residuals = np.array([one.reading for one in trusted]) - predicted
    middle = float(np.median(predicted))
    sigma = noise.sigma / unit
    # The gain is in its own sigmas, so that its prior has a weight of one.
    design = np.column_stack([np.ones(len(predicted)), (predicted - middle) * noise.gain_sigma])
    fitted = np.array([np.median(residuals), 0.0])
    for _ in range(CALIBRATION_PASSES):
        weights = 1 / (1 + ((residuals - design @ fitted) / sigma) ** 2) ** 2 / sigma**2
        information = (design.T * weights) @ design + np.diag([0.0, 1.0])
        fitted = np.linalg.lstsq(information, (design.T * weights) @ residuals, rcond=None)[0]
    offset = float(fitted[0])
    gain = float(fitted[1]) * noise.gain_sigma
    return [
        (link, one._replace(predicted=one.predicted + offset + gain * (one.predicted - middle)))
        for link, one in compared
    ]


def _state_at(time_s: float, fix: Fix, height_m: float) -> Array:
    state = np.zeros(SPATIAL)
    state[list(POSITIONS)] = fix.x_m, fix.y_m, height_m if fix.z_m is None else fix.z_m
    state[list(VELOCITIES)] = fix.vx_mps, fix.vy_mps, fix.vz_mps or 0.0
    return constant_velocity(time_s - fix.time_s, SPATIAL) @ state


def _offset(residuals: Array, sigma: float) -> float:
    """Return the residuals' shared offset, ignoring outliers so that one bad node does not shift the others."""
    middle = median(residuals.tolist())
    near = residuals[np.abs(residuals - middle) <= INLIER_SIGMAS * sigma]
    return float(near.mean() if len(near) else middle)


def _summary(by_link: Mapping[_Link, Sequence[_Comparison]], model: Model, wave: Wave) -> dict[str, Any]:
    unit = model.unit(wave)
    sigma = model.noise.sigma / abs(unit)
    newest_s = max(own[-1].time_s for own in by_link.values())
    residuals = {link: [one.reading - one.predicted for one in own if one.is_sure] for link, own in by_link.items()}
    # Medians, so that one wild round makes no suspect.
    sizes = {link: median(map(abs, own)) for link, own in residuals.items() if len(own) >= SUSPECT_ROUNDS}
    limit = max(1.5 * sigma, SUSPECT_RATIO * median(sizes.values() or [0.0]))
    is_radial = model.predict is distance_rate and not model.is_bistatic
    rows = []
    for link, (*_, last) in sorted(by_link.items()):
        is_suspect = sizes.get(link, 0.0) > limit
        if newest_s - last.time_s > LISTED_S and not is_suspect:
            continue
        is_current = newest_s - last.time_s < CURRENT_S
        own = residuals[link]
        numbers = {
            "reading": last.reading if is_current else None,
            "predicted": last.predicted if is_current else None,
            "residual": last.reading - last.predicted if is_current else None,
            "radial_mps": last.reading * unit if is_current and is_radial else None,
            "bias": median(own) if own else None,
            "rms": float(np.sqrt(np.mean(np.square(own)))) if own else None,
        }
        rounded = {key: number and _short(number) for key, number in numbers.items()}
        node, reference = link
        ids = {"node": node, "reference": reference} if reference else {"node": node}
        rows.append({**ids, **rounded, "rounds": len(own), "suspect": is_suspect})
    return {"kind": model.kind, "time": round(newest_s, 6), "sigma": _short(sigma), "nodes": rows}


def _short(number: float) -> float:
    """Round to six significant digits. Fixed decimals would lose a time of arrival, which is nanoseconds."""
    return float(f"{number:.6g}")
