"""Measures a long TOML text, which takes seconds to parse, so that what is over a limit is refused at once."""

from __future__ import annotations

import re
import tomllib
from collections import Counter
from typing import Any

# A shorter text is parsed in a fifth of a second.
LONG_CHARACTERS = 200_000

# A string need not be closed, or each quote in it would start another search to the end.
_STRING_OR_COMMENT = re.compile(
    r"""#[^\n]*|"{3}(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|'{3}.*?(?:'{3,5}|\Z)|"(?:[^"\\\n]++|\\.)*+"?|'[^'\n]*+'?""",
    re.DOTALL,
)
_SYNTAX = re.compile(r"[][{},=\n]")
_HEADER = re.compile(r"""^[ \t]*+\[\[[ \t"']*+(\w++)[ \t"']*+\]\]""", re.MULTILINE)
_INLINE_TABLE = re.compile(r"\{(?:[^{}]++|\{(?:[^{}]++|\{[^{}]*+\})*+\})*+\}")
_INLINE_LIST = re.compile(
    rf"""^[ \t"']*+(\w++)[ \t"']*+=[ \t]*+\[((?:[\s,]*+{_INLINE_TABLE.pattern})++)""", re.MULTILINE
)
_ROW = re.compile(r"\[[^][{}]*+\]")
_PLAIN_LIST = re.compile(rf"=[ \t]*+\[((?:[^][{{}}]++|{_ROW.pattern})*+)\]")


class Outline:
    """It is empty for a short text, and for what it cannot follow. The checks after parsing have the last word."""

    def __init__(self, text: str) -> None:
        self._text = _STRING_OR_COMMENT.sub(_harmless, text) if len(text) > LONG_CHARACTERS else ""

    def entries(self) -> Counter[str]:
        """How many tables each list of them has, whether as `[[name]]` or as `name = [{...}]`."""
        counts = Counter(_HEADER.findall(self._text))
        top = re.split(r"(?m)^[ \t]*\[+[ \t\"']*[a-z]", self._text, maxsplit=1)[0]
        return counts + Counter({name: len(_INLINE_TABLE.findall(rest)) for name, rest in _INLINE_LIST.findall(top)})

    def uses(self, key: str) -> int:
        """How many tables have this key, however deep they are."""
        return len(re.findall(rf"""[\s{{,"']{key}["']?[ \t]*+=""", self._text))

    def table(self) -> dict[str, Any]:
        """With a length in place of each list of plain values. It is quick only if the entries are few."""
        try:
            return tomllib.loads(_PLAIN_LIST.sub(_length, self._text))
        except (ValueError, RecursionError):
            return {}


def tables_in(table: dict[str, Any], name: str) -> list[dict[str, Any]]:
    found = table.get(name)
    return [entry for entry in found if isinstance(entry, dict)] if isinstance(found, list) else []


def whole(value: object, default: int = 0) -> int:
    """Nothing in an outline has had its type checked."""
    return value if isinstance(value, int) else default


def _harmless(found: re.Match[str]) -> str:
    return "" if found[0].startswith("#") else _SYNTAX.sub("_", found[0])


def _length(found: re.Match[str]) -> str:
    items = _ROW.sub("0", found[1]).strip().removesuffix(",")
    return f"= {items.count(',') + bool(items)}"
