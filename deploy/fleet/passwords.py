"""Gets the sudo password for a fleet's hosts. The user is asked once, and again only if a host refuses it."""

from __future__ import annotations

import contextlib
import getpass
import os
import sys
import threading
from collections.abc import Callable

VARIABLE = "DOPPLERNET_SUDO_PASSWORD"
TRIES = 3


class PasswordError(Exception):
    pass


class Passwords:
    def __init__(self) -> None:
        given = os.environ.get(VARIABLE, "").rstrip("\n")
        self._known = [given] if given else []
        self._can_ask = sys.stdin is not None and sys.stdin.isatty()
        self._turn = threading.Lock()

    def find(self, host: str, works: Callable[[str], bool]) -> str:
        """Return a password that `works` on the host, asking the user if no known password does.

        Hosts take turns, so that a mistyped password is not tried on all of them.
        """
        with self._turn:
            if found := next(filter(works, self._known), None):
                return found
            is_refused = bool(self._known)
            for _ in range(TRIES):
                if not (typed := self._ask(host, is_refused)):
                    break
                if works(typed):
                    self._known.append(typed)
                    return typed
                is_refused = True
        if is_refused:
            raise PasswordError("sudo refuses the password; check it, and that this user may use sudo")
        raise PasswordError(f"sudo needs a password; run this in a terminal and type it, or set {VARIABLE}")

    def _ask(self, host: str, is_refused: bool) -> str:
        if not self._can_ask:
            return ""
        whose = f"{host} refuses that; its sudo password" if is_refused else "sudo password for the hosts"
        with contextlib.suppress(EOFError):
            return getpass.getpass(f"{whose}: ")
        self._can_ask = False
        return ""
