"""The command `plan`, which predicts and draws the accuracy of a site's layout."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import Annotated

import numpy as np
from typer import Option

from dopplernet.analysis.pictures.plan import draw_plan
from dopplernet.analysis.plan import UNTRACKED_M, EchoErrors, make_plan
from dopplernet.analysis.site_warnings import WANTED_M, echo_warnings, height_warnings
from dopplernet.cli.support.arguments import SiteName, positive
from dopplernet.deploy.site.checks import shortfalls
from dopplernet.deploy.site.loading import load_site
from dopplernet.deploy.site.schema import Site
from dopplernet.estimator.models.range_rate import RANGE_RATE
from dopplernet.estimator.tracking.diagnosis.findings import Cause, Finding
from dopplernet.estimator.tracking.diagnosis.wording import in_words
from dopplernet.estimator.tracking.layout import on_one_line
from dopplernet.formats.output import check_output, whole_file
from dopplernet.formats.text import InputError

log = logging.getLogger(__name__)

SHOWN_PERIODS_S = (30.0, 8.0, 2.0, 0.5)


def plan(
    name: SiteName,
    speed_mps: Annotated[
        float | None,
        Option("--speed", metavar="M/S", min=0.01, max=100, callback=positive, help="Default: that of its targets."),
    ] = None,
    picture: Annotated[Path, Option("-o", "--output", metavar="FILE", help="PNG, SVG or PDF.")] = Path("plan.png"),
    wanted_m: Annotated[
        float,
        Option("--error", metavar="M", min=0.01, max=4, callback=positive, help="In a room, the error to range for."),
    ] = WANTED_M,
) -> None:
    """Example: dopplernet plan walk -o walk.png"""
    check_output(None, [Path(name)], picture)
    site = load_site(name, complete=False)
    nodes_m = site.true_receivers_m()
    if unplaced := [node for node, place in nodes_m.items() if np.isnan(place[0])]:
        raise InputError(f"{name}: anchor {unplaced[0]!r}: a plan needs its position; add a rough one")
    if not nodes_m:
        raise InputError(f"{name}: there is nothing to plan with; add an [[anchor]] or a [[radar]]")
    for words in shortfalls(site):
        log.warning("%s cannot run yet: %s", name, words)
    if on_one_line(np.array(list(nodes_m.values()))):
        log.warning("%s", in_words(Finding(Cause.NODES_IN_LINE, tuple(nodes_m))))
    for words in height_warnings(site):
        log.warning("%s", words)

    found = make_plan(site, speed_mps)
    for words in echo_warnings(site, found, wanted_m):
        log.warning("%s", words)
    with whole_file(picture) as partial:
        draw_plan(site, found).savefig(partial, dpi=130)
    bounds_m, speed_mps = found.position_bounds_m, found.speed_mps
    median, p95 = map(_metres, np.percentile(bounds_m, [50, 95]))
    what = "the error to expect in its room" if found.in_room else "the Cramér-Rao bound"
    if found.ranging_period_s is not None:
        what += f", with ranges every {found.ranging_period_s:g} s,"
    print(f"{site.site.name}: {what} at {speed_mps:.1f} m/s, on straight legs of {found.leg_m:.0f} m")
    print(f"  position RMS   mean {_metres(found.mean_m)}, median {median}, 95% of the area {p95}")
    if (heights_m := found.height_bounds_m) is not None:
        median, p95 = map(_metres, np.percentile(heights_m, [50, 95]))
        print(f"  height RMS     median {median}, 95% of the area {p95}")
    print(f"  within 1 m     {np.mean(bounds_m < 1):.0%} of the area")
    print(f"  untracked      {np.mean(bounds_m >= UNTRACKED_M):.0%} of the area")
    if (velocity_mps := float(np.median(found.velocity_bounds_mps))) < speed_mps:
        print(f"  velocity RMS   median {velocity_mps:.3f} m/s from one round")
    if site.radar:
        print(f"  people         {_people(site, speed_mps)}")
    if found.echoes is not None:
        _print_echoes(found.echoes, wanted_m)
    for addition in found.additions:
        place = ", ".join(f"{axis_m:.1f}" for axis_m in addition.position_m[: site.tracking.dimensions])
        print(f"One more {addition.role} helps most at [{place}], for a mean of {_metres(addition.mean_m)}")
    print(f"The picture is {picture}")


def _people(site: Site, speed_mps: float) -> str:
    from dopplernet.analysis.plan_people import MAX_RADARS, people_told_apart  # it needs scipy

    found = people_told_apart(site, speed_mps)
    if not found.radars:
        return f"none can be found with no tag: no place is in the beams of {RANGE_RATE.nodes_needed} radars"
    trial = "in a short trial" + (f" of {MAX_RADARS} of the radars" if len(site.radar) > MAX_RADARS else "")
    if not found.people:
        return f"not even one with no tag was followed well, {trial}"
    if found.may_be_more:
        trial += " that tried no more"
    return f"about {found.people} with no tag can be told apart, {trial}"


def _print_echoes(echoes: EchoErrors, wanted_m: float) -> None:
    print(f"  Doppler alone  mean {_metres(echoes.doppler_m)}; with no echoes it would be {_metres(echoes.without_m)}")
    each = (f"every {period_s:g} s {_metres(echoes.ranging_m[period_s])}" for period_s in SHOWN_PERIODS_S)
    print(f"  with ranges    {', '.join(each)}")
    if echoes.doppler_m <= wanted_m:
        print(f"For {wanted_m:g} m, Doppler alone will do")
    elif (period_s := echoes.longest_period_s(wanted_m)) is None:
        print(f"For {wanted_m:g} m, no rate of ranges will do")
    else:
        print(f"For {wanted_m:g} m, tags need ranging = true and ranging_period_s = {period_s:g} or less")


def _metres(bound_m: float) -> str:
    return f"{bound_m:.2f} m" if bound_m < UNTRACKED_M else f"over {UNTRACKED_M:.0f} m"
