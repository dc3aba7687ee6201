"""Refuses a long site file that is over a limit, before the slow work of parsing it."""

from __future__ import annotations

from dopplernet.deploy.site.checks import check_count, check_room_counts
from dopplernet.formats.text import InputError
from dopplernet.formats.toml_outline import Outline, tables_in, whole


def check_outline(name: str, text: str) -> None:
    outline = Outline(text)
    entries = outline.entries()
    # A recorder and a scheduler are always there.
    nodes = 2 + sum(entries[role] for role in ("anchor", "assistant", "radar", "robot", "estimator"))
    try:
        check_count("tags", entries["tag"], is_exact=not entries["crowd"])
        check_count("zones", entries["zone"])
        check_count("nodes", nodes, is_exact=False)
        check_room_counts(barriers := outline.uses("ends"), 0)
        table = outline.table()
        match table:
            case {"emulation": {"room": {"clutter": int(clutter)}}}:
                check_room_counts(barriers, clutter)
        tags = entries["tag"] + sum(whole(crowd.get("count")) for crowd in tables_in(table, "crowd"))
        check_count("tags", tags)
        check_count("nodes", nodes + ("estimator" not in table) + tags * ("inlet" not in table), is_exact=False)
        for robot in tables_in(table, "robot"):
            check_count("waypoints", whole(robot.get("waypoints")))
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
