"""An anchor's own range offset gets from a table or a site file to every tracker."""

import math
import tomllib

import numpy as np
import pytest
import tomlkit

from dopplernet.estimator import Difference, Reading, Tracker
from dopplernet.formats.places.tables import read_node_table
from dopplernet.formats.text import InputError
from tests.forked import dopplernet
from tests.support import rows_of

NODES_M = {"a": (0, 0), "b": (12, 0), "c": (12, 8), "d": (0, 8), "e": (6, -1)}
OFFSETS_M = {"a": 1.5, "b": -0.8, "c": 0.9, "d": -1.2}
SOUND_MPS = 343.0


def walk(kind, offsets_m):
    draws, readings = np.random.default_rng(0), []
    for time_s in np.arange(0, 10, 0.2).tolist():
        tag_m = (2 + 0.8 * time_s, 4 + math.sin(time_s))
        read_m = {n: math.dist(tag_m, at) + offsets_m.get(n, 0) + draws.normal(0, 0.03) for n, at in NODES_M.items()}
        for node, range_m in read_m.items():
            if kind != "range_difference_m":
                value = {"range_m": range_m, "arrival_s": time_s + range_m / SOUND_MPS}[kind]
                readings.append(Reading(time_s, "cart", node, kind, value))
            elif node != "a":
                readings.append(Difference(time_s, "cart", node, kind, range_m - read_m["a"], "a"))
    return readings


@pytest.mark.parametrize("kind", ["range_m", "range_difference_m", "arrival_s"])
def test_a_known_offset_is_as_good_as_none(kind):
    plain = Tracker(NODES_M, wave_speed_mps=SOUND_MPS).track(walk(kind, {}))
    told = Tracker(NODES_M, wave_speed_mps=SOUND_MPS, range_offsets_m=OFFSETS_M).track(walk(kind, OFFSETS_M))
    assert np.array([fix[2:4] for fix in told]) == pytest.approx(np.array([fix[2:4] for fix in plain]), abs=1e-3)


def test_rates_have_no_offset_and_one_must_be_finite():
    rates = [one._replace(kind="radial_mps", value=one.value / 10) for one in walk("range_m", {})]
    assert Tracker(NODES_M, range_offsets_m=OFFSETS_M).track(rates) == Tracker(NODES_M).track(rates)
    with pytest.raises(ValueError, match="offset of 'a' is nan"):
        Tracker(NODES_M, range_offsets_m={"a": math.nan})


@pytest.mark.parametrize(
    ("heading", "offsets_m"), [("offset", {"a": 25}), ("Range offset (cm)", {"a": 0.25}), ("offset_ns", {})]
)
def test_the_column_has_units_and_may_be_empty(tmp_path, heading, offsets_m):
    (path := tmp_path / "nodes.csv").write_text(f"node,x,y,{heading}\na,0,0,25\nb,5,0,\n")
    assert read_node_table(path).range_offsets_m == offsets_m


@pytest.mark.parametrize(("rows", "complaint"), [("a,0,0,1\na,0,0,2", "another offset"), ("a,0,0,1e9", "line 2")])
def test_a_bad_offset_is_refused(tmp_path, rows, complaint):
    (path := tmp_path / "nodes.csv").write_text(f"node,x,y,offset\n{rows}\n")
    with pytest.raises(InputError, match=complaint):
        read_node_table(path)


def test_place_writes_offsets_and_only_the_heights_that_were_surveyed(tmp_path):
    (nodes := tmp_path / "nodes.csv").write_text("node,x,y,z,sigma_z,offset\na1,0,0,2.6,0.1,0.21\na2,9,0,0,,\n")
    first, second, *_ = tomllib.loads(dopplernet("place", "survey", nodes).stdout)["anchor"]
    assert (first["position"], first["range_offset_m"]) == ([0, 0, 2.6], 0.21)
    assert (second["position"], second.get("range_offset_m")) == ([9, 0, 2], None)


def test_emulated_offsets_are_undone_live_from_the_recording_and_from_a_table(tmp_path):
    anchors = [
        {"id": node, "position": list(at), "receiver": "none", "true_range_offset_m": OFFSETS_M.get(node, 0.0)}
        for node, at in NODES_M.items()
    ]
    told = [anchor | {"range_offset_m": anchor["true_range_offset_m"]} for anchor in anchors]
    tag = {"id": "cart", "carrier": False, "ranging": True, "route": [[2, 2], [10, 6], [2, 6]]}
    (site := tmp_path / "site.toml").write_text(tomlkit.dumps({"version": 1, "anchor": told, "tag": [tag]}))
    dopplernet("run", site, "--virtual", "--duration", 12, "--out", run := tmp_path / "run")
    truth = np.array([[float(row[key]) for key in ("time", "x", "y")] for row in rows_of(run / "truth.csv")]).T

    def error_m(path):
        times_s, *found_m = np.array([[float(row[key]) for key in ("time", "x", "y")] for row in rows_of(path)]).T
        return np.median(np.hypot(*(found_m[axis] - np.interp(times_s, truth[0], truth[axis + 1]) for axis in (0, 1))))

    assert error_m(run / "fixes.csv") < 0.15
    dopplernet("track", run / "recording.mcap", "-o", fixes := tmp_path / "fixes.csv")
    assert error_m(fixes) < 0.15
    rows = "".join(f"{node},{x},{y},{OFFSETS_M.get(node, '')}\n" for node, (x, y) in NODES_M.items())
    for heading, is_told in (("remark", False), ("offset", True)):
        (nodes := tmp_path / "nodes.csv").write_text(f"node,x,y,{heading}\n{rows}")
        dopplernet("track", run / "log.csv", "--nodes", nodes, "-o", fixes)
        assert (error_m(fixes) < 0.15) == is_told
    dopplernet("run", nodes, "--from", run / "log.csv", "--virtual", "--out", played := tmp_path / "played")
    assert error_m(played / "fixes.csv") < 0.15
