"""Reads TOML, validates it against a Struct, and describes any error in the terms of the file."""

from __future__ import annotations

import re
import tomllib
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from dopplernet.formats.settings.aliases import ALIASES
from dopplernet.formats.text import InputError, bundled_pieces, suggest

MAX_CHARACTERS = 4_000_000
# This allows for the widest encoding, UTF-32, with its byte order mark.
_MAX_BYTES = 4 * MAX_CHARACTERS + 4

T = TypeVar("T")

_TYPE_WORDS = {
    "`float | array`": "a number or a list of numbers",
    "`str | object | array`": "a name in quotes, a table or a list",
    "`int | array | null`": "a whole number or a list",
    "`int | null`": "a whole number",
    "`str | null`": "text in quotes",
    "`float | null`": "a number",
    "`float`": "a number",
    "`int`": "a whole number",
    "`str`": "text in quotes",
    "`array | null`": "a list",
    "`array`": "a list",
    "`object`": "a table",
    "`bool`": "true or false",
}


def convert(table: dict[str, Any], kind: type[T]) -> T:
    table = _copied(table)  # copied because _check_keys renames keys that have an older spelling
    _check_keys(table, inspect.type_info(kind), "")
    try:
        return msgspec.convert(table, kind)
    except msgspec.ValidationError as error:
        raise InputError(_in_words(str(error), table)) from error


def _copied(value: Any) -> Any:
    """Return a deep copy of a TOML value. For a long file, `copy.deepcopy` would take several times as long."""
    if isinstance(value, dict):
        return {key: _copied(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_copied(item) for item in value]
    return value


def _check_keys(value: object, kind: inspect.Type, where: str) -> None:
    if isinstance(kind, inspect.UnionType):
        tables = (one for one in kind.types if isinstance(one, inspect.StructType) and isinstance(value, dict | list))
        lists = (one for one in kind.types if isinstance(one, inspect.VarTupleType) and isinstance(value, list))
        kind = next(lists, None) or next(tables, kind.types[0])
    if isinstance(kind, inspect.StructType) and isinstance(value, list):
        raise InputError(f"there is only one {where}; write [{where}]")
    if isinstance(kind, inspect.VarTupleType) and isinstance(value, dict):
        raise InputError(f"[{where}] is one of a list; write [[{where}]]")
    if isinstance(kind, inspect.VarTupleType) and isinstance(value, list):
        for index, item in enumerate(value):
            _check_keys(item, kind.item_type, _entry_name(where, index, item))
    elif isinstance(kind, inspect.StructType) and isinstance(value, dict):
        fields = {field.name: field for field in kind.fields}
        prefix = f"{where}: " if where else ""
        for old in [key for key in value if key not in fields and ALIASES.get(key) in fields]:
            if ALIASES[old] in value:
                raise InputError(f"{prefix}{old!r} is the older spelling of {ALIASES[old]!r}; keep one of them")
            value[ALIASES[old]] = value.pop(old)
        for key, item in value.items():
            if key not in fields:
                raise InputError(f"{prefix}unknown key {key!r}; {suggest(key, fields) if fields else 'take it out'}")
            _check_keys(item, fields[key].type, f"{where}.{key}".lstrip("."))
        for field in kind.fields:
            if field.required and field.name not in value:
                raise InputError(f"{prefix}the key {field.name!r} is missing; add it")
    elif isinstance(kind, inspect.LiteralType) and value not in kind.values:
        raise InputError(f"{where} is {value!r}; use one of {', '.join(map(repr, kind.values))}")
    elif isinstance(value, str) and "\0" in value:
        raise InputError(f"{where} holds a NUL character; take it out")


def _entry_name(section: str, index: int, entry: object) -> str:
    name = entry.get("id", entry.get("name")) if isinstance(entry, dict) else None
    return f"{section} {name!r}" if isinstance(name, str) else f"{section} number {index + 1}"


def _in_words(complaint: str, table: dict[str, Any]) -> str:
    """Turn "Expected `float`, got `str` - at `$.anchor[0].position[1]`" into the file's own terms."""
    if not complaint.startswith("Expected "):
        return complaint
    what, _, path = complaint.partition(" - at `$.")
    where = path.rstrip("`")
    if entry := re.match(r"(\w+)\[(\d+)\]\.?(.*)", where):
        section = entry[1]
        index = int(entry[2])
        key = entry[3]
        where = f"{_entry_name(section, index, table[section][index])}: {key}".rstrip(": ")
    for name, words in _TYPE_WORDS.items():
        what = what.replace(name, words)
    return f"{where} must be {what.removeprefix('Expected ').replace(', got', ', not')}"


def check_version(table: dict[str, Any], known: int) -> None:
    if isinstance(version := table.get("version", known), int) and version != known:
        raise InputError(f"version is {version!r}, and this release reads {known}; upgrade dopplernet")


def toml_text(folder: Traversable, name: str, what: str) -> str:
    """Return the text of the file `name` or, if there is no such file, of the bundled file of that name.

    A file over the size limit is refused without being read to its end.
    """
    too_long = f"{name}: it is over the limit of {MAX_CHARACTERS} characters; check that this is the right file"
    if Path(name).is_file() and Path(name).stat().st_size > _MAX_BYTES:
        raise InputError(too_long)
    text = ""
    for piece in bundled_pieces(folder, name, what):  # a pipe has no size to check beforehand
        text += piece
        if len(text) > MAX_CHARACTERS:
            raise InputError(too_long)
    return text


def read_toml(name: str, text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        remedy = "correct the TOML there"
        if "immutable namespace" in str(error):
            remedy = "that section is a list in brackets further up, so add the entry to that list"
        raise InputError(f"{name}: {error}; {remedy}") from error
    except RecursionError as error:
        raise InputError(f"{name}: lists are nested too deeply; correct the brackets") from error
