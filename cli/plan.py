"""`dopplernet plan`."""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np

from dopplernet.analysis.pictures.plan import draw_plan
from dopplernet.analysis.plan import UNTRACKED_M, make_plan
from dopplernet.deploy.site.checks import shortfalls
from dopplernet.deploy.site.loading import load_site
from dopplernet.estimator.tracking.node_checks import line_warning, on_one_line
from dopplernet.formats.output import check_output, check_picture, whole_file
from dopplernet.formats.text import InputError

log = logging.getLogger(__name__)


def plan_site(name: str, speed_mps: float | None, picture: Path) -> None:
    check_output(picture, [Path(name)])
    check_picture(picture)
    site = load_site(name, complete=False)
    nodes_m = site.true_receivers_m()
    if unplaced := [node for node, place in nodes_m.items() if np.isnan(place[0])]:
        raise InputError(f"{name}: anchor {unplaced[0]!r}: a plan needs its position; add a rough one")
    if not nodes_m:
        raise InputError(f"{name}: there is nothing to plan with; add an [[anchor]] or a [[radar]]")
    for words in shortfalls(site):
        log.warning("%s cannot run yet: %s", name, words)
    if on_one_line(np.array(list(nodes_m.values()))):
        log.warning("%s", line_warning(nodes_m))

    plan = make_plan(site, speed_mps)
    with whole_file(picture) as partial:
        draw_plan(site, plan).savefig(partial, dpi=130)
    bounds_m = plan.position_bounds_m
    median_m, p95_m = np.percentile(bounds_m, [50, 95])
    print(f"{site.site.name}: the Cramér-Rao bound at {plan.speed_mps:.1f} m/s, on straight legs of {plan.leg_m:.0f} m")
    print(f"  position RMS   mean {_metres(plan.mean_m)}, median {_metres(median_m)}, 95% of the area {_metres(p95_m)}")
    print(f"  within 1 m     {np.mean(bounds_m < 1):.0%} of the area")
    print(f"  untracked      {np.mean(bounds_m >= UNTRACKED_M):.0%} of the area")
    if (velocity_mps := float(np.median(plan.velocity_bounds_mps))) < plan.speed_mps:
        print(f"  velocity RMS   median {velocity_mps:.3f} m/s from one round")
    for addition in plan.additions:
        x_m, y_m, _ = addition.position_m
        print(
            f"One more {addition.role} helps most at [{x_m:.1f}, {y_m:.1f}], for a mean of {_metres(addition.mean_m)}"
        )
    print(f"The picture is {picture}")


def _metres(bound_m: float) -> str:
    return f"{bound_m:.2f} m" if bound_m < UNTRACKED_M else f"over {UNTRACKED_M:.0f} m"
