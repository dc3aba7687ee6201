"""pyproject.toml names every library that the source imports, so that none comes only by way of another."""

import ast
import re
import sys
import tomllib
from importlib import metadata

from tests.support import ROOT

SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text())
REQUIRED = SETTINGS["project"]["dependencies"]
EXTRAS = SETTINGS["project"]["optional-dependencies"]
FOR_USERS = [*REQUIRED, *(line for name, lines in EXTRAS.items() if name not in ("dev", "test") for line in lines)]


def names_of(requirements):
    return {re.sub(r"[-_.]+", "-", re.match(r"[\w.-]+", line)[0]).lower() for line in requirements}


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def test_the_source_imports_all_that_is_required_and_nothing_that_is_undeclared():
    folders = SETTINGS["tool"]["setuptools"]["package-dir"].values()
    modules = {name for folder in folders for path in (ROOT / folder).rglob("*.py") for name in imported_modules(path)}
    providers = metadata.packages_distributions()
    libraries = modules - sys.stdlib_module_names - {"dopplernet"}
    # A library that is not installed is taken to have its module's name.
    provided_by = {module: names_of(providers.get(module, [module])) for module in libraries}
    assert [module for module, names in provided_by.items() if not names & names_of(FOR_USERS)] == []
    assert names_of(REQUIRED) - set().union(*provided_by.values()) == set()


def test_each_library_has_a_lowest_version():
    assert [line for line in FOR_USERS if ">=" not in line] == []
