from datetime import UTC, datetime, time, timedelta

import pytest

from dopplernet.estimator import Reading
from dopplernet.formats.places.tables import read_nodes, read_starts
from dopplernet.formats.text import InputError
from tests.formats.files import read_log, write_ods, write_xlsx

HEADER = ["time", "target", "node", "kind", "value"]


@pytest.fixture(params=[(write_xlsx, "book.xlsx"), (write_ods, "book.ods"), (write_xlsx, "misnamed.xls")])
def book(request, tmp_path):
    write, name = request.param
    return lambda **sheets: write(tmp_path / name, sheets)


def test_each_table_is_found_on_its_sheet_and_ids_stay_whole(book, caplog):
    path = book(
        Empty=[],
        Notes=[["Measured on Monday"]],
        Layout=[[], [None, "node", "x", "y"], [None, 7, 1.5, 2], [None, "007", 0, 0]],
        Truth=[["time", "target", "x", "y"], [0, 12, 9, 9]],
        Start=[["target", "x", "y"], [12, 3, 4]],
        Ranges=[["Two\nlines"], HEADER, ["ms", None, None, None, "cm"], [1500, 12, 7, "range_m", 250]],
    )
    assert read_log(path, "7") == [Reading(1.5, "12", "7", "range_m", 2.5)]
    assert read_nodes(path).places_m == {"7": (1.5, 2, 0), "007": (0, 0, 0)}
    assert read_starts(path, None)["12"].x_m == 3
    assert caplog.text == ""


def test_dates_are_unix_times_at_midnight_too(book):
    moments = [datetime(2026, 3, 1, 23, 59, 59, 750_000), datetime(2026, 3, 2)]
    readings = read_log(book(Sheet=[["time", 1, 2], *([moment, 4.5, None] for moment in moments)]), "1", "2")
    assert readings == [Reading(one.replace(tzinfo=UTC).timestamp(), "target", "1", "range_m", 4.5) for one in moments]


def test_times_of_day_are_seconds(tmp_path):
    rows = [["time", "a"], [time(1, 2, 3, 500_000), 1], [timedelta(minutes=2), 1]]
    assert [one.time_s for one in read_log(write_xlsx(tmp_path / "a.xlsx", {"S": rows}), "a")] == [3723.5, 120]


def test_an_error_names_the_sheet_and_the_row(book):
    rows = [[], [], [None, *HEADER], [None, 1, "t", "a", "range_m", 1], [], [None, 2, "t", "a", "range_m", "far"]]
    with pytest.raises(InputError, match="sheet 'Day', row 6: value is 'far'"):
        read_log(book(Day=rows))
    with pytest.raises(InputError, match="sheet 'Day', row 3: no column 'x', 'y'"):
        read_nodes(book(Notes=[["hello"]], Day=rows))


def test_of_two_sheets_that_fit_it_says_which_it_read(book, caplog):
    assert read_log(book(Mon=[["time", "a"], [1, 2]], Tue=[["time", "a"], [3, 4]]), "a")[0].time_s == 1
    assert "read the sheet 'Mon' and not 'Tue'" in caplog.text


def test_a_damaged_one_is_refused(book):
    path = book(Sheet=[HEADER])
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match="cannot read it as a spreadsheet"):
        read_log(path)
