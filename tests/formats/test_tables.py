import pytest

from dopplernet.estimator import Reading
from dopplernet.formats.logs.log_table import write_log
from dopplernet.formats.output import write_table
from dopplernet.formats.places.tables import read_nodes
from dopplernet.formats.text import InputError
from tests.formats.files import read_log

CLEAN = "time,target,node,kind,value\n1.5,café,0123,beat_hz,350.25\n2.5,café,1E15,range_m,-4.125\n"
READINGS = [Reading(1.5, "café", "0123", "beat_hz", 350.25), Reading(2.5, "café", "1E15", "range_m", -4.125)]
FORMS = {
    "clean": CLEAN.encode(),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "header's case": CLEAN.replace("time,target", "Time, TARGET").encode(),
    "title": ("Site log, day 2\n\n" + CLEAN).encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n").encode(),
    "header again": CLEAN.replace("25\n2", "25\ntime,target,node,kind,value\n2").encode(),
    "extra column": "".join(f"note,{line},\n" for line in CLEAN.splitlines()).encode(),
    "units": CLEAN.replace("time", "time (ms)").replace("1.5,", "1500,").replace("2.5,", "2500,").encode(),
    "iso times": CLEAN.replace("1.5,", "1970-01-01T00:00:01.5Z,").replace("2.5,", "1970-01-01 01:00:02.5+01,").encode(),
    "bars": CLEAN.replace(",", "|").encode(),
    "decomposed accents": CLEAN.replace("é", "e\u0301").encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_log_reads_the_same_however_it_was_saved(saved, form, caplog):
    assert read_log(saved(FORMS[form])) == READINGS
    assert caplog.text == ""


@pytest.mark.parametrize(("tail", "words"), [("3,café,a,beat_hz,nan\n", "skipped 1 rows"), ("3,caf", "cut off")])
def test_skipped_rows_are_counted_aloud(saved, caplog, tail, words):
    assert read_log(saved(CLEAN + tail)) == READINGS
    assert words in caplog.text
    assert "line 4" in caplog.text


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CLEAN.replace("350.25", "fast"), "line 2: value is 'fast'"),
        (CLEAN.replace("350.25", '"1,234"'), "line 2: value is '1,234'"),
        (CLEAN.replace("350.25", "350,25"), "line 2: 6 cells"),
        (CLEAN.replace("range_m", "range"), "line 3: kind is 'range'; did you mean 'range_m'"),
        (CLEAN.replace("0123", ""), "line 2: node is empty"),
        (CLEAN.replace("2.5,", "01/02/2024 10:00,"), "line 3: time is"),
        (CLEAN.replace("time", "time (days)"), "unit 'days'"),
        (CLEAN.replace("0123", '"0123'), "quotes"),
        (CLEAN.replace("café", "тележка").encode("cp1251"), "line 2: cannot tell the encoding"),
        (CLEAN.encode() + b"\xe9", "line 4: cannot tell the encoding"),
        (CLEAN.splitlines()[0], "no readings"),
        ("", "no column 'time'"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_line(saved, text, words):
    with pytest.raises(InputError, match=f"table.csv.*{words}"):
        read_log(saved(text))


def test_ids_that_differ_only_in_case_are_pointed_out(saved, caplog):
    assert [reading.target for reading in read_log(saved(CLEAN.replace("café", "Café", 1)))] == ["Café", "café"]
    assert "both 'Café' and 'café'" in caplog.text


def test_nodes_take_units_and_may_not_be_in_two_places(saved):
    assert read_nodes(saved("node,x (cm),y_mm\na,150,2000\na,150,2000\n")).places_m == {"a": (1.5, 2.0, 0.0)}
    with pytest.raises(InputError, match="line 3: 'a' is also listed above"):
        read_nodes(saved("node,x,y\na,1,2\na,1,3\n"))


def test_an_id_is_never_written_as_a_formula_and_reads_back(tmp_path):
    readings = [Reading(1.0, "=1+1", "@a", "range_m", -2.0)]
    write_log(tmp_path / "log.csv", readings)
    assert (tmp_path / "log.csv").read_text().splitlines()[1] == "1,'=1+1,'@a,range_m,-2"
    assert read_log(tmp_path / "log.csv") == readings


def test_a_failed_write_leaves_the_old_file(saved):
    path = saved(CLEAN)
    with pytest.raises(ZeroDivisionError):
        write_table(path, ["x"], ([1 / number] for number in (1, 0)))
    assert list(path.parent.iterdir()) == [path]
    assert path.read_text() == CLEAN
