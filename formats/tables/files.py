"""Opens a table, whether it is a text file or a spreadsheet, and yields it in parts."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from dopplernet.formats.tables.header import HEAD_LINES, TableForm, TableHeader, TableSource, find_header
from dopplernet.formats.tables.reader import AmbiguousPartError, Table
from dopplernet.formats.tables.spreadsheets import is_spreadsheet, open_sheet
from dopplernet.formats.text import InputError, text_pieces

LONGEST_LINE = 65_536

T = TypeVar("T")
Report = Callable[[int], None]


def read_table(path: Path, form: TableForm, read: Callable[[Iterable[Table]], T]) -> T:
    """Call `read` with the table in parts, so that it can refuse a bad table early.

    If a part is ambiguous by itself, `read` is called again with the whole table as one part.
    """
    with _opened(path, form, lambda _: None) as (header, blocks):
        blocks, again = itertools.tee(blocks)  # a pipe can be read only once
        with contextlib.suppress(AmbiguousPartError):
            return read(_tables(header, blocks))
        return read(_tables(header, ["".join(again)]))


def table_parts(path: Path, form: TableForm, report: Report) -> Iterator[Table]:
    """Yield the table in parts, using a fixed amount of memory. `report` is called with the bytes read so far."""
    with _opened(path, form, report) as (header, blocks):
        yield from _tables(header, blocks)


@contextlib.contextmanager
def _opened(path: Path, form: TableForm, report: Report) -> Iterator[tuple[TableHeader, Iterator[str]]]:
    """Open a table, and yield its header and an iterator over the blocks of text below the header."""
    with contextlib.ExitStack() as stack:
        if is_spreadsheet(path):
            source, pieces = stack.enter_context(open_sheet(path, form))
        else:
            source = TableSource(path)
            pieces = stack.enter_context(contextlib.closing(text_pieces(path, report)))
        blocks = _whole_lines(source, pieces)
        head = ""
        while head.count("\n") < HEAD_LINES and (block := next(blocks, None)) is not None:
            head += block
        header = find_header(source, head, form)
        yield header, itertools.chain(head.split("\n", header.last_line)[header.last_line :] or [""], blocks)


def _tables(header: TableHeader, blocks: Iterable[str]) -> Iterator[Table]:
    lines = header.last_line
    for block in blocks:
        yield Table(header, block, lines)
        lines += block.count("\n")


def _whole_lines(source: TableSource, pieces: Iterable[str]) -> Iterator[str]:
    """Regroup pieces of text into blocks of whole lines. Only the last block may lack a final newline."""
    block, rest, lines = "", "", 0
    for piece in pieces:
        text = rest + piece
        start = 0
        while len(text) - start > LONGEST_LINE:
            if (end := text.rfind("\n", start, start + LONGEST_LINE + 1)) < 0:
                place = source.at(lines + text.count("\n", 0, start) + 1)
                raise InputError(
                    f"{place}: it is over the limit of {LONGEST_LINE} characters; check that this is a table"
                )
            start = end + 1
        end = text.rfind("\n") + 1
        if end and block:
            yield block
        block = text[:end] or block
        rest = text[end:]
        lines += text.count("\n")
    yield block + rest
