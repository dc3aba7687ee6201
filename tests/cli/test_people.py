"""Logs of speeds with no target."""

import pytest

from tests.forked import dopplernet
from tests.support import rows_of


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("people")
    dopplernet("run", "people", "--virtual", "--duration", 6, "--out", out)
    return out


def places(path):
    return [float(row[axis]) for row in rows_of(path) for axis in ("time", "x", "y")]


def test_a_recording_gives_the_fixes_that_the_network_gave(run, tmp_path):
    done = dopplernet("track", run / "recording.mcap", "--truth", run / "truth.csv", "-o", tmp_path / "fixes.csv")
    assert places(tmp_path / "fixes.csv") == pytest.approx(places(run / "fixes.csv"), abs=1e-5)
    assert done.stderr.startswith("people with no tag: OSPA 0.")


def test_a_played_log_gives_what_track_gives(run, tmp_path):
    log, nodes = run / "log.csv", run / "nodes.csv"
    assert {row["target"] for row in rows_of(log)} == {""}
    dopplernet("track", log, "--nodes", nodes, "--height", 1, "-o", tmp_path / "tracked.csv")
    dopplernet("run", nodes, "--from", log, "--height", 1, "--virtual", "--out", tmp_path)
    assert {row["target"] for row in rows_of(tmp_path / "fixes.csv")} == {"person-1", "person-2", "person-3"}
    assert places(tmp_path / "fixes.csv") == pytest.approx(places(tmp_path / "tracked.csv"), abs=1e-5)


@pytest.mark.parametrize("flags", [["--smooth"], ["--3d"], ["--filter", "ekf-vc"]])
def test_what_cannot_follow_people_says_so(run, flags):
    done = dopplernet("track", run / "log.csv", "--nodes", run / "nodes.csv", *flags, status=2)
    assert f"{flags[0]} cannot follow the speeds with no target" in done.stderr


def test_only_speeds_may_have_no_target(run, tmp_path):
    (tmp_path / "log.csv").write_text("time,target,node,kind,value\n0,,r1,radial_mps,1\n0,,r2,range_m,3\n")
    done = dopplernet("track", tmp_path / "log.csv", "--nodes", run / "nodes.csv", status=2)
    assert "line 3: target is empty" in done.stderr


def test_a_played_log_whose_radars_are_out_of_step_has_its_last_scan(run, tmp_path):
    log, nodes = tmp_path / "log.csv", run / "nodes.csv"
    rows = [row for row in rows_of(run / "log.csv") if float(row["time"]) < 4]
    lines = [
        f"{float(row['time']) + 0.01 * int(row['node'][1:])},,{row['node']},radial_mps,{row['value']}" for row in rows
    ]
    log.write_text("\n".join(["time,target,node,kind,value", *lines]))
    dopplernet("track", log, "--nodes", nodes, "--height", 1, "-o", tmp_path / "tracked.csv")
    dopplernet("run", nodes, "--from", log, "--height", 1, "--virtual", "--out", tmp_path)
    assert places(tmp_path / "fixes.csv") == pytest.approx(places(tmp_path / "tracked.csv"), abs=1e-5)
    assert places(tmp_path / "fixes.csv")[-3] > 3.9
