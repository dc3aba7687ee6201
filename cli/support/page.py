"""Finds a port for the map and prints its address, for `run --web` and `replay`."""

from __future__ import annotations

import os
import socket
import sys
import threading
import webbrowser

from dopplernet.deploy.wiring.builders.gateway import TOKEN_VARIABLE, token_for
from dopplernet.formats.text import InputError
from dopplernet.nodes.gateway.tokens import READINGS_PATH, readings_token


def claim_port(listen: str, port: int) -> int:
    """Check early that the map can be served on this port, and return it. For port 0, return a free one."""
    token_for(listen)
    try:
        with socket.create_server((listen, port), family=socket.AF_INET6 if ":" in listen else socket.AF_INET) as probe:
            if not port:
                # Closing a connection from this end leaves the port in TIME_WAIT. That keeps the system from giving it
                # to another process before the gateway binds it.
                with socket.create_connection(probe.getsockname()[:2]):
                    probe.accept()[0].close()
            return int(probe.getsockname()[1])
    except (OSError, TypeError, UnicodeError) as error:
        raise InputError(
            f"cannot serve the page on {listen}, port {port} ({error}); choose another, or --web 0"
        ) from error


def show_address(listen: str, port: int, *, opens: bool, takes_readings: bool = False) -> None:
    if listen in ("0.0.0.0", "::"):
        host = socket.gethostname()
    elif ":" in listen:
        host = f"[{listen}]"
    else:
        host = listen
    address = f"http://{host}:{port}/"
    token = token_for(listen)
    print(f"The map is at {address}{f'?token=${TOKEN_VARIABLE}' if token else ''}", file=sys.stderr, flush=True)
    if takes_readings:
        query = f"?token={readings_token(token)}" if token else ""
        print(f"Devices may post to {address[:-1]}{READINGS_PATH}{query}", file=sys.stderr, flush=True)
    # Without a display, Python would start a text browser in this terminal.
    if opens and (sys.platform == "darwin" or {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & os.environ.keys()):
        threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
