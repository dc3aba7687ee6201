"""`track --truth` with a truth that has gaps."""

from pathlib import Path

import numpy as np
import pytest

from dopplernet.analysis.people_score import describe_people
from dopplernet.analysis.pictures.track import draw_tracks
from dopplernet.analysis.track_score import score_track
from dopplernet.estimator.records import Estimate


def place_m(time_s):
    return 20 * np.cos(time_s / 20), 20 * np.sin(time_s / 20)


# Ten fixes a second for five minutes, each 0.25 m off.
FIXES = [
    Estimate(time_s, "cart", place_m(time_s)[0] + 0.25, place_m(time_s)[1], 0, 0, (1, 0, 1), 3, "ok")
    for time_s in (np.arange(3000) / 10).tolist()
]


def truth(times_s):
    return {"cart": np.array([(time_s, *place_m(time_s), np.nan) for time_s in times_s])}


@pytest.mark.parametrize(
    ("times_s", "scored", "in_gaps"),
    [
        ([10, 130, 250], 3, 2398),
        ([10.001, 130.001], 2, 1199),
        ([*np.arange(21) / 2, 100, *np.arange(400, 421) / 2], 203, 1898),
        ([*np.arange(101) / 10, *np.arange(120, 201) / 10], 182, 19),
    ],
)
def test_only_fixes_near_the_truths_points_are_scored(times_s, scored, in_gaps):
    said = score_track(FIXES, truth(times_s), Path("truth.csv"))
    assert said.startswith(f"error of {scored} of 3000 fixes: mean 0.25")
    assert said.endswith(f"; {in_gaps} lie in gaps of the truth")


def test_a_slow_but_steady_truth_has_no_gaps():
    said = score_track(FIXES, truth(range(0, 21, 2)), Path("truth.csv"))
    assert (said.startswith("error of 201 of"), "gaps" in said) == (True, False)


def test_two_rows_at_one_place_are_a_stop():
    still = [fix._replace(x_m=3, y_m=4) for fix in FIXES]
    path = np.array([[0, 0, 0, 0], [100, 0, 0, 0]], dtype=float)
    assert score_track(still, {"cart": path}, Path("truth.csv")).startswith("error of 1001 of 3000 fixes: mean 5.000")


def test_a_truth_with_no_point_near_a_fix_says_so(caplog):
    assert score_track(FIXES, truth([-60, 400]), Path("truth.csv")) == ""
    assert "3000 lie in its gaps" in caplog.text


def test_people_are_not_scored_in_gaps():
    said = describe_people(FIXES, {"cart"}, [fix.time_s for fix in FIXES], truth([0, 100, 299.9]))
    assert ("OSPA 0.250 m" in said, "2997 of 3000 scans lie in gaps" in said) == (True, True)


def test_the_plot_breaks_at_gaps_and_marks_lone_points():
    (axes,) = draw_tracks(FIXES, {"a": (0, 0)}, truth([0, 1, 2, 100, 200, 201, 202]), "").axes
    assert np.flatnonzero(np.isnan(axes.lines[0].get_xdata())).tolist() == [3, 5]
    assert axes.collections[0].get_offsets().tolist() == [pytest.approx(place_m(100))]
