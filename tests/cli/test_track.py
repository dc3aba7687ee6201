import pytest

from tests.support import dopplernet, rows_of


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    dopplernet("run", "walk", "--virtual", "--duration", 20, "--out", out)
    return out


def places(path):
    return [float(row[axis]) for row in rows_of(path) for axis in ("time", "x", "y")]


def test_a_recording_gives_the_fixes_that_the_network_gave(run, tmp_path):
    dopplernet("track", run / "recording.mcap", "-o", tmp_path / "fixes.csv")
    assert places(tmp_path / "fixes.csv") == pytest.approx(places(run / "fixes.csv"), abs=1e-5)


def test_a_runs_tables_give_nearly_the_same(run, tmp_path):
    (tmp_path / "start.csv").write_text("target,x,y\nwalker,6.7,5\n")
    flags = ["--nodes", run / "nodes.csv", "--start", tmp_path / "start.csv", "--carrier", 434.4e6, "--height", 1]
    done = dopplernet("track", run / "log.csv", *flags)
    (tmp_path / "fixes.csv").write_text(done.stdout)
    assert done.stderr == ""
    assert places(tmp_path / "fixes.csv") == pytest.approx(places(run / "fixes.csv"), abs=0.5)


def test_the_table_is_utf8_in_any_locale(run, tmp_path, monkeypatch):
    (tmp_path / "log.csv").write_text((run / "log.csv").read_text().replace("walker", "Zoë"), encoding="utf-8")
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    assert ",Zoë," in dopplernet("track", tmp_path / "log.csv", "--nodes", run / "nodes.csv").stdout


def test_warnings_name_the_nodes(run, tmp_path):
    (tmp_path / "nodes.csv").write_text((run / "nodes.csv").read_text().replace("a2,25,0", "a2,0,-9") + "spare,9,9,0\n")
    said = dopplernet("track", run / "recording.mcap", "--nodes", tmp_path / "nodes.csv").stderr
    assert "a2 keeps disagreeing" in said
    assert "spare in" in said


def test_readings_of_an_unplaced_node_are_skipped_aloud(run, tmp_path):
    (tmp_path / "nodes.csv").write_text((run / "nodes.csv").read_text().replace("a8,0,15", "a8,,"))
    assert "no position for a8" in dopplernet("track", run / "log.csv", "--nodes", tmp_path / "nodes.csv").stderr


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("log.csv", "add --nodes"),
        ("nodes.csv --nodes nodes.csv", "no column 'time'"),
        ("log.csv --nodes nodes.csv --filter kalman", "--filter: there is no 'kalman'"),
        ("log.csv --nodes nodes.csv --carrier 0", "--carrier"),
        ("log.csv --nodes nodes.csv --carrier 433.92", "give it in hertz"),
        ("log.csv --nodes nodes.csv -o log.csv", "also an input"),
        ("log.csv --nodes nodes.csv -o nowhere/fixes.csv", "a folder that exists"),
        ("missing.mcap", "No such file"),
        ("log.csv --nodes recording.mcap", "recording.mcap"),
    ],
)
def test_bad_input_exits_with_2(run, monkeypatch, words, complaint):
    monkeypatch.chdir(run)
    assert complaint in dopplernet("track", *words.split(), status=2).stderr
