"""Finds a scheduling policy by its name."""

from __future__ import annotations

import pkgutil
import sys
import traceback
from pathlib import Path

from dopplernet.estimator.scheduling.policies import POLICIES, Policy
from dopplernet.estimator.scheduling.slot import Slot
from dopplernet.formats.text import InputError, suggest


class _Own:
    """A user's policy, whose failure is told by its own line and not by our whole stack."""

    def __init__(self, name: str, policy: Policy) -> None:
        self._name, self._policy = name, policy

    def fill(self, slot: Slot) -> None:
        try:
            self._policy.fill(slot)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            frame = [one for one in frames if one.filename == frames[:2][-1].filename][-1]
            where = f"{frame.filename}, line {frame.lineno}"
            raise InputError(f"{where}: the policy {self._name} failed with {error!r}; correct it") from error


def make_policy(name: str) -> Policy:
    """A built-in one, or `module:Class`. The module may lie in the working folder."""
    if ":" not in name:
        if name not in POLICIES:
            raise InputError(f"schedule.policy is {name!r}, which is not known; {suggest(name, POLICIES)}")
        return POLICIES[name]()
    if (folder := str(Path.cwd())) not in sys.path:
        sys.path.append(folder)
    try:
        kind = pkgutil.resolve_name(name)
        if isinstance(kind, type) and callable(getattr(kind, "fill", None)):
            return _Own(name, kind())
    except Exception as error:
        remedy = "correct it, or run from the folder that holds it"
        raise InputError(f"schedule.policy: cannot load {name} ({error!r}); {remedy}") from error
    raise InputError(f"schedule.policy: {name} is no policy; make it a class with the method fill(self, slot)")
