"""Bistatic rates, bearings and signal strengths in a log's table."""

import math
from pathlib import Path

import pytest

from dopplernet.estimator import Difference
from dopplernet.formats.logs.limits import LogLimits
from dopplernet.formats.text import InputError
from tests.formats.files import read_log

RIGHT_ANGLE = ("a", "bearing_rad", pytest.approx(math.pi / 2), "")
STRENGTH = ("a", "rssi_dbm", -70, "")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("time,node,kind,value\n1,a,bearing_deg,90", [RIGHT_ANGLE]),
        ("time,node,kind,value (°)\n1,a,bearing_rad,90", [RIGHT_ANGLE]),
        ("time,node,Bearing in degrees\n1,a,90", [RIGHT_ANGLE]),
        ("time,node,value_mrad\n1,a,1570.7963", [RIGHT_ANGLE]),
        ("time,node,kind,value_rad\n1,a,bearing_rad,90", [("a", "bearing_rad", 90, "")]),
        ("time,node,RSSI\n1,a,-70", [STRENGTH]),
        ("time,node,value\n,,dBm\n1,a,-70", [STRENGTH]),
        ("time,node,rssi,range\n1,a,-70,3", [("a", "range_m", 3, "")]),
        ("time,node,bistatic (cm/s),reference\n1,a,50,a", [("a", "bistatic_mps", 0.5, "a")]),
        ("time,node,value_mps,reference\n1,a,2,b", [("a", "bistatic_mps", 2, "b")]),
        ("time,a (deg)\n1,90", [RIGHT_ANGLE]),
        ("time,a (dBm),rssi_b\n1,-70,-80", [STRENGTH, ("b", "rssi_dbm", -80, "")]),
        ("time,a_rssi,a_bearing_deg,a\n1,-70,90,3", [("a", "range_m", 3, ""), RIGHT_ANGLE]),
        ("time,a_bearing,a\n1,90,3", [("a", "range_m", 3, "")]),
        (
            "time,kind,reference,a,b\n1,bistatic_mps,a,0,2",
            [("a", "bistatic_mps", 0, "a"), ("b", "bistatic_mps", 2, "a")],
        ),
    ],
)
def test_the_kind_and_the_unit_are_read(saved, content, expected):
    readings = read_log(saved(content + "\n"), "a", "b")
    assert [(one.node, one.kind, one.value, one.reference) for one in readings] == expected


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("time,node,bearing\n1,a,1", "bearing_deg or bearing_rad"),
        ("time,a_bearing\n1,1", "a_bearing_deg or a_bearing_rad"),
        ("time,node,kind,value\n1,a,bearing,1", "line 2: .* bearing_deg or bearing_rad"),
        ("time,node,kind,value\n1,a,bearing_rad,1\n2,a,bearing_rad,135", "line 3: .* 135 is over a full turn"),
        ("time,node,kind,value\n1,a,bistatic_mps,1", "line 2: .* the transmitting node in the column 'reference'"),
        ("time,node,rssi (mW)\n1,a,1", "no unit of rssi_dbm"),
    ],
)
def test_what_is_in_doubt_is_refused(saved, content, words):
    with pytest.raises(InputError, match=words):
        read_log(saved(content + "\n"), "a")


def test_bearings_beside_ranges_are_not_skipped_in_silence(saved, caplog):
    assert [one.kind for one in read_log(saved("time,target,node,range,bearing_deg\n1,t,a,3,90\n"))] == ["range_m"]
    assert "skipped the column of bearings" in caplog.text


def test_a_column_of_strengths_does_not_hide_unlisted_nodes(saved):
    assert [one.node for one in read_log(saved("time,a0,a1,a2,rssi\n1,2,3,4,-70\n"))] == ["a0", "a1", "a2"]


def test_the_limit_on_differences_is_not_for_bistatic_rates():
    nodes = [f"a{number}" for number in range(30)]
    readings = [Difference(0, "t", node, "bistatic_mps", 1, other) for node in nodes for other in nodes]
    LogLimits(Path("log.csv"), nodes, 1).check(readings)
    with pytest.raises(InputError, match="900 differences"):
        LogLimits(Path("log.csv"), nodes, 1).check([one._replace(kind="range_difference_m") for one in readings])
