"""The cache of compiled code. Each run is a new process, with a tiny program in place of the tracker."""

import os
import shutil
import subprocess
import sys

import pytest

HELPER = """
from dopplernet.jit.compiler import compiled

@compiled
def doubled(x):
    return 2 * x
"""
PROGRAM = """
import constants
from dopplernet.jit import compiler
from helper import doubled

compiler.uses_constants_of("constants")

@compiler.entry
def answer(x):
    return doubled(x) + constants.OFFSET

fractions = []
with compiler.loading(), compiler.reporting(fractions.append):
    print(answer(20), "compiled" if fractions else "loaded")
"""


def run(folder, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONDONTWRITEBYTECODE": "1", **variables}
    return subprocess.check_output([sys.executable, folder / "program.py"], env=environment, text=True).strip()


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "release-1"
    folder.mkdir()
    (folder / "program.py").write_text(PROGRAM)
    (folder / "helper.py").write_text(HELPER)
    (folder / "constants.py").write_text("OFFSET = 2\n")
    return folder


def test_a_change_of_code_compiles_again_and_one_of_comments_or_docstrings_does_not(folder):
    assert run(folder) == "42 compiled"
    for name in ("program.py", "helper.py"):
        edit(folder / name, "\n@", "\n\n# This moves every line down.\n@")
        edit(folder / name, "(x):\n", '(x):  # a comment\n    """A docstring."""\n\n')
    edit(folder / "constants.py", "OFFSET", '"""A docstring."""\nOFFSET')
    assert run(folder) == "42 loaded"
    edit(folder / "helper.py", "2 * x", "3 * x")
    assert run(folder) == "62 compiled"
    edit(folder / "constants.py", "= 2", "= 3")
    assert run(folder) == "63 compiled"


def truncated(data):
    return data[: len(data) // 2]


def garbled(data):
    """The file can still be unpickled, so only a checksum can tell that its machine code is damaged."""
    start = data.index(b"\x7fELF") + 64 if b"\x7fELF" in data else len(data) // 2
    return data[:start] + b"\xff" * 64 + data[start + 64 :]


def test_a_damaged_cache_heals_itself(folder):
    assert run(folder) == "42 compiled"
    for damage, pattern in [(truncated, "*.nbi"), (truncated, "*.nbc"), (garbled, "*.nbi"), (garbled, "*.nbc")]:
        (path,) = folder.rglob(pattern)
        path.write_bytes(damage(path.read_bytes()))
        assert run(folder) == "42 compiled", (damage, pattern)
    assert run(folder) == "42 loaded"


def test_a_new_release_of_the_same_code_finds_the_hosts_cache(folder, tmp_path):
    assert run(folder, NUMBA_CACHE_DIR=str(tmp_path / "cache")) == "42 compiled"
    assert not (folder / "__pycache__").exists()
    second = shutil.copytree(folder, tmp_path / "release-2", copy_function=shutil.copy)
    assert run(second, NUMBA_CACHE_DIR=str(tmp_path / "cache")) == "42 loaded"


def test_code_that_cannot_be_cached_beside_its_source_goes_to_the_users_cache_or_to_none(folder, tmp_path):
    (folder / "__pycache__").write_text("A file is in the way.")
    assert run(folder, XDG_CACHE_HOME=str(folder / "__pycache__")) == "42 compiled"
    assert run(folder, XDG_CACHE_HOME=str(tmp_path / "cache")) == "42 compiled"
    assert run(folder, XDG_CACHE_HOME=str(tmp_path / "cache")) == "42 loaded"
