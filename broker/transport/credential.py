"""A client's key to a fleet's broker. It is one file: a line of JSON, then a key and a certificate in PEM."""

from __future__ import annotations

import base64
import ssl
from pathlib import Path

import msgspec

from dopplernet.broker.transport.bus import BusError

FORMAT_VERSION = 1


class Secrets(msgspec.Struct, frozen=True, omit_defaults=True):
    """The line of JSON in a key file."""

    version: int
    broker: str  # its URL
    authority: str  # the certificate of the fleet's own authority: DER, in base64
    curve_server: str
    curve_secret: str
    token: str | None = None  # only the gateway's key has this and `outlet_password`
    outlet_password: str | None = None
    inlet_password: str | None = None

    def __repr__(self) -> str:
        return "Secrets(...)"


class Credential:
    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self.secrets = msgspec.json.decode(path.read_bytes().partition(b"\n")[0], type=Secrets)
        except OSError as error:
            raise BusError(f"{path}: {error.strerror}; `dopplernet deploy` makes the keys") from error
        except (msgspec.DecodeError, UnicodeDecodeError):
            raise BusError(f"{path}: this is no key of a fleet; use one that `dopplernet deploy` made") from None
        if self.secrets.version != FORMAT_VERSION:
            raise BusError(f"{path}: key version {self.secrets.version} needs a newer dopplernet")

    def tls_context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        # The authority has signed only one server certificate, the broker's, so checking the name adds nothing.
        context.check_hostname = False
        context.load_verify_locations(cadata=base64.b64decode(self.secrets.authority))
        context.load_cert_chain(self.path)
        return context
