"""Reads users' text files, in the encodings that editors and spreadsheets use."""

from __future__ import annotations

import codecs
import difflib
import re
from collections.abc import Callable, Generator, Iterable, Iterator
from importlib.resources.abc import Traversable
from pathlib import Path

PIECE_BYTES = 1 << 20
# A spreadsheet runs a cell that starts with one of these as a formula.
FORMULA_STARTS = ("=", "+", "-", "@")
_PADDING = "\x1a\0"
# The UTF-32 marks come first, because one of them starts like a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western text has lone accented letters. Runs of them are another script's code page, or damaged UTF-8.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2-\xc5][\x80-\xbf]|[\x81-\x83\x8d-\x90\x9d]")


class InputError(ValueError):
    """The user's mistake. The message names the file, the line or key, and the remedy."""


def read_text(path: Path) -> str:
    """Return the file's text, with each line ending in a plain newline."""
    return "".join(text_pieces(path))


def text_pieces(path: Path, report: Callable[[int], None] = lambda _: None) -> Generator[str, None, None]:
    """Yield the same text as `read_text`, in pieces. `report` is called with the number of bytes read so far."""
    held = ""  # held back because it may be padding at the end of the file, or half of a line ending
    for number, piece in enumerate(_decoded(path, report)):
        text = held + piece if number else piece.lstrip("\ufeff")
        body = text.rstrip(_PADDING)
        if "\0" in body or (not number and text.startswith("\0")):
            raise InputError(f"{path}: this is not a text file; save it as UTF-8 text")
        end = len(body) if body != text else max(len(body.rstrip("\r")), len(body) - 2)
        held = text[end : end + 2]
        yield _plain_lines(text[:end])
    yield _plain_lines(held.rstrip(_PADDING))


def _plain_lines(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decoded(path: Path, report: Callable[[int], None]) -> Iterator[str]:
    try:
        with path.open("rb") as file:
            data = file.read(PIECE_BYTES)
            size = 0
            lines = 0
            is_ascii = True
            encoding = _encoding(data)
            decoder = codecs.getincrementaldecoder(encoding)()
            while data:
                is_last = not file.peek(1)
                try:
                    if encoding == "cp1252" and (odd := _NOT_WESTERN.search(data)):
                        raise UnicodeDecodeError(encoding, data, odd.start(), odd.end(), "not Western")
                    text = decoder.decode(data, is_last)
                except UnicodeDecodeError as error:
                    if encoding != "utf-8" or not is_ascii or _NOT_WESTERN.search(error.object):
                        line = lines + error.object.count(b"\n", 0, error.start) + 1
                        complaint = "cannot tell the encoding here; save it as UTF-8"
                        raise InputError(f"{path}, line {line}: {complaint}") from error
                    encoding = "cp1252"
                    decoder = codecs.getincrementaldecoder(encoding)()
                    text = decoder.decode(error.object)
                yield text
                size += len(data)
                lines += text.count("\n")
                is_ascii = is_ascii and text.isascii()
                report(size)
                data = file.read(PIECE_BYTES)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from error


def _encoding(start: bytes) -> str:
    """Guess the encoding from a file's first bytes. A guess of UTF-8 may later turn out to be Windows-1252."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start[:16].count(0) == 8:  # UTF-16 with no mark, which begins with ASCII
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8"


def suggest(wrong: str, known: Iterable[str]) -> str:
    """Return advice for an unknown name: the closest known name, or else the list of all of them."""
    names = list(known)
    close = difflib.get_close_matches(wrong.lower(), names, n=1)
    return f"did you mean {close[0]!r}?" if close else f"use one of {', '.join(names)}"


def bundled_names(folder: Traversable) -> list[str]:
    return sorted(file.name.removesuffix(".toml") for file in folder.iterdir() if file.name.endswith(".toml"))


def bundled_pieces(folder: Traversable, name: str, what: str) -> Iterable[str]:
    """Return, in pieces, the text of the file `name` or, if there is none, of the bundled file of that name."""
    path, names = Path(name), bundled_names(folder)
    if name in names and not path.is_file():
        return [(folder / f"{name}.toml").read_text("utf-8")]
    if not path.suffix and not path.exists():
        raise InputError(f"{name}: no such {what} file or bundled {what}; {suggest(name, names)}")
    return text_pieces(path)


def printable(text: str) -> str:
    """Replace control characters with spaces, so that text from another machine cannot control the terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
