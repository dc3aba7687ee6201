"""Bistatic rates, bearings and signal strengths, through the commands."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from mcap.reader import make_reader

from dopplernet.estimator import Tracker
from dopplernet.estimator.models import Gaussian, Model, Noise
from dopplernet.estimator.models.range import distance
from dopplernet.formats.logs.log_table import write_log
from tests.estimator.scenes import LAP, RING_M, errors_m, readings_of, sensed
from tests.forked import dopplernet
from tests.formats.files import read_log
from tests.support import rows_of

WITHIN_M = {"bistatic_mps": 1.0, "bearing_rad": 0.3, "rssi_dbm": 3.0}
OWN_MODEL = """
from dopplernet.estimator.models import Model, Noise
from dopplernet.estimator.models.range import distance

OWN = Model({kind!r}, distance, Noise(0.1))
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("nodes.csv").write_text("node,x,y\n" + "".join(f"{node},{x},{y}\n" for node, (x, y, _) in RING_M.items()))


def places_m(path):
    return np.array([(float(row["x"]), float(row["y"])) for row in rows_of(Path(path))])


@pytest.mark.parametrize("kind", WITHIN_M)
def test_a_log_is_tracked_played_recorded_and_exported(kind):
    readings = sensed(kind)
    write_log(Path("log.csv"), readings)
    dopplernet("track", "log.csv", "--nodes", "nodes.csv", "-o", "track.csv")
    assert math.dist(places_m("track.csv")[-1], LAP(20)) < WITHIN_M[kind]

    dopplernet("run", "nodes.csv", "--from", "log.csv", "--virtual", "--out", "out")
    dopplernet("track", "out/recording.mcap", "-o", "again.csv")
    assert read_log(Path("out/log.csv")) == readings
    assert math.dist(places_m("out/fixes.csv")[-1], LAP(20)) < WITHIN_M[kind]
    assert places_m("again.csv") == pytest.approx(places_m("track.csv"), abs=1e-3)

    dopplernet("export", "out/recording.mcap", "-o", "export.mcap")
    with Path("export.mcap").open("rb") as file:
        rows = [json.loads(message.data) for _, _, message in make_reader(file).iter_messages()]
    exported = sorted((row["value"], row.get("reference", "")) for row in rows if row.get("kind") == kind)
    assert exported == sorted((one.value, one.reference) for one in readings)


def test_a_filter_of_ones_own_gets_both_legs_of_a_bistatic_reading():
    residuals_mps = []

    class Knowing:
        def __init__(self, position, time_s):
            self.belief = Gaussian(np.r_[position.mean, 0, 0], np.eye(4))

        def step(self, observation):
            residuals_mps.extend(observation.without_offset(np.r_[LAP(observation.time_s), 38 / 30, 0])[0])
            return "ok"

    Tracker(RING_M, filter_name=Knowing, height_m=3).track(sensed("bistatic_mps", span_s=2, height_m=3))
    assert residuals_mps == pytest.approx([0] * 32, abs=1e-5)


@pytest.mark.parametrize("kind", WITHIN_M)
def test_a_model_of_ones_own_takes_the_place_of_ours(kind):
    """The model is a range under our kind's name, which ours could not track."""
    readings = [one._replace(kind=kind) for one in readings_of(LAP, np.arange(0, 10.1, 0.5), "range_m", 0.01)]
    assert errors_m(Tracker(RING_M, models=[Model(kind, distance, Noise(0.1))]).track(readings), LAP)[-1] < 0.1

    write_log(Path("log.csv"), readings)
    Path("mine.py").write_text(OWN_MODEL.format(kind=kind))
    dopplernet("track", "log.csv", "--nodes", "nodes.csv", "--model", "mine:OWN", "-o", "track.csv")
    dopplernet("run", "nodes.csv", "--from", "log.csv", "--model", "mine:OWN", "--virtual", "--out", "out")
    assert [places_m(path)[-1] for path in ("track.csv", "out/fixes.csv")] == [pytest.approx(LAP(10), abs=0.1)] * 2


@pytest.mark.parametrize("flags", [[], ["--nodes", "nodes.csv", "--refine", 1]], ids=["survey", "refine"])
def test_a_survey_leaves_them_out(flags):
    ranges = readings_of(LAP, np.arange(0.5, 90), "range_m", 0.05)
    others = [one for kind in WITHIN_M for one in sensed(kind)]
    for name, readings in (("ranges", ranges), ("mixed", ranges + others), ("others", others)):
        write_log(Path(f"{name}.csv"), readings)
    mixed = dopplernet("survey", "mixed.csv", *flags)
    assert mixed.stdout == dopplernet("survey", "ranges.csv", *flags).stdout
    words = "cannot use readings of bearing_rad, bistatic_mps, rssi_dbm" if flags else "a survey needs ranges"
    assert words in dopplernet("survey", "others.csv", *flags, status=2).stderr
    assert not flags or words in mixed.stderr
