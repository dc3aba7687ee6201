"""Logs in other units, and with other columns than the usual five."""

from datetime import UTC, datetime

import pytest

from dopplernet.estimator import Reading
from dopplernet.estimator.records import Difference
from dopplernet.formats import text
from dopplernet.formats.text import InputError
from tests.formats.files import read_log

HEADER = "time,target,node,kind,value"


@pytest.mark.parametrize(
    ("column", "kind", "value", "expected"),
    [
        ("value_ft", "range_m", 10, ("range_m", 3.048)),
        ("value_in", "range_m", 100, ("range_m", 2.54)),
        ("value_cm", "range_m", 250, ("range_m", 2.5)),
        ("Value [Millimetres]", "range_m", 2500, ("range_m", 2.5)),
        ("value in feet", "range", 10, ("range_m", 3.048)),
        ("value", "Range_FT", 10, ("range_m", 3.048)),
        ("value (cm)", "range_cm", 250, ("range_m", 2.5)),
        ("value", "arrival_ns", 1500, ("arrival_s", 1.5e-6)),
        ("value (km/h)", "radial_mps", 36, ("radial_mps", 10)),
        ("range", None, 2.5, ("range_m", 2.5)),
        ("distance_cm", None, 250, ("range_m", 2.5)),
        ("Distance (meters)", "range_m", 2.5, ("range_m", 2.5)),
        ("value_mm", None, 2500, ("range_m", 2.5)),
        ("value (Hz)", None, 350, ("beat_hz", 350)),
        ("radial_mps", None, -1, ("radial_mps", -1)),
    ],
)
def test_a_value_has_the_unit_and_kind_that_the_file_gives(saved, caplog, column, kind, value, expected):
    content = f"time,target,node,{'kind,' * bool(kind)}{column}\n1,t,a,{f'{kind},' * bool(kind)}{value}\n"
    assert read_log(saved(content)) == [Reading(1, "t", "a", *expected)]
    assert caplog.text == ""


def test_each_row_may_have_its_own_unit(saved):
    rows = "1,t,a,range_cm,250,\n1,t,b,beat_hz,350,\n1,t,c,range_difference_mm,-500,a\n"
    assert read_log(saved(f"{HEADER},reference\n{rows}")) == [
        Reading(1, "t", "a", "range_m", 2.5),
        Reading(1, "t", "b", "beat_hz", 350),
        Difference(1, "t", "c", "range_difference_m", -0.5, "a"),
    ]


@pytest.mark.parametrize("units", ["ms,,,,cm", "[msec],-,-,-,[cm]", "\n(milliseconds),id,id,text,centimeters"])
def test_a_row_of_units_holds_for_all_parts_and_may_come_again(saved, monkeypatch, units):
    monkeypatch.setattr(text, "PIECE_BYTES", 64)
    content = f"{HEADER}\n{units}\n" + "1500,t,a,range_m,250\n" * 40
    assert read_log(saved(content * 2)) == [Reading(1.5, "t", "a", "range_m", 2.5)] * 80


