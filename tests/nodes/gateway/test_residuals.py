import math

import pytest
from msgspec.structs import replace

from dopplernet.broker.messages import Fix, ReadingMessage
from dopplernet.nodes.gateway.recent_rounds import READINGS_KEPT
from dopplernet.nodes.gateway.residuals import residuals_of
from dopplernet.nodes.gateway.site_state import SiteState
from tests.estimator.scenes import sensed
from tests.nodes.gateway.scene import ANCHORS_M, HEIGHT_M, LIGHT_MPS, PHYSICS, WAVELENGTH_M, YARD, walk

# Of a4, which the target heads for.
RANGE_M = math.hypot(30, 4)
RATE_MPS = -30 / RANGE_M


def rows_after(messages, physics=PHYSICS):
    site_state = SiteState(YARD)
    for message in messages:
        site_state.hear(message, 10.0)
    (kind,) = residuals_of("cart", site_state.rounds["cart"], site_state.receivers_m(), physics)
    return {row["node"]: row for row in kind["nodes"]}


@pytest.mark.parametrize(
    ("kind", "unit", "true"),
    [
        ("beat_hz", -WAVELENGTH_M, RATE_MPS),
        ("radial_mps", 1, RATE_MPS),
        ("range_m", 1, RANGE_M),
        ("range_difference_m", 1, RANGE_M),
        ("arrival_s", LIGHT_MPS, RANGE_M),
    ],
)
def test_a_biased_node_stands_out_and_one_wild_round_does_not(kind, unit, true):
    rows = rows_after(walk(kind, errors=lambda step, node: 2.0 * (node == "a1") + 9.0 * ((step, node) == (20, "a6"))))
    assert [node for node, row in rows.items() if row["suspect"]] == ["a1"]
    assert rows["a4"]["predicted"] * unit == pytest.approx(true, abs=1e-3)
    assert rows["a4"]["reading"] * unit == pytest.approx(true, abs=0.05)
    assert rows["a4"]["radial_mps"] == (pytest.approx(true, abs=0.05) if true == RATE_MPS else None)
    assert (rows["a1"]["bias"] * unit, rows["a1"]["rms"] * abs(unit)) == pytest.approx((2, 2), abs=0.05)
    assert (rows["a6"]["residual"] * unit, rows["a6"]["bias"] * unit) == pytest.approx((9, 0), abs=0.05)


def test_readings_may_follow_their_fix_and_only_the_last_are_kept():
    messages = sorted(walk("beat_hz", steps=60), key=lambda one: (one.time_s, not isinstance(one, Fix)))
    assert {row["rounds"] for row in rows_after(messages).values()} == {READINGS_KEPT // 8}


def test_readings_that_say_nothing_are_left_out():
    *earlier, fix = walk("beat_hz")
    last, others = earlier[-1], ({"node": "stranger"}, {"value": None}, {"calibrating": True}, {"kind": "unknown"})
    alone = [replace(last, time_s=10.5), replace(fix, time_s=10.5)]
    rows = rows_after([*earlier, *(replace(last, **{"value": 1e6} | change) for change in others), fix, *alone])
    assert len(rows) == 8
    assert (rows["a8"]["rounds"], rows["a8"]["rms"]) == (21, pytest.approx(0, abs=0.05))


@pytest.mark.parametrize(("kind", "unit"), [("range_m", 1), ("range_difference_m", 1), ("arrival_s", LIGHT_MPS)])
def test_a_known_range_offset_is_no_residual(kind, unit):
    messages = walk(kind, errors=lambda _, node: 2.0 * (node == "a1"))
    row = rows_after(messages, PHYSICS._replace(range_offsets_m={"a1": 2.0}))["a1"]
    assert (row["bias"] * unit, row["suspect"]) == (pytest.approx(0, abs=0.05), False)


def heard(kind, errors=lambda node: 0.0, nodes_m=ANCHORS_M):
    """Return the fixes of `walk`, with exact readings of a kind that it lacks."""
    readings = sensed(kind, lambda time_s: (10 + time_s, 15), 10, nodes_m, HEIGHT_M)
    messages = []
    for one in readings:
        message = ReadingMessage(one.node, "cart", kind, one.value + errors(one.node), one.time_s, 0.4, 8)
        messages.append(replace(message, reference=one.reference) if one.reference else message)
    return messages + [one for one in walk("range_m") if isinstance(one, Fix)]


def test_a_bearing_is_compared_within_one_turn():
    rows = rows_after(heard("bearing_rad", lambda node: 0.3 * (node == "a4")))
    assert (rows["a4"]["predicted"], rows["a4"]["residual"]) == pytest.approx((math.pi, 0.3), abs=1e-4)
    assert (rows["a6"]["reading"], rows["a6"]["rms"]) == pytest.approx((math.pi + math.atan(3), 0), abs=1e-4)
    assert [node for node, row in rows.items() if row["suspect"]] == ["a4"]


def test_a_bistatic_reading_has_two_legs_and_a_row_for_each_transmitter():
    site_state = SiteState(YARD)
    from_a4 = heard("bistatic_mps", nodes_m={"a4": ANCHORS_M["a4"]})
    for message in sorted(heard("bistatic_mps") + from_a4, key=lambda one: one.time_s):
        site_state.hear(message, 10.0)
    (kind,) = residuals_of("cart", site_state.rounds["cart"], site_state.receivers_m(), PHYSICS)
    predicted = {row["reference"]: row["predicted"] for row in kind["nodes"] if row["node"] == "a4"}
    assert predicted == pytest.approx({"a1": RATE_MPS + 20 / math.hypot(20, 15, 4), "a4": 2 * RATE_MPS}, abs=1e-4)
    assert [(row["rms"], row["radial_mps"]) for row in kind["nodes"]] == [(pytest.approx(0, abs=1e-4), None)] * 9


@pytest.mark.parametrize("is_alone", [False, True], ids=["whole rounds", "one reading a round"])
def test_a_signals_power_and_exponent_are_no_residual(is_alone):
    messages = heard("rssi_dbm", lambda node: -20.0 * (node == "a2"))
    if is_alone:
        messages = [
            one if isinstance(one, Fix) else replace(one, time_s=one.time_s - 1e-3 * int(one.node[1]))
            for one in messages
        ]
    rows = rows_after(messages)
    assert rows["a4"]["reading"] == pytest.approx(-41 - 26 * math.log10(RANGE_M), abs=1e-3)
    biases_db = {node: row["bias"] for node, row in rows.items()}
    assert biases_db == pytest.approx(dict.fromkeys(ANCHORS_M, 0) | {"a2": -20}, abs=0.6)
    assert [node for node, row in rows.items() if row["suspect"]] == ["a2"]
