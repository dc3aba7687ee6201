"""`dopplernet survey` and `dopplernet place`."""

import math

import numpy as np
import pytest

from dopplernet.deploy.site.loading import load_site
from dopplernet.experiments.scenes.survey import block, scatter
from dopplernet.formats.logs.log_table import write_log
from tests import support
from tests.forked import dopplernet
from tests.support import rows_of, site_text

FIELD = scatter(block(4, 3), np.random.default_rng(0))


@pytest.fixture
def log(tmp_path):
    write_log(tmp_path / "log.csv", FIELD.readings)
    return tmp_path / "log.csv"


@pytest.mark.parametrize("flags", [(), ("--distributed", "--loss", 0.2)])
def test_it_writes_the_map_with_sigmas_and_leaves_a_silent_node_empty(log, tmp_path, flags):
    nodes, out, picture = tmp_path / "nodes.csv", tmp_path / "map.csv", tmp_path / "map.png"
    nodes.write_text("node,x,y\n" + "".join(f"{node},,\n" for node in [*FIELD.true_m, "=dead"]))
    tape = f"s0,s11,{math.dist(FIELD.true_m['s0'], FIELD.true_m['s11'])}"
    flags_of_both = ["--nodes", nodes, "--tape", tape, "--plot", picture, "-o", out]
    said = support.dopplernet("survey", log, *flags_of_both, *flags).stderr
    *rows, dead = rows_of(out)
    assert dead == {"node": "'=dead", "x": "", "y": "", "z": "0", "sigma": "", "offset": ""}
    assert FIELD.errors_m({row["node"]: (float(row["x"]), float(row["y"])) for row in rows}).mean() < 0.04
    assert all(0 < float(row["sigma"]) < 0.2 for row in rows)
    assert "=dead: not placed: there are no ranges" in said
    assert "may be mirrored" in said
    assert ("bytes a step" in said) == bool(flags)
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--tape", "s0,s1"), "as in a1,a2,12.5"),
        (("--tape", "s0,s100,3"), "there is no node 's100'"),
        (("--tape", "s0,s1,-3"), "be over 0 m"),
        (("--tape", "s0,s1,nan"), "be over 0 m"),
        (("--loss", 0.2), "add --distributed"),
        (("--distributed", "--batch", 10), "--distributed cannot be used with --batch"),
        (("--refine", 2), "add --nodes"),
        (("--plot", "map.txt"), ".png"),
    ],
)
def test_a_bad_option_is_named(log, flags, words):
    assert words in dopplernet("survey", log, *flags, status=2).stderr


@pytest.mark.parametrize("flags", [("--batch", 10), ("--3d",)])
def test_it_writes_the_path_in_the_frame_of_the_nodes(log, tmp_path, flags):
    rows = (f"{node},{x_m},{y_m}\n" for node, (x_m, y_m) in FIELD.true_m.items() if node in ("s0", "s3", "s10"))
    (nodes := tmp_path / "nodes.csv").write_text("node,x,y\n" + "".join(rows))
    dopplernet("survey", log, "--nodes", nodes, "--path", tmp_path / "path.csv", "-o", tmp_path / "map.csv", *flags)
    path = rows_of(tmp_path / "path.csv")
    assert list(path[0]) == ["time", "target", "x", "y", "z"][: 4 + ("--3d" in flags)]
    assert ("sigma_z" in rows_of(tmp_path / "map.csv")[0]) == ("--3d" in flags)
    path_m = np.array([(float(row["x"]), float(row["y"])) for row in path])
    assert np.linalg.norm(path_m - FIELD.events_m, axis=1).mean() < 0.15


def test_a_log_without_ranges_is_refused(log):
    log.write_text(log.read_text().replace("range_m", "beat_hz"))
    assert "a survey needs ranges" in dopplernet("survey", log, status=2).stderr


def test_a_map_is_written_into_the_site_file_which_keeps_its_comments(tmp_path):
    nodes, out = tmp_path / "nodes.csv", tmp_path / "placed.toml"
    nodes.write_text("node,x,y\n" + "".join(f"a{n},{n}.5,{n % 3}\n" for n in range(1, 8)) + "a8,,\n")
    assert "a8: left as it was" in dopplernet("place", "survey", nodes, "-o", out).stderr
    site = load_site(str(out))
    assert (site.anchor[1].position, site.anchor[7].position) == ([2.5, 2, 2], None)
    assert out.read_text().startswith("# Nobody has measured")


@pytest.mark.parametrize(("shift_m", "warns"), [(0.1, False), (5, True)])
def test_place_keeps_the_floor_plan_and_warns_of_another_frame(tmp_path, shift_m, warns):
    plan = '[site]\nfloor_plan = { image = "plan.svg", corners = [[0, 0], [50, 30]] }'
    (site := tmp_path / "site.toml").write_text(site_text("walk").replace("[site]", plan))
    (tmp_path / "plan.svg").write_text("<svg/>")
    rows = (f"{node},{x_m + shift_m},{y_m}\n" for node, (x_m, y_m, _) in load_site("walk").receivers_m().items())
    (nodes := tmp_path / "nodes.csv").write_text("node,x,y\n" + "".join(rows))
    (out := tmp_path / "elsewhere/site.toml").parent.mkdir()
    assert ("a frame of its own" in dopplernet("place", site, nodes, "-o", out).stderr) == warns
    assert (tmp_path / "plan.svg").samefile(load_site(str(out)).site.floor_plan.image)
