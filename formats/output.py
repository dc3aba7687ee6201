"""Writes output files atomically, so that a failure leaves no partial file."""

from __future__ import annotations

import contextlib
import csv
import fcntl
import itertools
import json
import logging
import math
import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import TextIO

from dopplernet.formats.text import FORMULA_STARTS, InputError

log = logging.getLogger(__name__)

Cell = str | float | Decimal  # a Decimal keeps all its digits
PICTURE_SUFFIXES = (".png", ".svg", ".pdf")


def check_output(output: Path | None, inputs: Sequence[Path | None], picture: Path | None = None) -> None:
    """Refuse a bad output path before the work is done, not after."""
    for path in filter(None, (output, picture)):
        if path.is_dir() or not path.absolute().parent.is_dir():
            raise InputError(f"{path}: cannot write a file there; name one in a folder that exists")
        if path.is_file() and any(given and given.exists() and path.samefile(given) for given in inputs):
            raise InputError(f"{path}: this is also an input, and would be overwritten; name another output")
    if picture and picture.suffix.lower() not in PICTURE_SUFFIXES:
        raise InputError(f"{picture}: a picture's name must end in one of {', '.join(PICTURE_SUFFIXES)}")


@contextlib.contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` if the block ends without an error."""
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        yield path
        return
    final = path.resolve()
    partial = final.with_name(f".{secrets.token_hex(4)}.partial{final.suffix}")
    try:
        yield partial
        partial.replace(final)
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror}); choose another place") from error
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def locked_folder(out: Path) -> Iterator[None]:
    """Create the folder, and lock it against other commands until the block ends."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise InputError(f"{out}: cannot write there ({error.strerror}); give --out another folder") from error
    lock = os.open(out, os.O_RDONLY)
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{out}: another run is writing there; give --out another folder") from None
        yield
    finally:
        os.close(lock)


def move_aside(out: Path, paths: Iterable[Path]) -> None:
    """Move those of `paths` that exist into a new folder, `earlier-N`, in `out`."""
    if earlier := [path for path in paths if path.exists()]:
        candidates = (out / f"earlier-{number}" for number in itertools.count(1))
        aside = next(folder for folder in candidates if not folder.exists())
        aside.mkdir()
        for path in earlier:
            path.rename(aside / path.name)
        log.warning("moved the files of an earlier run to %s", aside)


def write_json(path: Path, value: object) -> None:
    with whole_file(path) as partial:
        partial.write_text(json.dumps(value, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def write_table(
    path: Path | None, columns: Sequence[str], rows: Iterable[Sequence[Cell]], *, is_held: bool = False
) -> None:
    """Write a CSV table to `path`, or to standard output if `path` is None.

    With `is_held`, the rows are buffered, so that even a terminal or a pipe gets nothing if a later row fails.
    """
    if is_held and (path is None or (path.exists() and not path.is_file())):
        with tempfile.TemporaryFile("w+", encoding="utf-8", newline="") as held:
            _write_rows(held, columns, rows)
            held.seek(0)
            with _opened(path) as file:
                shutil.copyfileobj(held, file)
    else:
        with _opened(path) as file:
            _write_rows(file, columns, rows)


@contextlib.contextmanager
def _opened(path: Path | None) -> Iterator[TextIO]:
    if path is None:
        yield sys.stdout
        sys.stdout.flush()
    else:
        with whole_file(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
            yield file


def _write_rows(file: TextIO, columns: Sequence[str], rows: Iterable[Sequence[Cell]]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_spell, columns))
    writer.writerows(map(_spell, row) for row in rows)


def _spell(cell: Cell) -> str:
    if type(cell) is float and cell == cell:  # a float that is not NaN, which is by far the commonest case
        return format(cell, "z.6f").rstrip("0").rstrip(".")
    if isinstance(cell, str):
        return "'" + cell if cell.startswith(FORMULA_STARTS) else cell  # else a spreadsheet runs it as a formula
    if isinstance(cell, Decimal):
        return f"{cell:f}"
    return "" if math.isnan(cell) else _spell(float(cell))
