"""Users' text files, in the encodings that editors and spreadsheets save them in."""

from __future__ import annotations

import codecs
import difflib
import re
from collections.abc import Iterable
from importlib.resources.abc import Traversable
from pathlib import Path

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
    """The file's text, with each line ending in a plain newline."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from error
    try:
        text = _decode(data)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: cannot tell the encoding here; save it as UTF-8") from error
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file; save it as UTF-8 text")
    return plain_lines(text)


def plain_lines(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if data[:16].count(0) == 8:  # UTF-16 with no mark, which begins with ASCII
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode()
    except UnicodeDecodeError:
        if _NOT_WESTERN.search(data):
            raise
        return data.decode("cp1252")


def suggest(wrong: str, known: Iterable[str]) -> str:
    """The remedy for a name that is not among the known ones."""
    names = list(known)
    close = difflib.get_close_matches(wrong.lower(), names, n=1)
    return f"did you mean {close[0]!r}?" if close else f"use one of {', '.join(names)}"


def bundled_names(folder: Traversable) -> list[str]:
    return sorted(file.name.removesuffix(".toml") for file in folder.iterdir() if file.name.endswith(".toml"))


def bundled_text(folder: Traversable, name: str, what: str) -> str:
    """Of the user's file, or else of the bundled one of that name."""
    path, names = Path(name), bundled_names(folder)
    if name in names and not path.is_file():
        return (folder / f"{name}.toml").read_text("utf-8")
    if not path.suffix and not path.exists():
        raise InputError(f"{name}: no such {what} file or bundled {what}; {suggest(name, names)}")
    return read_text(path)


def printable(text: str) -> str:
    """Without the control characters by which another machine's words could drive a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
