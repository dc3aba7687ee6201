"""`dopplernet run`, in real processes."""

import asyncio
import os
import signal
from pathlib import Path

import pytest

from dopplernet.broker.messages import Placed
from dopplernet.deploy.local.launcher import MAX_RESTARTS
from tests import support
from tests.forked import dopplernet
from tests.live import parents
from tests.support import PATIENCE_S, rows_of, until


@pytest.mark.parametrize("transport", ["zeromq", "mqtt"])
async def test_the_tag_gets_its_fixes_from_twelve_or_more_processes(live, request, transport):
    run = live(*(["--broker", str(request.getfixturevalue("mosquitto").address)] if transport == "mqtt" else []))
    await run.more_fixes(8)
    assert len(set(run.pids().values()) & run.family()) >= 12
    # On a busy machine, a recorder with a low priority falls far behind.
    assert {os.getpriority(os.PRIO_PROCESS, pid) for pid in run.pids().values()} == {os.nice(0)}
    summary = run.finish()
    assert summary["transport"] == transport
    assert summary["error_m"]["mean"] < 2
    fixes = rows_of(run.out / "fixes.csv")
    assert list(fixes[0]) == ["time", "target", "x", "y", "vx", "vy", "sigma", "status", "latency_s"]
    assert len(fixes) == summary["fixes"] >= 8
    truth = rows_of(run.out / "truth.csv")
    assert float(truth[0]["time"]) < float(fixes[0]["time"]) < float(fixes[-1]["time"]) < float(truth[-1]["time"])


async def test_radars_track_a_target_that_carries_nothing(live):
    run = live(site="radar")
    await run.more_fixes()
    assert {"r1", "r2", "r3", "r4"} < run.pids().keys()
    assert run.finish()["targets"]["person"]["fixes"] >= 3


async def test_anchors_survey_themselves_and_the_map_goes_into_the_site_file(live):
    run = live(site="survey")
    await until(run.pids)
    for _ in range(20):
        await run.more_fixes(20)
        newest = {placed.node: placed for placed in run.recorded(Placed)}
        if all(placed.place and placed.place[2] < 0.15 for placed in newest.values()):
            break
    summary = run.finish()
    assert (summary["survey"]["placed"], summary["survey"]["frame"]) == (8, "arbitrary")
    assert summary["survey"]["mean_error_m"] < 0.3
    assert summary["targets"]["cart"]["fixes"] > 0
    dopplernet("place", "survey", run.out / "nodes.csv", "-o", run.out / "placed.toml")
    assert "are placed" not in dopplernet("run", run.out / "placed.toml", "--virtual", "--duration", 3).stdout


@pytest.mark.parametrize("how", ["SIGINT", "SIGTERM", "SIGKILL"])
async def test_no_process_outlives_the_launcher(live, how):
    run = live()
    await until(run.pids)
    family = run.family()
    assert len(family) > 12
    # A terminal sends Ctrl-C to the whole group.
    (os.killpg if how == "SIGINT" else os.kill)(run.process.pid, getattr(signal, how))
    assert run.process.wait(PATIENCE_S) == (-9 if how == "SIGKILL" else 0)
    await until(lambda: not family & parents().keys())
    assert (run.out / "summary.json").exists() == (how != "SIGKILL")
    assert "Traceback" not in run.said.read_text()


async def test_crashed_nodes_are_restarted_until_their_budget_is_spent(live):
    run = live()
    await run.more_fixes()
    for node in ("broker", "scheduler", "estimator", "recorder"):
        await run.kill_node(node)
    for _ in range(MAX_RESTARTS + 1):
        await run.kill_node("a1")
    await run.more_fixes()
    summary = run.finish(status=1)
    assert summary["restarts"] == {"broker": 1, "scheduler": 1, "estimator": 1, "recorder": 1, "a1": MAX_RESTARTS}
    assert summary["failed"] == ["a1"]


async def test_hung_processes_are_restarted_and_named_in_the_summary(live):
    run, nodes = live(), ["broker", "estimator", "recorder", "scheduler"]
    await run.more_fixes()
    await asyncio.gather(*(run.kill_node(node, signal.SIGSTOP) for node in nodes))
    before = run.fixes()
    await run.more_fixes()
    os.kill(run.pids()["a1"], signal.SIGSTOP)  # too late to be restarted
    summary = run.finish()
    assert summary["restarts"] == dict.fromkeys(nodes, 1)
    assert sorted(hang["id"] for hang in summary["hangs"]) == ["a1", *nodes]
    assert "warning: estimator hung, and was killed" in run.said.read_text()
    assert len(rows_of(run.out / "fixes.csv")) >= before + 3


async def test_a_recording_cut_off_by_kill_9_can_be_tracked(live):
    run = live()
    await run.more_fixes(5)
    run.process.send_signal(signal.SIGSTOP)  # or it would restart the recorder
    os.kill(run.pids()["recorder"], signal.SIGKILL)
    run.process.kill()
    done = dopplernet("track", run.out / "recording.mcap")
    assert "cut off" in done.stderr
    assert done.stdout.count("walker") >= 5


def test_one_seed_gives_one_result_byte_for_byte(tmp_path, monkeypatch):
    def files(seed, hash_seed):
        monkeypatch.setenv("PYTHONHASHSEED", hash_seed)
        out = tmp_path / hash_seed
        support.dopplernet("run", "star", "--virtual", "--duration", 10, "--seed", seed, "--out", out)
        return {path.name: path.read_bytes() for path in out.iterdir()}

    first = files(7, "1")
    assert len(first) == 7
    assert files(7, "2") == first
    assert files(8, "3")["fixes.csv"] != first["fixes.csv"]


def test_a_second_run_keeps_the_files_of_the_first(tmp_path):
    dopplernet("run", "walk", "--virtual", "--duration", 3, "--out", tmp_path)
    first = (tmp_path / "recording.mcap").read_bytes()
    assert "earlier-1" in dopplernet("run", "star", "--virtual", "--duration", 3, "--out", tmp_path).stderr
    assert (tmp_path / "earlier-1" / "recording.mcap").read_bytes() == first
    assert {row["target"] for row in rows_of(tmp_path / "fixes.csv")} == {"runner"}


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        (["wlak"], "did you mean 'walk'"),
        (["missing.toml"], "missing.toml: No such file"),
        (["walk", "--duration", "nan"], "--duration"),
        (["walk", "--virtual", "--broker", "mqtt://127.0.0.1:1"], "leave out"),
        (["walk", "--out", Path(__file__)], "another folder"),
    ],
)
def test_bad_input_exits_with_2(words, complaint):
    assert complaint in dopplernet("run", *words, status=2).stderr


def test_a_broker_that_is_down_is_named(mosquitto):
    mosquitto.stop()
    assert str(mosquitto.address) in dopplernet("run", "walk", "--broker", mosquitto.address, status=2).stderr
