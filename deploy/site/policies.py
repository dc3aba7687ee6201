"""Finds a scheduling policy by its name."""

from __future__ import annotations

from dopplernet.estimator.scheduling.policies import POLICIES, Policy
from dopplernet.estimator.scheduling.slot import Slot
from dopplernet.formats.plugins.own_code import load_user_code, user_code_errors
from dopplernet.formats.text import InputError, suggest


class _UserPolicy:
    """Wraps a user's policy, so that a failure is reported by its line in the user's file and not as a traceback."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    def fill(self, slot: Slot) -> None:
        with user_code_errors():
            self._policy.fill(slot)


def make_policy(name: str) -> Policy:
    """Create a built-in policy, or a user's policy named `module:Class`. The module may be in the working folder."""
    if ":" not in name:
        if name not in POLICIES:
            raise InputError(f"schedule.policy is {name!r}, which is not known; {suggest(name, POLICIES)}")
        return POLICIES[name]()
    kind = load_user_code(name, "schedule.policy")
    if not (isinstance(kind, type) and callable(getattr(kind, "fill", None))):
        raise InputError(f"schedule.policy: {name} is no policy; make it a class with the method fill(self, slot)")
    try:
        return _UserPolicy(kind())
    except Exception as error:
        raise InputError(f"schedule.policy: cannot load {name} ({error!r}); correct it") from error
