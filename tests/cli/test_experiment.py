import asyncio
import signal
import subprocess
import sys

import pytest

from dopplernet.experiments.sweep.definition import load_experiment
from dopplernet.experiments.sweep.results import Pooled, Row, capacities
from dopplernet.experiments.sweep.trials import run_trial
from dopplernet.formats.text import InputError
from tests.forked import dopplernet
from tests.support import COMMAND, PATIENCE_S, rows_of, site_text, until

SMALL = """
title = "<b>mine</b>"
[[study]]
name = "small"
duration_s = 4
seeds = 2
set.emulation.loss = 0.1
sweep.crowd.count = [1, 3]
sweep."schedule.policy" = ["round-robin", "mine:Last"]
limits = { error_m = 1.5 }
"""
POLICY = """
class Last:
    def fill(self, slot):
        slot.add(max(slot.waiting, key=lambda tag: tag.id))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "small.toml").write_text(SMALL)
    (tmp_path / "mine.py").write_text(POLICY)
    return tmp_path


async def test_it_resumes_after_an_interruption_and_a_dask_cluster_gives_the_same_results(folder):
    distributed, journal = pytest.importorskip("distributed"), folder / "local/trials.jsonl"
    first = subprocess.Popen(  # noqa: ASYNC220 (it returns at once)
        [COMMAND, "experiment", "small.toml", "--out", "local", "--jobs", "1"], stderr=subprocess.PIPE, text=True
    )
    await until(lambda: journal.exists() and journal.read_text())
    first.send_signal(signal.SIGINT)
    assert "carries on" in first.communicate(timeout=PATIENCE_S)[1]
    before = journal.read_text()
    journal.write_text(before + '\n{"version": 1, "ke')
    dopplernet("experiment", "small.toml", "--out", "local")
    assert journal.read_text().startswith(before)
    assert journal.read_text().count("figures") == 8

    rows = rows_of(folder / "local/results.csv")
    assert list(rows[0]) == ["study", "crowd.count", "schedule.policy", "seed", "metric", "value"]
    fairness = {row["schedule.policy"]: float(row["value"]) for row in rows if row["metric"] == "fairness"}
    assert fairness["mine:Last"] < 0.6 < fairness["round-robin"]
    page = (folder / "local/report.html").read_text()
    assert "&lt;b&gt;mine" in page
    assert "data:image/png" in page
    assert "±" in page

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 2, "threads_per_worker": 1}
    async with distributed.LocalCluster(asynchronous=True, **options) as cluster:
        await asyncio.to_thread(
            dopplernet, "experiment", "small.toml", "--out", "dask", "--cluster", cluster.scheduler_address
        )
    assert rows_of(folder / "dask/results.csv") == rows


def test_a_policy_that_fails_is_named_with_its_line(folder):
    (folder / "mine.py").write_text(POLICY.replace("tag.id", "tag.name"))
    said = dopplernet("experiment", "small.toml", "--out", "out", "--seeds", 1, status=1).stderr
    assert "(small, crowd.count = " in said
    assert "mine.py, line 4" in said
    assert "schedule.policy = mine:Last failed" in (folder / "out/report.html").read_text()
    (folder / "site.toml").write_text(site_text("walk") + '[schedule]\npolicy = "mine:Last"')
    assert "mine.py, line 4" in dopplernet("run", "site.toml", "--virtual", status=2).stderr
    assert "2 of 4 trials failed" in said
    assert {row["schedule.policy"] for row in rows_of(folder / "out/results.csv")} == {"round-robin"}


def test_an_edit_to_what_a_policy_imports_runs_it_again_and_the_old_results_are_kept(folder):
    (folder / "mine.py").write_text(
        "from knobs.lanes import LANES\nclass All:\n def fill(self, slot):\n"
        "  for tag in slot.waiting: slot.add(tag, lanes=LANES)"
    )
    (folder / "one.toml").write_text(
        "[[study]]\nname = 'one'\nduration_s = 5\nseeds = 1\nset.crowd.count = 8\nset.schedule.policy = 'mine:All'"
    )
    (folder / "knobs").mkdir()
    for lanes in (True, False):
        (folder / "knobs/lanes.py").write_text(f"LANES = {lanes}")
        dopplernet("experiment", "one.toml", "--out", "out")
    old, new = (
        {row["metric"]: float(row["value"]) for row in rows_of(folder / place / "results.csv")}
        for place in ("out/earlier-1", "out")
    )
    assert old["fixes_per_s"] > 3 * new["fixes_per_s"]
    assert 0.8 < old["receiver_on_fraction"] <= 1


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("sweep.crowd.cuont = [1]", "did you mean 'count'"),
        ("sweep.crowd.count = 3", "must be a list"),
        ("sweep.anchor.a9.height_m = [1]", "no such anchor"),
        ("sweep.anchor.count = [9]", "no more than it has"),
        ("set.schedule.policy = 'nowhere:Thing'", "cannot load nowhere:Thing"),
        ("set.schedule.policy = 'pathlib:Path'", "is no policy"),
        ("site = 'walk'\nset.crowd.count = 2", "the site has no such crowd"),
        ("sweep.schedule.policy = ['auto']\nlimits.error_m = 1", "sweep a key of numbers first"),
        ("show = ['eror_m']", "did you mean 'error_m'"),
        ("kind = 'dtrack'\nset.filter = 'kf'", "did you mean 'ekf'"),
        ("seeds = 100000\nsweep.crowd.count = [1, 2]", "the limit is 100000"),
    ],
)
def test_a_mistake_shows_before_the_work_starts(folder, monkeypatch, line, words):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (folder / "bad.toml").write_text(f"[[study]]\nname = 'bad'\n{line}\n")
    with pytest.raises(InputError, match=words):
        load_experiment("bad.toml")


@pytest.mark.slow
def test_the_bundled_experiments_load_and_each_kind_of_trial_runs():
    assert len(load_experiment("scheduling").studies) == 3
    ((_, points),) = load_experiment("rooms", only="anchors").studies
    assert [len(point.trials[0].settings["anchor"]) for point in points[::2]] == [6, 8, 12, 16]
    studies = {study.name: points for study, points in load_experiment("papers").studies}
    for name, max_m in (("dtrack-table-1", 1.3), ("radar-table-1", 0.34), ("slat-noise", 0.2)):
        assert 0 < run_trial(studies[name][-1].trials[0])["error_m"] < max_m


def test_each_study_that_is_named_is_run(tmp_path):
    studies = (f'[[study]]\nname = "{name}"\nduration_s = 1\nseeds = 1\n' for name in "abc")
    (file := tmp_path / "three.toml").write_text("".join(studies))
    dopplernet("experiment", file, "--study", "a", "--study", "c", "--jobs", 1, "--out", tmp_path / "out")
    assert {row["study"] for row in rows_of(tmp_path / "out/results.csv")} == {"a", "c"}
    assert (
        "no 'd'" in dopplernet("experiment", file, "--study", "d", "--study", "a", "--out", tmp_path, status=2).stderr
    )


def test_capacity_ends_where_the_limit_is_first_passed():
    rows = [
        Row({"n": n, "p": "a"}, {"e": Pooled(error, 0, None)}) for n, error in ((1, 0.5), (2, 1.4), (4, 1.6), (8, 1.2))
    ]
    assert capacities(rows, "e", 1.5) == capacities(rows[::-1], "e", 1.5) == {"a": 2}
    assert [Pooled(1, 0.1, published).differs() for published in (None, 1.2, 2)] == [False, False, True]
