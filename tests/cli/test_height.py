"""Height and the kinds that give it, from the tables through the network to each way out."""

import json

import numpy as np
import pytest
from mcap.reader import make_reader

from dopplernet.formats.logs.log_table import write_log
from tests.estimator.scenes import ROOM_M, drone, flown
from tests.forked import dopplernet
from tests.support import rows_of, site_text


def height_errors_m(path):
    return np.array([abs(float(row["z"]) - drone(float(row["time"]))[2]) for row in rows_of(path)])


@pytest.mark.parametrize("kind", ["range_difference_m", "arrival_s"])
def test_a_log_gives_the_same_heights_offline_played_and_from_the_runs_files(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_log(tmp_path / "log.csv", flown(kind, span_s=10, speed_mps=299_792_458))
    (tmp_path / "nodes.csv").write_text(
        "node,x,y,z\n" + "".join(f"{n},{x},{y},{z}\n" for n, (x, y, z) in ROOM_M.items())
    )
    dopplernet("track", "log.csv", "--nodes", "nodes.csv", "--3d", "-o", "offline.csv")
    dopplernet("run", "nodes.csv", "--from", "log.csv", "--3d", "--virtual", "--out", "run")
    dopplernet("track", "run/recording.mcap", "-o", "recorded.csv")
    dopplernet("track", "run/log.csv", "--nodes", "run/nodes.csv", "--3d", "-o", "tables.csv")
    assert list(rows_of("offline.csv")[0])[7:] == ["status", "z", "vz", "sigma_z"]
    assert height_errors_m("offline.csv")[20:].mean() < 0.06
    for name in ("run/fixes.csv", "recorded.csv", "tables.csv"):
        assert height_errors_m(name) == pytest.approx(height_errors_m("offline.csv"), abs=1e-4)


@pytest.mark.parametrize("rest", ["\n0,t,c1,range_difference_m,1\n", ",reference\n0,t,c1,range_difference_m,1,c1\n"])
def test_a_difference_needs_its_reference(rest, tmp_path):
    (tmp_path / "log.csv").write_text("time,target,node,kind,value" + rest)
    (tmp_path / "nodes.csv").write_text("node,x,y\nc1,0,0\n")
    said = dopplernet("track", tmp_path / "log.csv", "--nodes", tmp_path / "nodes.csv", status=2).stderr
    assert "line 2: a range_difference_m needs another node in the column 'reference'" in said


@pytest.fixture(scope="module")
def pallets(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pallets")
    (folder / "site.toml").write_text(site_text("pallets").replace("[site]", "[site]\norigin = [52.0, 5.0]"))
    dopplernet("run", folder / "site.toml", "--virtual", "--duration", 90, "--out", folder)
    return folder


def test_the_bundled_site_lifts_pallets_and_follows_their_height(pallets):
    summary = json.loads((pallets / "summary.json").read_text())
    assert (summary["height_error_m"]["mean"] < 0.6, summary["error_m"]["mean"] < 0.6) == (True, True)
    assert summary["warnings"] == []
    assert max(float(row["z"]) for row in rows_of(pallets / "fixes.csv") if row["target"] == "pallet2") > 4.5
    said = dopplernet("track", pallets / "recording.mcap", "--truth", pallets / "truth.csv", "--smooth").stderr
    assert float(said.partition("in height, mean ")[2].split()[0]) < summary["height_error_m"]["mean"]


def test_every_export_has_the_heights(pallets):
    for suffix in ("csv", "geojson", "jsonl", "mcap"):
        dopplernet("export", pallets / "recording.mcap", "-o", pallets / f"out.{suffix}")
    with (pallets / "out.mcap").open("rb") as file:
        poses = [json.loads(one.data) for *_, one in make_reader(file).iter_messages("/pallet2/pose")]
    features = json.loads((pallets / "out.geojson").read_text())["features"]
    highest_m = [
        max(float(row["z"]) for row in rows_of(pallets / "out.csv")),
        max(z_m for feature in features for z_m in feature["properties"].get("heights_m", ())),
        max(
            json.loads(line)["position"]["coordinates"][2] for line in (pallets / "out.jsonl").read_text().splitlines()
        ),
        max(pose["pose"]["position"]["z"] for pose in poses),
    ]
    assert highest_m == pytest.approx([6] * 4, abs=1.5)


def test_plan_and_check_say_what_a_layout_tells_of_height(tmp_path):
    (tmp_path / "flat.toml").write_text(
        site_text("pallets").replace(", 8] }", ", 0.3] }").replace(", 1] }", ", 0.3] }")
    )
    good, flat = (dopplernet("plan", site, "-o", tmp_path / "plan.png") for site in ("pallets", tmp_path / "flat.toml"))
    assert 0.1 < float(good.stdout.partition("height RMS     median ")[2].split()[0]) < 1
    assert ("height RMS     median over 5 m" in flat.stdout, "cannot tell height" in flat.stderr) == (True, True)
    (tmp_path / "planar.toml").write_text(site_text("pallets").replace("dimensions = 3", ""))
    assert "set tracking.dimensions = 3" in dopplernet("check", tmp_path / "planar.toml", status=1).stderr
