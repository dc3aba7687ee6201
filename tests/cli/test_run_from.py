"""`dopplernet run --from`."""

import csv
import json
import re

import aiohttp
import numpy as np
import pytest

from tests.estimator.scenes import LAP, RING_M, readings_of
from tests.forked import dopplernet
from tests.support import rows_of, until

EPOCH_S = 1_700_000_000
NAMES = {node: f"AA:{node}/+" for node in RING_M}


def write(path, header, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([header.split(","), *rows])
    return path


@pytest.fixture
def nodes(tmp_path):
    return write(tmp_path / "hall.csv", "node,x,y,z", [(NAMES[node], *place) for node, place in RING_M.items()])


@pytest.fixture
def log(tmp_path):
    """On a Unix clock: one target's beats, and another's ranges, which come one at a time."""
    readings = readings_of(LAP, np.arange(0.3, 12, 0.4))
    ranges = readings_of(LAP, np.arange(0, 12, 0.125), "range_m", 0.1, target="=phone #1")
    readings += [one for index, one in enumerate(ranges) if index % 8 == index // 8 % 8]
    rows = [(round(EPOCH_S + time_s, 3), target, NAMES[node], *rest) for time_s, target, node, *rest in readings]
    return write(tmp_path / "log.csv", "time,target,node,kind,value", rows + rows[:20])


def places(path):
    return {(row["time"], row["target"]): (float(row["x"]), float(row["y"])) for row in rows_of(path)}


def test_on_virtual_time_it_gives_the_fixes_of_track_on_the_logs_clock(log, nodes, tmp_path):
    flags = ["--height", 0.5, "--carrier", 434e6]
    dopplernet("track", log, "--nodes", nodes, *flags, "-o", tmp_path / "track.csv")
    said = dopplernet("run", nodes, "--from", log, *flags, "--virtual", "--out", tmp_path / "out").stdout
    wanted, found = places(tmp_path / "track.csv"), places(tmp_path / "out/fixes.csv")
    assert found.keys() == wanted.keys()
    assert np.array([found[key] for key in wanted]) == pytest.approx(np.array(list(wanted.values())), abs=1e-3)
    assert f"{len(wanted)} rounds played" in said
    dopplernet("track", tmp_path / "out/recording.mcap", "-o", tmp_path / "again.csv")
    assert places(tmp_path / "again.csv") == wanted


@pytest.mark.parametrize("transport", ["zeromq", "mqtt"])
async def test_each_node_plays_its_own_rows_in_its_own_process(live, log, nodes, request, transport, tmp_path):
    broker = ["--broker", str(request.getfixturevalue("mosquitto").address)] if transport == "mqtt" else []
    run = live("--from", log, "--speed", "2", "--web", "0", *broker, site=nodes)
    async with aiohttp.ClientSession(await run.address()) as client:
        await run.until(lambda: run.fixes() >= 20)
        assert {fix["target"] for fix in await (await client.get("/api/fixes")).json()} == {"cart", "=phone #1"}
    await until(lambda: run.process.poll() is not None)
    summary = run.finish()
    assert len({run.pids()[name] for name in NAMES.values()}) == len(NAMES)
    assert re.fullmatch("hall-[0-9a-f]{6}" if broker else "hall", summary["site"])
    assert (summary["emulated"], summary["played"]) == (False, {"rounds": 126, "speed": 2})
    dopplernet("track", log, "--nodes", nodes, "-o", tmp_path / "track.csv")
    wanted, found = places(tmp_path / "track.csv"), places(run.out / "fixes.csv")
    assert found.keys() <= wanted.keys()
    assert len(found) > 0.9 * len(wanted)
    assert found[max(wanted)] == pytest.approx(wanted[max(wanted)], abs=0.1)


def test_a_recording_is_played_with_its_starts_and_heights_for_as_long_as_asked(tmp_path):
    dopplernet("run", "star", "--virtual", "--duration", 12, "--out", tmp_path / "first")
    recording = tmp_path / "first/recording.mcap"
    dopplernet("run", "star", "--from", recording, "--virtual", "--duration", 6, "--out", tmp_path / "second")
    first, second = places(tmp_path / "first/fixes.csv"), places(tmp_path / "second/fixes.csv")
    assert 13 <= len(second) <= 15
    assert np.array([first[key] for key in second]) == pytest.approx(np.array(list(second.values())), abs=0.02)
    assert "world" not in {row["id"] for row in json.loads((tmp_path / "second/processes.json").read_text())}


def test_bad_input_is_named(log, nodes, tmp_path):
    clash = write(tmp_path / "clash.csv", "node,x,y", [(NAMES["a1"], 0, 0), ("scheduler", 1, 1)])
    for words, complaint in [
        ([nodes], "add --from LOG"),
        (["walk", "--speed", 2], "--speed is for a log"),
        (["walk", "--from", log], "none of the log's nodes"),
        ([nodes, "--from", log, "--simulate"], "leave out"),
        ([nodes, "--from", log, "--carrier", 2], "--wave-speed"),
        ([clash, "--from", log], "'scheduler' is taken"),
    ]:
        assert complaint in dopplernet("run", *words, status=2).stderr
