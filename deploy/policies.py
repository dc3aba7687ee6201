"""Finds a scheduling policy by its name."""

from __future__ import annotations

import pkgutil
import sys
from pathlib import Path
from typing import cast

from dopplernet.deploy.text import InputError, suggest
from dopplernet.estimator.scheduling.policies import POLICIES, Policy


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
            return cast(Policy, kind())
    except Exception as error:
        mend = "mend it, or run from the folder that holds it"
        raise InputError(f"schedule.policy: cannot load {name} ({error!r}); {mend}") from error
    raise InputError(f"schedule.policy: {name} is no policy; make it a class with the method fill(self, slot)")
