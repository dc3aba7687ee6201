"""A fleet's keys, kept on the operator's machine in a folder that only the operator can read."""

from __future__ import annotations

import base64
import os
import secrets
from pathlib import Path

import msgspec
import zmq

from dopplernet.broker.transport import credential
from dopplernet.broker.transport.credential import Secrets
from dopplernet.broker.transport.curve_proxy import Rights
from dopplernet.deploy.fleet.certificates import Authority, new_authority
from dopplernet.deploy.fleet.layout import BROKER, hosts_of, key_name
from dopplernet.deploy.fleet.rights import OPERATOR, VIEWER, rights_of
from dopplernet.deploy.site.schema import Site
from dopplernet.deploy.wiring.builders import inlet
from dopplernet.deploy.wiring.builders.gateway import PASSWORD_VARIABLE
from dopplernet.formats.text import InputError
from dopplernet.nodes.gateway.tokens import readings_token

FORMAT_VERSION = 1
LEDGER = "keyring.json"


class _Holder(msgspec.Struct):
    """One member's credentials, for both MQTT (X.509) and ZeroMQ (CURVE), and its rights."""

    name: str  # the common name in the certificate, which changes with each new key
    pem: str
    curve_secret: str
    rights: Rights = Rights((), ())
    is_revoked: bool = False


class _Ledger(msgspec.Struct):
    """The contents of keyring.json: every secret of a fleet."""

    version: int
    authority: str
    broker: _Holder
    token: str
    revocation_list: str
    outlet_password: str | None = None
    holders: dict[str, _Holder] = {}
    revoked_pems: list[str] = []
    inlet_password: str | None = None


def _public(curve_secret: str) -> str:
    return zmq.curve_public(curve_secret.encode()).decode()


def _new_holder(authority: Authority, *, is_server: bool = False) -> _Holder:
    name = secrets.token_hex(12)
    return _Holder(name, authority.issue(name, is_server=is_server), zmq.curve_keypair()[1].decode())


class Keyring:
    """Issues, revokes and stores the keys of a fleet's members. Nothing changes on disk until `save` is called.

    A node that has left the site keeps its key, so that a rollback still works.
    """

    def __init__(self, folder: Path, site: Site) -> None:
        self.folder = folder
        self._site = site
        self.is_new = not (folder / LEDGER).exists()
        self._ledger = self._new_ledger() if self.is_new else self._read_ledger()
        self._authority = Authority(self._ledger.authority)
        self._ledger.outlet_password = os.environ.get(PASSWORD_VARIABLE) or self._ledger.outlet_password
        self._ledger.inlet_password = os.environ.get(inlet.PASSWORD_VARIABLE) or self._ledger.inlet_password
        for member in (OPERATOR, VIEWER, *(member for members in hosts_of(site).values() for member in members)):
            if member != BROKER:
                holder = self._ledger.holders.get(member.id) or _new_holder(self._authority)
                holder.rights = rights_of(site, member)
                self._ledger.holders[member.id] = holder

    def ids(self) -> list[str]:
        return list(self._ledger.holders)

    def is_revoked(self, node: str) -> bool:
        return node in self._ledger.holders and self._ledger.holders[node].is_revoked

    def revoke(self, node: str, *, reissue: bool) -> None:
        ledger = self._ledger
        old = self._ledger.holders[node]
        ledger.revoked_pems = list(dict.fromkeys([*ledger.revoked_pems, old.pem]))
        ledger.revocation_list = self._authority.revocation_list(ledger.revoked_pems)
        old.is_revoked = True
        if reissue:
            ledger.holders[node] = msgspec.structs.replace(_new_holder(self._authority), rights=old.rights)
            if node == self._site.gateway.id:
                ledger.token = secrets.token_urlsafe(24)

    def key_file(self, node: str) -> bytes:
        assert self._site.fleet is not None
        ledger = self._ledger
        holder = self._ledger.holders[node]
        authority = base64.b64encode(self._authority.public(der=True)).decode()
        server = _public(ledger.broker.curve_secret)
        first = Secrets(credential.FORMAT_VERSION, self._site.fleet.broker, authority, server, holder.curve_secret)
        if node == self._site.gateway.id:
            first = msgspec.structs.replace(first, token=ledger.token, outlet_password=ledger.outlet_password)
        elif self._site.inlet and node == self._site.inlet.id:
            first = msgspec.structs.replace(first, inlet_password=ledger.inlet_password)
        return msgspec.json.encode(first) + b"\n" + holder.pem.encode()

    def broker_files(self) -> dict[str, bytes]:
        """Return the certificates, keys and access lists that Mosquitto or the ZeroMQ proxy needs, by file name."""
        holders = [holder for holder in self._ledger.holders.values() if not holder.is_revoked]
        lines = []
        for holder in holders:
            lines += [f"user {holder.name}", *(f"topic read {prefix}#" for prefix in holder.rights.reads)]
            lines += [f"topic write {prefix}#" for prefix in holder.rights.writes]
        clients = {_public(holder.curve_secret): holder.rights for holder in holders}
        return {
            "authority.pem": self._authority.public(),
            "server.pem": self._ledger.broker.pem.encode(),
            "revoked.pem": self._ledger.revocation_list.encode(),
            "rights.acl": "\n".join([*lines, ""]).encode(),
            "curve.json": msgspec.json.encode([self._ledger.broker.curve_secret, clients]),
        }

    def save(self) -> None:
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        files = {
            LEDGER: msgspec.json.encode(self._ledger),
            ".gitignore": b"*\n",
            "gateway.token": self._ledger.token.encode(),
        }
        if self._site.inlet is not None:
            files["readings.token"] = readings_token(self._ledger.token).encode()
        for name, data in (files | {key_name(one.id): self.key_file(one.id) for one in (OPERATOR, VIEWER)}).items():
            write_secret(self.folder / name, data)

    def _new_ledger(self) -> _Ledger:
        authority = Authority(pem := new_authority())
        broker = _new_holder(authority, is_server=True)
        return _Ledger(FORMAT_VERSION, pem, broker, secrets.token_urlsafe(24), authority.revocation_list([]))

    def _read_ledger(self) -> _Ledger:
        try:
            ledger = msgspec.json.decode((self.folder / LEDGER).read_bytes(), type=_Ledger)
        except msgspec.DecodeError:
            raise InputError(
                f"{self.folder / LEDGER}: it is damaged; restore it, or move it away for all new keys"
            ) from None
        if ledger.version != FORMAT_VERSION:
            raise InputError(f"{self.folder / LEDGER}: version {ledger.version} needs a newer dopplernet")
        return ledger


def write_secret(path: Path, data: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    with open(partial, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
