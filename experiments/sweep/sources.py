"""Computes digests of the code that a trial runs, so that editing the code makes the trial run again."""

from __future__ import annotations

import ast
import functools
import hashlib
import sys
from collections.abc import Iterable, Iterator
from importlib import resources
from pathlib import Path

# A trial's figures can depend on the code in these folders.
FOLDERS = ("analysis", "broker", "deploy", "estimator", "experiments", "formats", "hardware", "jit", "nodes")


@functools.cache
def own_digest() -> str:
    tops = (Path(str(resources.files(f"dopplernet.{folder}"))) for folder in FOLDERS)
    return _digest(path for top in tops for path in sorted(top.rglob("*.py")))


@functools.cache
def policy_digest(policy: str) -> str:
    """Return a digest of a user's loaded `module:Class`, and of the neighbouring modules that it imports
    at any depth.
    """
    name = policy.partition(":")[0]
    if ":" not in policy or not (file := getattr(sys.modules.get(name), "__file__", None)):
        return ""
    root = Path(file).parents[name.count(".") + (Path(file).stem == "__init__")]
    # An installed policy's neighbours are whole libraries, so only its package is followed.
    within = name.partition(".")[0] if root.name.endswith("-packages") else ""
    found = set[Path]()
    due = [Path(file)]
    while due:
        path = due.pop()
        if path not in found and path.is_file() and path.is_relative_to(root / within):
            found.add(path)
            due += _imported(path, root)
    return _digest(sorted(found | {Path(file)}))


def _imported(path: Path, root: Path) -> Iterator[Path]:
    """Yield every file that a module's import statements could refer to."""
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
