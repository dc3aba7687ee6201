"""The manual's kind and filter, from a file outside the package."""

import math

import numpy as np
import pytest

from tests import support
from tests.estimator.scenes import LAP, RING_M
from tests.forked import dopplernet
from tests.support import blocks, rows_of

NODES_M = {node: (x_m, y_m, 12.0) for node, (x_m, y_m, _) in RING_M.items()}
OWN = ("--model", "mine:ELEVATION")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples, draws = blocks("docs/how-to/extending.md", "python"), np.random.default_rng(0)
    assert [len(example.splitlines()) < 40 for example in examples] == [True, True]
    (tmp_path / "mine.py").write_text("\n".join(examples))
    (tmp_path / "nodes.csv").write_text(
        "node,x,y,z\n" + "".join(f"{n},{x},{y},{z}\n" for n, (x, y, z) in NODES_M.items())
    )
    rows = ["time,target,node,kind,value"]
    for time_s in np.arange(0, 20, 0.5):
        for node in NODES_M:
            elevation_rad = -math.atan(12 / math.dist(LAP(time_s), NODES_M[node][:2]))
            rows.append(f"{time_s},cart,{node},elevation_rad,{elevation_rad + draws.normal(0, 0.01)}")
    (tmp_path / "log.csv").write_text("\n".join(rows))
    return tmp_path


def mean_error_m(path):
    rows = rows_of(path)
    assert len(rows) == 40
    return np.mean([math.dist((float(row["x"]), float(row["y"])), LAP(float(row["time"]))) for row in rows[5:]])


def test_auto_tracks_by_elevations_and_beats_the_trivial_filter():
    errors_m = []
    for flags in (["--filter", "mine:Snapshot"], [], ["--smooth"]):
        done = support.dopplernet("track", "log.csv", "--nodes", "nodes.csv", *OWN, *flags, "-o", "fixes.csv")
        assert done.stderr == ""
        errors_m.append(mean_error_m("fixes.csv"))
    assert 0.8 > errors_m[0] > errors_m[1] > errors_m[2]


@pytest.mark.parametrize("name", ["auto", "mine:Snapshot"])
def test_both_run_in_real_processes(folder, name):
    anchors = "".join(f'[[anchor]]\nid = "{n}"\nposition = {list(NODES_M[n])}\n' for n in NODES_M)
    (folder / "site.toml").write_text(f'[tracking]\nmodels = ["mine:ELEVATION"]\nfilter = "{name}"\n{anchors}')
    support.dopplernet("run", "site.toml", "--from", "log.csv", "--speed", 10, "--out", "out")
    assert mean_error_m("out/fixes.csv") < 0.8
    assert "--model" in dopplernet("track", "out/recording.mcap", status=2).stderr


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([], "kind is 'elevation_rad'"),
        (["--model", "mine:elevation"], "is no model"),
        (["--model", "yours:ELEVATION"], "cannot load yours:ELEVATION"),
        ([*OWN, "--filter", "mine:ELEVATION"], "is no filter"),
        ([*OWN, "--filter", "mine:Snapshot", "--3d"], "only in the plane"),
        ([*OWN, "--filter", "mine:Snapshot", "--smooth"], "cannot smooth"),
        ([*OWN, "--filter", "broken:Snapshot"], "broken.py, line"),
        (["--model", "broken:ELEVATION"], "broken.py, line"),
    ],
)
def test_a_mistake_is_named(folder, flags, words):
    source = (folder / "mine.py").read_text().replace("range(5)", "rnage(5)")
    (folder / "broken.py").write_text(
        source.replace("return np.arctan2", "return (np.arctan2 if x_m < 2 else np.acrtan2)")
    )
    done = dopplernet("track", "log.csv", "--nodes", "nodes.csv", *flags, status=2)
    assert (words in done.stderr, done.stdout) == (True, ""), done.stderr
