"""A log in order of time is tracked in parts. That must change nothing but the memory."""

import gc
import random

import numpy as np
import pytest

from dopplernet.cli.track import track
from dopplernet.formats import text
from dopplernet.formats.text import InputError
from tests.estimator.scenes import LAP, RING_M, readings_of

READINGS = sorted(reading for name in ("b", "a") for reading in readings_of(LAP, np.arange(0, 30, 0.5), target=name))
LINES = [",".join(map(str, reading)) for reading in READINGS]


@pytest.fixture
def tracked(tmp_path, monkeypatch, capsys, caplog):
    def tracked(lines, part_bytes, ending="\n"):
        monkeypatch.setattr(text, "PIECE_BYTES", part_bytes)
        (tmp_path / "log.csv").write_bytes(ending.join(["My log", "time,target,node,kind,value", *lines]).encode())
        caplog.clear()
        track(tmp_path / "log.csv", tmp_path / "nodes.csv")
        return capsys.readouterr().out, caplog.messages

    (tmp_path / "nodes.csv").write_text("node,x,y\n" + "".join(f"{n},{x},{y}\n" for n, (x, y, _) in RING_M.items()))
    yield tracked
    gc.enable()


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("part_bytes", [100, 777, 9000])
def test_parts_give_the_same_fixes_and_warnings_without_reading_it_whole(tracked, monkeypatch, part_bytes, ending):
    lines = [*LINES[:500], "16,a,a1,beat_hz,", "", "# a remark", *LINES[500:], "30,a,A1,beat_hz,1", "30,a"]
    whole = tracked(lines, 10**9)
    assert (len(whole[0].splitlines()), "line 503" in "".join(whole[1])) == (122, True)
    monkeypatch.setattr("dopplernet.cli.track.load_readings", None)
    assert tracked(lines, part_bytes, ending) == whole


def test_a_log_that_turns_out_to_be_out_of_order_is_tracked_whole(tracked):
    assert tracked(LINES[:600] + random.Random(0).sample(LINES[600:], len(LINES) - 600), 777) == tracked(LINES, 777)


def test_a_bad_line_late_in_the_log_leaves_no_fixes(tracked, capsys):
    with pytest.raises(InputError, match="line 903: value is 'loud'"):
        tracked([*LINES[:900], "28,a,a1,beat_hz,loud", *LINES[900:]], 777)
    assert capsys.readouterr().out == ""
