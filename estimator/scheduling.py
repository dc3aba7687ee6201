"""Policies that choose which tag transmits next."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Protocol


class Policy(Protocol):
    def choose(self, waiting: Collection[str]) -> str:
        """Pick one of the tags that ask for a round. There is at least one."""
        ...


class RoundRobin:
    """Each tag in turn, in order of id, so that one that joins or leaves costs no other its turn."""

    def __init__(self) -> None:
        self._last = ""

    def choose(self, waiting: Collection[str]) -> str:
        self._last = min(waiting, key=lambda tag: (tag <= self._last, tag))
        return self._last


POLICIES: dict[str, Callable[[], Policy]] = {"round-robin": RoundRobin}
