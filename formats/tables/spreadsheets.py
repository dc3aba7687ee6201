"""Picks a spreadsheet's sheet, and gives its rows as the lines of a CSV table."""

from __future__ import annotations

import contextlib
import json
import logging
import subprocess
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from dopplernet.formats.tables import sheet_process
from dopplernet.formats.tables.header import HEAD_LINES, MissingColumnsError, TableForm, TableSource, find_header
from dopplernet.formats.text import InputError

log = logging.getLogger(__name__)

# These are the first bytes of a zip archive (.xlsx, .ods) and of an .xls file.
_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def is_spreadsheet(path: Path) -> bool:
    if not path.is_file():
        return False  # a pipe can be read only once
    with path.open("rb") as file:
        return file.read(4) in _MARKS


@contextlib.contextmanager
def open_sheet(path: Path, form: TableForm) -> Iterator[tuple[TableSource, Iterator[str]]]:
    """Pick the sheet that has the form's columns. Yield its source, and its rows as pieces of CSV text."""
    command = [sys.executable, "-P", sheet_process.__file__, str(path), str(HEAD_LINES)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:

        def answer() -> Any:
            assert child.stdout is not None
            line = child.stdout.readline()
            said = json.loads(line) if line.endswith(b"\n") else {"refusal": sheet_process.TOO_MUCH}
            if "refusal" in said:
                raise InputError(f"{path}: {said['refusal']}")
            return said["answer"]

        try:
            source = _choose(path, answer(), form)
            assert child.stdin is not None
            child.stdin.write(json.dumps(source.sheet).encode())
            child.stdin.close()
            yield source, iter(answer, "")
        finally:
            child.kill()


def _choose(path: Path, heads: Mapping[str, str], form: TableForm) -> TableSource:
    fitting, errors = [], []
    for name in sorted(heads, key=lambda name: form.name not in name.lower()):
        try:
            fitting.append(find_header(TableSource(path, name), heads[name], form))
        except MissingColumnsError as error:
            errors.append(error)
    if not heads:
        raise InputError(f"{path}: all its sheets are empty; check that this is the right file")
    if not fitting:
        others = f". No other of its {len(heads)} sheets has them" if len(heads) > 1 else ""
        raise InputError(f"{min(errors, key=lambda error: error.count)}{others}")
    first, *rest = (header.source for header in fitting)
    if rivals := [repr(one.sheet) for one in rest if _is_named(one, form) == _is_named(first, form)]:
        words = "%s: read the sheet %r and not %s; for another, move it to the front or name only it %r"
        log.warning(words, path, first.sheet, ", ".join(rivals[:8]), form.name)
    return first


def _is_named(source: TableSource, form: TableForm) -> bool:
    return form.name in str(source.sheet).lower()
