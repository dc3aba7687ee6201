"""Reads a site file, and says what to mend if it is wrong."""

from __future__ import annotations

import re
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect

from dopplernet.deploy.site import FORMAT_VERSION, Site
from dopplernet.deploy.text import InputError, read_text, suggest
from dopplernet.estimator.scheduling import POLICIES
from dopplernet.estimator.tracker import FILTERS

# Position, velocity and the beat's offset are five unknowns.
LEAST_ANCHORS = 5
LEAST_RADARS = 4
MOST_NODES = 2000
# An id goes into topics, file names and spreadsheets, and must be plain text in all of them.
ID_PATTERN = re.compile(r"\w[\w.-]{0,63}")
RESERVED_IDS = ("broker", "launcher", "world")

_TYPE_WORDS = {
    "`float | array`": "a number or a list of numbers",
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


def bundled_sites() -> list[str]:
    files = resources.files("dopplernet.deploy.sites").iterdir()
    return sorted(file.name.removesuffix(".toml") for file in files if file.name.endswith(".toml"))


def site_text(name: str) -> str:
    """Of a site file, or of the bundled site of that name."""
    path = Path(name)
    if name in bundled_sites() and not path.is_file():
        return (resources.files("dopplernet.deploy.sites") / f"{name}.toml").read_text("utf-8")
    if not path.suffix and not path.exists():
        raise InputError(f"{name}: no such site file or bundled site; {suggest(name, bundled_sites())}")
    return read_text(path)


def load_site(name: str, *, complete: bool = True) -> Site:
    """If `complete`, it must have all that it needs to run."""
    text = site_text(name)
    try:
        site = site_from(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{name}: {error}; mend the TOML there") from error
    except RecursionError as error:
        raise InputError(f"{name}: lists are nested too deeply; mend the brackets") from error
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    if complete and (missing := shortfalls(site)):
        raise InputError(f"{name}: {missing[0]}")
    return site


def site_from(table: dict[str, Any]) -> Site:
    version = table.get("version", FORMAT_VERSION)
    if isinstance(version, int) and version != FORMAT_VERSION:
        raise InputError(f"version is {version!r}, and this release reads {FORMAT_VERSION}; upgrade dopplernet")
    _check_keys(table, inspect.type_info(Site), "")
    try:
        site = msgspec.convert(table, Site)
    except msgspec.ValidationError as error:
        raise InputError(_in_words(str(error), table)) from error
    _check_ids(site)
    _check_settings(site)
    return site


def _check_keys(value: object, kind: inspect.Type, where: str) -> None:
    if isinstance(kind, inspect.UnionType):
        kind = kind.types[0]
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
        for key, item in value.items():
            if key not in fields:
                raise InputError(f"{prefix}unknown key {key!r}; {suggest(key, fields)}")
            _check_keys(item, fields[key].type, f"{where}.{key}".lstrip("."))
        for field in kind.fields:
            if field.required and field.name not in value:
                raise InputError(f"{prefix}the key {field.name!r} is missing; add it")


def _entry_name(section: str, index: int, entry: object) -> str:
    name = entry.get("id") if isinstance(entry, dict) else None
    return f"{section} {name!r}" if isinstance(name, str) else f"{section} number {index + 1}"


def _in_words(complaint: str, table: dict[str, Any]) -> str:
    """Turn "Expected `float`, got `str` - at `$.anchor[0].position[1]`" into the file's own terms."""
    what, _, path = complaint.partition(" - at `$.")
    where = path.rstrip("`")
    if entry := re.match(r"(\w+)\[(\d+)\]\.?(.*)", where):
        section, index, key = entry[1], int(entry[2]), entry[3]
        where = f"{_entry_name(section, index, table[section][index])}: {key}".rstrip(": ")
    for name, words in _TYPE_WORDS.items():
        what = what.replace(name, words)
    return f"{where} must be {what.removeprefix('Expected ').replace(', got', ', not')}"


def _check_ids(site: Site) -> None:
    roles: dict[str, str] = {}
    if len(site.nodes()) > MOST_NODES:
        raise InputError(f"there are {len(site.nodes())} nodes, and the limit is {MOST_NODES}; split the site")
    for role, node in site.nodes() + ([("target", site.target)] if site.target else []):
        where = f"{role} {node.id!r}: id"
        if not ID_PATTERN.fullmatch(node.id):
            raise InputError(f"{where} must be 1 to 64 letters, digits or _ . - and not start with . or -")
        if node.id in RESERVED_IDS:
            raise InputError(f"{where} is taken by one of dopplernet's own processes; choose another")
        if node.id in roles:
            raise InputError(f"{where} is a duplicate, also used by the {roles[node.id]} above; rename one")
        roles[node.id] = role


def _check_settings(site: Site) -> None:
    choices = {
        "tracking.filter": (site.tracking.filter, FILTERS),
        "schedule.policy": (site.schedule.policy, POLICIES),
    }
    for key, (chosen, known) in choices.items():
        if chosen not in known:
            raise InputError(f"{key} is {chosen!r}, which is not known; {suggest(chosen, known)}")
    anchors = [node.id for node in site.anchor]
    for node in (node for tape in site.tape for node in tape.between if node not in anchors):
        raise InputError(f"tape: between names {node!r}, which is no anchor; {suggest(node, anchors[:50])}")
    try:
        site.references()
    except ValueError as error:
        raise InputError(f"tape: {error}") from error
    if complaint := doubt_carrier(site.site.carrier_hz, site.site.wave_speed_mps):
        raise InputError(f"site.carrier_hz: {complaint}")


def doubt_carrier(carrier_hz: float, wave_speed_mps: float) -> str | None:
    if wave_speed_mps > 1e7 and carrier_hz < 1e6:
        return f"{carrier_hz:g} Hz is no radio carrier; give it in hertz, such as 433.92e6"
    return None


def shortfalls(site: Site) -> list[str]:
    """What the site lacks in order to run."""
    found = [
        f"anchor {node.id!r}: the key 'position' is missing; add it, or 'true_position' to emulate its survey"
        for node in site.anchor
        if node.position is None and node.true_position is None
    ]
    if site.surveys() and not any(tag.ranging for tag in site.tag):
        found.append("tag: anchors with no position survey themselves from ranges; give a tag ranging = true")
    if site.anchor or not site.radar:
        if (missing := LEAST_ANCHORS - len(site.anchor)) > 0:
            found.append(f"anchor: a tag needs {LEAST_ANCHORS} or more; add {missing} more [[anchor]]")
        if not site.assistant:
            found.append("assistant: a tag's carrier needs another to beat against; add an [[assistant]]")
        if not site.tag:
            found.append("tag: the anchors have nothing to track; add a [[tag]]")
    elif len(site.tag) > 1:
        found.append("tag: radars cannot tell tags apart; keep one [[tag]], or add anchors")
    if (site.target or (site.radar and not site.anchor)) and (missing := LEAST_RADARS - len(site.radar)) > 0:
        found.append(f"radar: a target needs {LEAST_RADARS} or more; add {missing} more [[radar]]")
    return found
