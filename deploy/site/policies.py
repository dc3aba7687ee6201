"""Finds a scheduling policy by its name."""

from __future__ import annotations

from dopplernet.estimator.scheduling.policies import POLICIES, Policy
from dopplernet.estimator.scheduling.slot import Slot
from dopplernet.formats.plugins.own_code import load_user_code, user_code_errors
from dopplernet.formats.text import InputError, suggest


class _Own:
    """A user's policy, whose failure is told by its own line and not by our whole stack."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy

    def fill(self, slot: Slot) -> None:
        with user_code_errors():
            self._policy.fill(slot)


def make_policy(name: str) -> Policy:
    """A built-in one, or `module:Class`. The module may lie in the working folder."""
    if ":" not in name:
        if name not in POLICIES:
            raise InputError(f"schedule.policy is {name!r}, which is not known; {suggest(name, POLICIES)}")
        return POLICIES[name]()
    kind = load_user_code(name, "schedule.policy")
    if not (isinstance(kind, type) and callable(getattr(kind, "fill", None))):
        raise InputError(f"schedule.policy: {name} is no policy; make it a class with the method fill(self, slot)")
    try:
        return _Own(kind())
    except Exception as error:
        raise InputError(f"schedule.policy: cannot load {name} ({error!r}); correct it") from error
