"""Defines a trial, which turns settings and a seed into figures. It gives the same figures on any machine."""

from __future__ import annotations

import copy
import hashlib
import json
import statistics
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from dopplernet.analysis.outcome import Outcome
from dopplernet.analysis.scores import summarise
from dopplernet.deploy.local.virtual import run_virtual
from dopplernet.deploy.site.checks import shortfalls
from dopplernet.deploy.site.loading import site_from
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.run import Run
from dopplernet.experiments.sweep import paper_trials
from dopplernet.experiments.sweep.sources import own_digest, policy_digest
from dopplernet.formats.settings.aliases import spellings_of
from dopplernet.formats.settings.toml import convert
from dopplernet.formats.text import InputError

Figures = dict[str, float | None]


class Trial(NamedTuple):
    kind: str
    settings: dict[str, Any]
    duration_s: float
    code: str  # a digest of the code that runs the trial
    seed: int = 0

    def key(self) -> str:
        return hashlib.sha256(json.dumps(self, sort_keys=True, default=str).encode()).hexdigest()[:24]


def _network(trial: Trial) -> Figures:
    site = site_from(trial.settings, trial.seed)
    outcome = Outcome()
    elapsed_s = run_virtual(Run(site, None, trial.seed), trial.duration_s, outcome.add)
    summary = summarise(outcome, site, elapsed_s)

    def on_fraction(*groups: Any) -> float | None:
        on_s = [summary["radio_on_s"].get(node.id, 0.0) for nodes in groups for node in nodes]
        return statistics.fmean(on_s) / elapsed_s if on_s else None

    figures = {metric: summary.get(metric) for metric in KINDS["network"].metrics}
    robots = [scores | {"arrived_fraction": scores["state"] == "arrived"} for scores in summary["robots"].values()]
    for metric in _DRIVING:
        values = [scores[metric] for scores in robots if metric in scores]
        figures[metric] = statistics.fmean(values) if values else None
    return figures | {
        "error_m": summary["error_m"] and summary["error_m"]["mean"],
        "tag_on_fraction": on_fraction(site.mobiles()),
        "receiver_on_fraction": on_fraction(site.anchor, site.radar),
    }


class Kind(NamedTuple):
    """One kind of trial: the function that runs it, and the metrics that it returns."""

    run: Callable[[Trial], Figures]
    metrics: tuple[str, ...]


_DRIVING = ("path_error_m", "waypoint_miss_m", "final_miss_m", "arrived_fraction")
_TRACKING = ("error_m", "speed_error_mps", "heading_error_deg")
KINDS = {
    "network": Kind(
        _network,
        (
            *("error_m", "error_over_time_m", "fix_age_s", "longest_gap_s", "fairness", "fixes_per_s", "collisions"),
            *("airtime_fraction", "tag_on_fraction", "receiver_on_fraction", "error_in_sigmas"),
            *_DRIVING,
        ),
    ),
    "dtrack": Kind(lambda trial: paper_trials.Dtrack(**trial.settings).run(trial.seed), _TRACKING),
    "radar": Kind(lambda trial: paper_trials.RadarWalk(**trial.settings).run(trial.seed), _TRACKING),
    "slat": Kind(
        lambda trial: paper_trials.Slat(**trial.settings).run(trial.seed),
        ("error_m", "placed_fraction", "error_in_sigmas"),
    ),
}


def run_trial(trial: Trial) -> Figures:
    return KINDS[trial.kind].run(trial)


def make_trial(kind: str, site_table: dict[str, Any], changes: Mapping[str, Any], duration_s: float) -> Trial:
    code = own_digest()
    if kind != "network":
        convert(dict(changes), paper_trials.SETTINGS[kind])
        return Trial(kind, dict(changes), 0.0, code)
    table = copy.deepcopy(site_table)
    for key, value in changes.items():
        _assign(table, key, copy.deepcopy(value))
    site = site_from(table)
    if missing := shortfalls(site, emulated=True):
        raise InputError(missing[0])
    return Trial(kind, table, duration_s, code + policy_digest(site.schedule.policy))


def _assign(table: dict[str, Any], key: str, value: object) -> None:
    """Set a dotted key in a site's table. `section.key` sets it for every node there, and `section.id.key` for one."""
    section, _, rest = key.partition(".")
    if not rest:
        table[section] = value
        return
    if key == "anchor.count":
        anchors = table.get(section, [])
        if not (isinstance(anchors, list) and type(value) is int and 0 <= value <= len(anchors)):
            raise InputError(f"{key} keeps the site's first so many anchors; give a whole number, no more than it has")
        del anchors[value:]
        return
    entries = table.setdefault(section, [] if isinstance(getattr(Site(), section, None), tuple) else {})
    node, _, field = rest.rpartition(".")
    chosen = [one for one in (entries if isinstance(entries, list) else [entries]) if isinstance(one, dict)]
    chosen = [entry for entry in chosen if node in ("", entry.get("id"))]
    if not chosen:
        raise InputError(f"{key}: the site has no such {section}; add one, or check the id in section.id.key")
    for entry in chosen:
        entry[next((spelling for spelling in spellings_of(field) if spelling in entry), field)] = value
