"""A program written against an earlier release keeps working.

In tests/fixtures, v1/surface.txt lists what release f138085 offered, and 4f80b14/surface.txt what that release added.
"""

import json
import subprocess
import sys
import tomllib

import pytest
from mcap.reader import make_reader

from dopplernet.broker import codec
from dopplernet.deploy.site.loading import site_from
from dopplernet.formats.settings.aliases import ALIASES
from dopplernet.formats.settings.toml import convert
from dopplernet.formats.text import InputError
from dopplernet.hardware.drivers.catalogue import BUILT_IN, find_driver
from tests.forked import dopplernet
from tests.support import ROOT, rows_of, site_like, site_text
from tests.surface import surface

BENCHMARKS = ("accuracy", "crowd", "faults", "gateway", "network", "signal", "survey", "track")


def test_every_released_name_flag_key_field_and_route_is_still_there():
    released = {line for path in ROOT.glob("tests/fixtures/*/surface.txt") for line in path.read_text().splitlines()}
    assert {"route GET /api/fixes", "route GET /api/stored/fixes"} <= released  # one line of each release
    assert sorted(released - surface()) == []


def test_every_released_module_entry_is_still_there():
    names = [f"dopplernet.experiments.{name}" for name in ("chaos", *(f"bench_{name}" for name in BENCHMARKS))]
    script = """
import importlib, inspect, sys
for name in sys.argv[1:]:
    assert '__name__ == "__main__"' in inspect.getsource(importlib.import_module(name)), name
"""
    subprocess.run([sys.executable, "-c", script, *names], check=True)
    subprocess.run([sys.executable, "-m", "dopplernet.cli", "--version"], check=True)


@pytest.mark.parametrize("recording", ["v1/recording.mcap", "4f80b14/recording.mcap"])
def test_a_released_node_reads_what_we_send(recording):
    """Each released message, read and written again, is the same bytes. So no new field is sent unless it is set."""
    with (ROOT / "tests/fixtures" / recording).open("rb") as file:
        payloads = [message.data for *_, message in make_reader(file).iter_messages()]
    assert len(payloads) > 1000
    for payload in payloads:
        got = codec.decode(payload)
        assert codec.encode(got.sender, got.seq, got.body) == payload


def test_a_site_file_may_use_the_older_spellings():
    table = tomllib.loads(site_text("robot"))
    table["robot"][0]["most_sigma_m"], table["recorder"] = 1.25, {"most_mb": 77}
    site = site_from(table)
    assert (site.robot[0].max_sigma_m, site.recorder.max_mb) == (1.25, 77)


def test_a_device_may_use_the_older_spellings():
    kinds = [find_driver(name).settings_type for name in BUILT_IN]
    cases = [(kind, old, new) for kind in kinds for old, new in ALIASES.items() if new in kind.__struct_fields__]
    assert len(cases) == 2
    for kind, old, new in cases:
        value = 25 if "kmh" in old else 2
        assert getattr(convert({old: value}, kind), new) == value


def test_both_spellings_at_once_are_refused():
    with pytest.raises(InputError, match="'most_mb' is the older spelling of 'max_mb'; keep one"):
        site_like("walk", recorder={"most_mb": 77, "max_mb": 78})


def test_results_carry_both_spellings(tmp_path):
    dopplernet("run", "walk", "--virtual", "--duration", 3, "--out", tmp_path / "run")
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert summary["airtime_share"] == summary["airtime_fraction"] > 0

    dopplernet("experiment", ROOT / "tests/fixtures/v1/experiment.toml", "--out", tmp_path / "sweep", "--jobs", 1)
    assert {"airtime_share", "airtime_fraction"} <= {row["metric"] for row in rows_of(tmp_path / "sweep/results.csv")}


def test_every_older_spelling_is_documented():
    page = (ROOT / "docs/reference/formats.md").read_text()
    assert [old for old in ALIASES if f"`{old}`" not in page] == []