@pytest.mark.parametrize(
    ("column", "cell", "time_s"),
    [
        ("time_ns", "1790000000123456789", 1790000000.123456789),
        ("timestamp (us)", "1790000000123456", 1790000000.123456),
        ("t_ms", "1790000000123", 1790000000.123),
        ("Time [sec]", "1.5", 1.5),
        ("time (ms)", "2026-01-02T03:04:05Z", datetime(2026, 1, 2, 3, 4, 5, tzinfo=UTC).timestamp()),
        ("time", "01:02:03.5", 3723.5),
        ("time,time_ns,t", "7,500,1", 7),
    ],
)
def test_a_time_keeps_all_its_digits(saved, column, cell, time_s):
    assert read_log(saved(f"{column},node,range\n{cell},a,1\n"))[0].time_s == time_s


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (f"{HEADER}_ft\n1,t,a,range_m,1\n1,t,a,beat_hz,1", "line 3: 'value_ft' is in 'ft' here, .* no unit of beat_hz"),
        (f"{HEADER}_mm\n1,t,a,range_cm,1", "line 2: kind is 'range_cm', but the column 'value_mm' is in mm"),
        (f"{HEADER}\n1,t,a,range_hz,1", "no unit of range_m"),
        (f"{HEADER}\ns,,,,cubits\n1,t,a,range_m,1", "'cubits' here"),
        (f"{HEADER}_mm\ns,,,,cm\n1,t,a,range_m,1", "line 1: the column 'value_mm' has the unit 'cm' under it"),
        ("time,node,kind,range\n1,a,beat_hz,1", "line 2: kind is 'beat_hz', but the column is 'range'"),
        ("time_sec,time_nsec,node,range\n1,5,a,1", "two columns are named 'time'"),
        ("time,a0,a0_cm\n1,1,100", "two columns are named 'a0'"),
        ("time,b0,b1,b2\n1,1,2,3", "line 1: no column 'node', 'value'.* ids of the nodes"),
        ("time,a0,a1\n1,2\n2,3,4\n", "line 2: 2 cells"),
    ],
)
def test_what_does_not_fit_is_refused(saved, content, words):
    with pytest.raises(InputError, match=words):
        read_log(saved(content), "a0")


def test_with_no_kind_it_says_what_it_assumed(saved, caplog):
    assert read_log(saved("time,node,value\n1,a,2\n")) == [Reading(1, "target", "a", "range_m", 2)]
    assert "taken as range_m" in caplog.text


def test_with_no_target_it_names_the_columns_that_could_be_one(saved, caplog):
    assert read_log(saved("time,anchor,tag,range\n1,a,cart,2\n"))[0][1:3] == ("cart", "a")
    assert caplog.text == ""
    read_log(saved("time,node,device,range\n1,a,cart,2\n"))
    assert "if one of 'device' names targets" in caplog.text


def test_a_column_for_each_node(saved, caplog):
    content = "Time,12:00\nt,Tag,A0,7 (cm),way_in,range_a3_mm,A0 (dBm),battery\n1,x,2,300,4,5000,-70,99\n2,y,,,6,,,98\n"
    ranges = [(1, "x", "A0", 2), (1, "x", "7", 3), (1, "x", "way_in", 4), (1, "x", "a3", 5), (2, "y", "way_in", 6)]
    readings = read_log(saved(content), "A0", "7", "way_in", "a3")
    assert readings == [Reading(*row[:3], "range_m", row[3]) for row in ranges]
    (said,) = caplog.messages
    assert "skipped the columns 'A0 (dBm)', 'battery'" in said


def test_a_heading_in_another_case_is_the_node_if_only_one_fits(saved):
    readings = read_log(saved("TIME,DOOR,b,B\n-,-,-,-\n1,2,3,4\n"), "Door", "B", "b")
    assert [(one.node, one.value) for one in readings] == [("Door", 2), ("b", 3), ("B", 4)]


def test_columns_of_nodes_that_nobody_lists_are_told_from_others(saved):
    content = "time,a0,a1,a2,a0_rssi,battery,note\ns,ft,ft,ft,dBm,,\n1,10,10,10,-70,99,fine\n"
    assert read_log(saved(content)) == [Reading(1, "target", f"a{n}", "range_m", 3.048) for n in range(3)]


@pytest.mark.parametrize("piece_bytes", range(17, 24))
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_text_is_the_same_wherever_its_pieces_end(saved, monkeypatch, piece_bytes, encoding):
    monkeypatch.setattr(text, "PIECE_BYTES", piece_bytes)
    path = saved(("plain\r\r\n" * 9 + "café\r\n" * 9 + "\0" * 50).encode(encoding))
    assert text.read_text(path) == "plain\n" * 9 + "café\n" * 9


def test_what_one_part_leaves_in_doubt_the_whole_settles(saved, monkeypatch):
    monkeypatch.setattr(text, "PIECE_BYTES", 64)
    content = "time\tnode\trange\tnote\ttag\n" + '1\ta\t1,250\t"two\nlines"\tt\n' * 40 + "1\ta\t1,25\t\tt\n"
    assert read_log(saved(content)) == [Reading(1, "t", "a", "range_m", 1.25)] * 41
