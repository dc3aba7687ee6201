"""Marks functions for Numba, and keeps what it makes of them in a folder that is named after their code.

Numba's own cache goes by one source file and its line numbers, and trusts whatever it finds on disk. So each entry
point is compiled from a copy without comments, and a cached file is used only if its checksum was noted.
"""

from __future__ import annotations

import ast
import contextlib
import functools
import hashlib
import inspect
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Dividing by zero gives infinity, as in NumPy.
OPTIONS: dict[str, Any] = {"error_model": "numpy"}

_module_names: set[str] = set()
_functions: set[Callable[..., Any]] = set()
_entries: list[Any] = []


def compiled(function: F) -> F:
    """Lets compiled code call this function. When Python calls it, it runs as plain Python."""
    _module_names.add(function.__module__)
    _functions.add(function)
    return register_jitable(**OPTIONS)(function)


def uses_constants_of(*module_names: str) -> None:
    """Numba builds constants into the code, so a change to one of these modules must compile it again."""
    _module_names.update(module_names)


def entry(function: F) -> F:
    """Makes a function that Python calls run as compiled code. Its first call must be inside `loading`.

    All that it uses from other modules must be marked by now, with `compiled` or `uses_constants_of`.
    """
    _module_names.add(function.__module__)
    definition = _parse_without_docstrings(inspect.getsource(function)).body[0]
    cast(ast.FunctionDef, definition).decorator_list.clear()
    source = ast.unparse(definition)
    path = _save_copy(source, Path(inspect.getfile(function)).parent, f"{function.__name__}.py")
    names: dict[str, Any] = {}
    exec(compile(source, path or "<entry>", "exec"), function.__globals__, names)
    copy = names[function.__name__]
    _functions.add(copy)
    _entries.append(numba.njit(cache=path is not None, **OPTIONS)(copy))
    return cast(F, _entries[-1])


@contextlib.contextmanager
def loading() -> Iterator[None]:
    """Call each entry point inside this block, which loads it from the cache or else compiles it.

    After the block, arguments of a new type are an error, so that nothing ever stalls to compile.
    """
    for path in _unsealed_files():
        path.unlink(missing_ok=True)
    try:
        yield
    finally:
        for path in _unsealed_files():
            with contextlib.suppress(OSError):  # without its seal, it is only compiled again
                _seal_of(path).touch()
    for dispatcher in _entries:
        dispatcher.disable_compile()


@contextlib.contextmanager
def reporting(report: Callable[[float], None]) -> Iterator[None]:
    """Reports the fraction of the marked functions that Numba has begun. It reports nothing if they are cached."""
    begun = set()

    class Listener(event.Listener):
        def on_start(self, started: Any) -> None:
            function = started.data["dispatcher"].py_func
            if function in _functions and function not in begun:
                begun.add(function)
                report(len(begun) / len(_functions))

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


def _parse_without_docstrings(source: str) -> ast.Module:
    tree = ast.parse(source)
    scopes: list[ast.Module | ast.ClassDef | ast.FunctionDef] = [tree]
    for scope in scopes:
        if ast.get_docstring(scope, clean=False) is not None:
            del scope.body[0]
        scopes += [node for node in scope.body if isinstance(node, ast.ClassDef | ast.FunctionDef)]
    return tree


@functools.cache
def _digest_of(module_name: str) -> str:
    code = ast.dump(_parse_without_docstrings(inspect.getsource(sys.modules[module_name])), annotate_fields=False)
    return hashlib.sha256(code.encode()).hexdigest()


def _save_copy(source: str, package_folder: Path, file_name: str) -> Path | None:
    """Tries the places that Numba would, in its order. Returns None if none of them can be written."""
    digests = [numba.__version__, repr(OPTIONS), *sorted(map(_digest_of, _module_names))]
    folder_name = "compiled-" + hashlib.sha256(" ".join(digests).encode()).hexdigest()[:16]
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111 (never raises)
    places = [os.environ.get("NUMBA_CACHE_DIR"), package_folder / "__pycache__", user_cache / "dopplernet"]
    for place in filter(None, places):
        path = Path(place, folder_name, file_name)
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            if not os.access(path.parent, os.W_OK):
                continue
            if not path.exists() or path.read_bytes() != source.encode():
                path.write_bytes(source.encode())
            return path
    return None


def _unsealed_files() -> list[Path]:
    """Numba's files that are new or damaged. Damaged machine code could crash, or give wrong numbers."""
    folders = {Path(dispatcher.stats.cache_path) for dispatcher in _entries if dispatcher.stats.cache_path}
    return [path for folder in folders for path in folder.glob("*.nb[ic]") if not _is_sealed(path)]


def _is_sealed(path: Path) -> bool:
    try:
        return _seal_of(path).exists()
    except OSError:  # another process has just removed it, or the disk is failing
        return False


def _seal_of(path: Path) -> Path:
    """A seal is an empty file with the checksum in its name, so no crash can leave it half written."""
    return path.with_name(f"{path.name}.{hashlib.sha256(path.read_bytes()).hexdigest()[:16]}.seal")
