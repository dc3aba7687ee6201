"""Digests of the code that a trial runs, so that an edit makes it run again."""

from __future__ import annotations

import ast
import functools
import hashlib
import sys
from collections.abc import Iterable, Iterator
from importlib import resources
from pathlib import Path

# What a trial's figures can depend on.
FOLDERS = ("analysis", "broker", "deploy", "estimator", "experiments", "formats", "hardware", "jit", "nodes")


@functools.cache
def own_digest() -> str:
    tops = (Path(str(resources.files(f"dopplernet.{folder}"))) for folder in FOLDERS)
    return _digest(path for top in tops for path in sorted(top.rglob("*.py")))


@functools.cache
def policy_digest(policy: str) -> str:
    """Of a loaded `module:Class`, and of the modules beside it that it imports, however indirectly."""
    name = policy.partition(":")[0]
    if ":" not in policy or not (file := getattr(sys.modules.get(name), "__file__", None)):
        return ""
    root = Path(file).parents[name.count(".") + (Path(file).stem == "__init__")]
    # Beside an installed policy lie whole libraries.
    within = name.partition(".")[0] if root.name.endswith("-packages") else ""
    found = set[Path]()
    due = [Path(file)]
    while due:
        if (path := due.pop()) not in found and path.is_file() and path.is_relative_to(root / within):
            found.add(path)
            due += _imported(path, root)
    return _digest(sorted(found | {Path(file)}))


def _imported(path: Path, root: Path) -> Iterator[Path]:
    """The files that its imports may mean."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            level, parent = (node.level, node.module or "") if isinstance(node, ast.ImportFrom) else (0, "")
            for alias in node.names:
                place = path.parents[level - 1] if level else root
                for part in filter(None, f"{parent}.{alias.name}".split(".")):
                    place /= part
                    yield from (place.with_suffix(".py"), place / "__init__.py")


def _digest(paths: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
