"""Reads a spreadsheet for spreadsheets.py, in a separate process.

calamine holds each sheet as a full rectangle, and aborts if that does not fit in memory. A file of 2 kB can demand
gigabytes, through two cells far apart or a repeated row. So this process runs under a memory limit, and if it dies, the
parent refuses the file.

Each line that it prints is a JSON object with an `answer` or a `refusal`. The first answer holds each sheet's first
rows. The process then reads a sheet's name, and answers with that sheet's text in pieces. An empty piece marks the end.
"""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import json
import resource
import sys
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

MAX_FILE_MB = 20
MAX_UNPACKED_MB = 60
MAX_CELLS = 2_000_000
MEMORY_MB = 400
PROCESSOR_S = 60
PIECE_CELLS = 100_000
_REMEDY = "delete what lies outside the table, or save the sheet as CSV"
TOO_MUCH = (
    f"it is over the limit of {MAX_CELLS} cells, which counts the empty ones between them, "
    f"or of {MEMORY_MB} MB of memory; {_REMEDY}"
)


class _OverLimitError(Exception):
    pass


def _main(path: Path, head_rows: int) -> None:
    limits = {resource.RLIMIT_AS: MEMORY_MB * 10**6, resource.RLIMIT_CPU: PROCESSOR_S, resource.RLIMIT_CORE: 0}
    for kind, most in limits.items():
        with contextlib.suppress(ValueError, OSError):  # the limit is already lower, or this system does not have it
            resource.setrlimit(kind, (most, most))
    try:
        _check_size(path)
        sheets = _load(path)
        _say(answer={name: _text(itertools.islice(_rows(sheet), head_rows)) for name, sheet in sheets.items()})
        sheet = sheets[json.load(sys.stdin)]
        rows = _rows(sheet)
        while text := _text(itertools.islice(rows, PIECE_CELLS // sheet.width + 1)):
            _say(answer=text)
        _say(answer="")
    except _OverLimitError as error:
        _say(refusal=str(error))
    except MemoryError:
        _say(refusal=TOO_MUCH)
    except BaseException as error:  # a Rust panic is not an Exception
        damage = f"cannot read it as a spreadsheet ({str(error)[:100]!r}); save it again, as .xlsx, .ods or CSV"
        _say(refusal=TOO_MUCH if "cell limit" in str(error).lower() else damage)


def _say(**words: object) -> None:
    print(json.dumps(words), flush=True)


def _check_size(path: Path) -> None:
    if path.stat().st_size > MAX_FILE_MB * 10**6:
        raise _OverLimitError(f"it is over the limit of {MAX_FILE_MB} MB for a spreadsheet; save the sheet as CSV")
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_MB * 10**6:
                raise _OverLimitError(f"unpacked, it is over the limit of {MAX_UNPACKED_MB} MB; {_REMEDY}")
            if damaged := archive.testzip():  # in a damaged archive, the sizes above could be false
                raise zipfile.BadZipFile(f"{damaged} is damaged")


def _load(path: Path) -> dict[str, CalamineSheet]:
    """Return the worksheets that have cells, with the hidden ones last."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_path(path)
    except CalamineError as error:  # the file's suffix may be wrong, so try again by its contents
        try:
            book = CalamineWorkbook.from_filelike(io.BytesIO(path.read_bytes()))
        except CalamineError:
            raise error from None
    sheets = {}
    cells = 0
    for about in sorted(book.sheets_metadata, key=lambda about: about.visible != SheetVisibleEnum.Visible):
        if about.typ == SheetTypeEnum.WorkSheet and (sheet := book.get_sheet_by_name(about.name)).height:
            sheets[about.name] = sheet
            cells += sheet.height * sheet.width
            if cells > MAX_CELLS:
                raise _OverLimitError(f"with the sheet {about.name!r}, {TOO_MUCH}")
    return sheets


def _rows(sheet: CalamineSheet) -> Iterator[list[str]]:
    return ([_spell(cell) for cell in row] for row in sheet.iter_rows())


def _text(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _spell(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell)  # the id 7 is stored as 7.0
    if isinstance(cell, datetime | time):
        return cell.isoformat()
    if isinstance(cell, date):  # a time of exactly midnight is read as a date
        return f"{cell}T00:00"
    if isinstance(cell, timedelta) and cell.days >= 0:
        minutes, seconds = divmod(cell.days * 86_400 + cell.seconds, 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}.{cell.microseconds:06}"
    return str(cell).replace("\n", " ").replace("\r", " ")  # so that a row is a line


if __name__ == "__main__":
    _main(Path(sys.argv[1]), int(sys.argv[2]))
