"""Edits a site file while keeping its comments and its layout."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path

import tomlkit

from dopplernet.deploy.site.loading import site_text


def with_survey(
    name: str,
    positions_m: Mapping[str, tuple[float, float, float]],
    range_offsets_m: Mapping[str, float],
    output: Path | None,
) -> str:
    """Return the site file's text with the surveyed values in it, and with its paths made relative to `output`."""
    document = tomlkit.parse(site_text(name))
    if output is not None and Path(name).is_file():
        _rebase_paths(document, Path(name).parent, output.parent)
    for entry in (*document.get("anchor", ()), *document.get("radar", ())):
        if (node := str(entry["id"])) in positions_m:
            x_m, y_m, z_m = positions_m[node]
            entry["position"] = [round(x_m, 3) + 0.0, round(y_m, 3) + 0.0, z_m]
            entry.pop("height_m", None)
    for entry in document.get("anchor", ()):
        if (node := str(entry["id"])) in range_offsets_m and node in positions_m:
            entry["range_offset_m"] = round(range_offsets_m[node], 3) + 0.0
    return document.as_string()


def _rebase_paths(document: tomlkit.TOMLDocument, old: Path, new: Path) -> None:
    """Rewrite the relative paths in a site file that moves from the folder `old` to the folder `new`."""

    def rebased(path: str) -> str:
        return path if path.startswith(("/", "~")) else os.path.relpath((old / path).resolve(), new.resolve())

    if old.resolve() == new.resolve():
        return
    plan = document.get("site", {}).get("floor_plan", {})
    fleet = document.get("fleet", {})
    for table, key in ((plan, "image"), (fleet, "ssh_key"), (fleet, "known_hosts"), (fleet, "keys")):
        if key in table:
            table[key] = rebased(table[key])
    if "packages" in fleet:
        fleet["packages"] = [rebased(one) if one.endswith(".whl") else one for one in fleet["packages"]]
