"""The body of a stand-in program. It is copied into an executable, so it imports little, and nothing of dopplernet.

It sends its arguments to the simulator as one line. The reply is a line with a status (1 for a refusal, else 0) and the
length of the text for stderr, then that text, and then the bytes for stdout. On SIGTERM it sends one more byte, which
closes the device.
"""

import select
import signal
import socket
import sys


def relay(address: str, absent: str, lost: str) -> str | int:
    """Return what `sys.exit` should be given."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    with socket.socket(socket.AF_UNIX) as link, link.makefile("rb", buffering=0) as source:
        try:
            link.connect(address)
            link.sendall("".join(f"{word}\0" for word in sys.argv[1:]).encode() + b"\n", socket.MSG_NOSIGNAL)
            refused, length = map(int, source.readline().split())
            print(link.recv(length, socket.MSG_WAITALL).decode() if length else "", end="", file=sys.stderr)
        except (OSError, ValueError):
            return absent
        if refused:
            return 1

        def close_device(*_: object) -> None:
            link.send(b"c", socket.MSG_NOSIGNAL)
            sys.exit(0)

        signal.signal(signal.SIGTERM, close_device)
        events = select.poll()
        events.register(link, select.POLLIN)
        events.register(sys.stdout, 0)  # Reports a closed pipe even while no samples come.
        while sys.stdout.fileno() not in dict(events.poll()):
            if not (data := link.recv(1 << 18)):
                return lost
            sys.stdout.buffer.write(data)
            sys.stdout.buffer.flush()
        return 1
