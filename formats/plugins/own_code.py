"""Loads a user's code by a name of the form `module:NAME`. The module may be in the working folder."""

from __future__ import annotations

import contextlib
import pkgutil
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dopplernet.formats.text import InputError

_NAMES: dict[str | None, str] = {}  # the name by which each user's file was loaded, keyed by its path


def load_user_code(name: str, setting: str) -> Any:
    if (folder := str(Path.cwd())) not in sys.path:
        sys.path.append(folder)
    try:
        found = pkgutil.resolve_name(name)
    except Exception as error:
        remedy = "correct it, or run from the folder that holds it"
        raise InputError(f"{setting}: cannot load {name} ({error!r}); {remedy}") from error
    _NAMES[getattr(sys.modules.get(name.partition(":")[0]), "__file__", None)] = name
    return found


@contextlib.contextmanager
def user_code_errors() -> Iterator[None]:
    """Turn an exception that passed through a user's code into an InputError that names the file and line."""
    try:
        yield
    except Exception as error:
        for frame in reversed(traceback.extract_tb(error.__traceback__)):
            if name := _NAMES.get(frame.filename):
                where = f"{frame.filename}, line {frame.lineno}"
                raise InputError(f"{where}: {name} failed with {error!r}; correct it") from error
        raise
