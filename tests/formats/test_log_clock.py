"""Clocks that restart, jump or count in another unit, and logs that only look so."""

import random

import numpy as np
import pytest

from dopplernet.formats.logs.log_table import read_log
from dopplernet.formats.logs.rows import Known
from dopplernet.formats.logs.stretches import in_sequence
from dopplernet.formats.text import InputError

NODES_M = np.array([[0, 0], [12, 0], [12, 8], [0, 8]])
TIMES_S = np.arange(300) * 0.2
UNIX_S = 1_790_000_000


def rows_of(stamps, times_s=TIMES_S, target="cart", speed=1.0):
    """Ranges to a target on an oval. The stamps are what its clock said at the times."""
    path_m = np.column_stack([6 + 4.5 * np.cos(speed * times_s / 4), 4 + 2.8 * np.sin(speed * times_s / 4)])
    ranges_m = np.linalg.norm(path_m[:, None] - NODES_M, axis=2)
    ranges_m += np.random.default_rng(0).normal(0, 0.05, ranges_m.shape)
    rounds = zip(stamps.tolist(), ranges_m.round(3).tolist(), strict=True)
    return [(stamp, target, f"a{n}", value) for stamp, own in rounds for n, value in enumerate(own)]


@pytest.fixture
def stretches(saved):
    def stretches(rows, column="time"):
        lines = (",".join(map(str, row)) for row in rows)
        return read_log(saved("\n".join([f"{column},target,node,range", *lines])), Known())

    return stretches


def by_node(rows):
    return sorted(rows, key=lambda row: row[2])


def jittered(rows):
    rng = random.Random(0)
    return [(row[0] + rng.uniform(-0.15, 0.15), *row[1:]) for row in rows]


def with_stamp(stamp):
    return lambda rows: [(stamp, *row[1:]) if 600 <= at < 604 else row for at, row in enumerate(rows)]


ORDERS = {
    "shuffled": lambda rows: random.Random(0).sample(rows, len(rows)),
    "reversed": lambda rows: rows[::-1],
    "by node": by_node,
    "by value": lambda rows: sorted(rows, key=lambda row: row[2:]),
    "by time as text": lambda rows: sorted(rows, key=str),
    "by target": lambda rows: rows + rows_of(TIMES_S, TIMES_S + 9, "van"),
    "joined out of order": lambda rows: rows[800:] + rows[:400] + rows[400:800],
    "joined with an overlap": lambda rows: rows[:800] + rows[400:],
    "twice": lambda rows: rows * 2,
    "every third row first": lambda rows: rows[::3] + rows[1::3] + rows[2::3],
    "jittered": jittered,
    "a round stamped early": with_stamp(0.1),
    "a round stamped late": with_stamp(1e9),
}


@pytest.mark.parametrize("order", ORDERS)
def test_another_order_is_no_restart(stretches, caplog, order):
    assert len(stretches(ORDERS[order](rows_of(TIMES_S)))) == 1
    assert caplog.text == ""


@pytest.mark.parametrize("change", [list, by_node, jittered, lambda rows: rows[::5]])
@pytest.mark.parametrize("speed", [0, 1])
@pytest.mark.parametrize(("period_s", "lag_s", "count"), [(30, 0, 2), (30, 0.07, 2), (20, 0.03, 3), (40, 0, 2)])
def test_a_restart_cuts_the_log_where_it_happened(stretches, caplog, change, speed, period_s, lag_s, count):
    numbers = np.arange(300) // (5 * period_s)
    rows = change(rows_of((TIMES_S - numbers * (period_s - lag_s)).round(3), speed=speed))
    found = stretches(rows)
    assert len(found) == count
    assert [len(stretch) for stretch in found] == pytest.approx(np.bincount(numbers) * len(rows) / 300, abs=1)
    assert "the clock restarts" in caplog.text


def test_stretches_are_named_by_line_and_put_in_sequence(stretches, caplog):
    found = stretches(rows_of(np.tile(TIMES_S[:150], 2)))
    assert "line 602: the clock restarts: the time of 'cart' goes back from 29.8 to 0.0" in caplog.text
    assert [one.time_s for one in in_sequence(found)[::4]] == pytest.approx(TIMES_S + 9.8 * (TIMES_S > 29.9))


def test_a_clock_that_is_set_is_told_from_a_pause(stretches, caplog):
    stretches(rows_of(UNIX_S + TIMES_S + 30 * 86_400 * (TIMES_S > 29.9)))
    assert caplog.text == ""
    found = stretches(rows_of(TIMES_S + UNIX_S * (TIMES_S > 29.9)))
    assert "line 602: the clock jumps ahead by 57 years" in caplog.text
    expected_s = UNIX_S + TIMES_S - 9.8 * (TIMES_S < 29.9)
    assert [one.time_s for one in in_sequence(found)[::4]] == pytest.approx(expected_s, abs=1e-5)


@pytest.mark.parametrize(
    ("first", "step", "unit"), [(12_000, 200, "ms"), (0, 40, "ms"), (0, 1000, "ms"), (2e9, 2e5, "us"), (0, 2e8, "ns")]
)
def test_steps_that_are_too_long_for_seconds_are_refused_unless_it_says_seconds(stretches, first, step, unit):
    rows = rows_of(first + step * np.arange(300))
    assert stretches(rows, "time_s")[0][4].time_s == first + step
    with pytest.raises(InputError, match=f"line 1: .* name the column time_{unit}, and if not, time_s"):
        stretches(rows)


@pytest.mark.parametrize("step", [100.5, 300])
def test_steps_that_may_be_either_get_a_warning(stretches, caplog, step):
    stretches(rows_of(step * np.arange(300)))
    assert "look like milliseconds" in caplog.text


@pytest.mark.parametrize(
    ("first", "step", "unit"), [(1.79e12, 200, "ms"), (1.79e15, 2e5, "us"), (1.79e18, 2e8, "ns"), (2e12, 2e8, "ns")]
)
def test_times_that_are_too_large_are_refused_with_their_unit(stretches, first, step, unit):
    with pytest.raises(InputError, match=f"line 2: .* name the column time_{unit}"):
        stretches(rows_of(int(first) + int(step) * np.arange(300)))


@pytest.mark.parametrize("speed", [0, 1])
@pytest.mark.parametrize(("first_s", "step_s"), [(0, 1), (0, 10), (0, 60), (7, 300), (0, 3600), (UNIX_S, 200)])
def test_a_slow_logger_is_not_doubted(stretches, caplog, speed, first_s, step_s):
    times_s = step_s * np.arange(100)
    stretches(rows_of(first_s + times_s, times_s, speed=speed))
    assert caplog.text == ""


def test_nodes_that_hear_few_rounds_of_a_wide_site_do_not_make_seconds_look_like_milliseconds(stretches):
    rows = [(time_s, "cart", f"a{time_s % 70 * 3 + n}", 1 + time_s / 1000) for time_s in range(1400) for n in range(3)]
    assert len(stretches(rows)[0]) == len(rows)
