"""Issues X.509 certificates from a fleet's private certificate authority.

The certificates are valid at any date, because a Pi with no real-time clock boots in the past.
"""

from __future__ import annotations

from collections.abc import Iterable
from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

EVER_SINCE = datetime(1970, 1, 2, tzinfo=UTC)
FOR_EVER = datetime(9999, 1, 1, tzinfo=UTC)
PEM = serialization.Encoding.PEM


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _make(common_name: str, signer: Authority | None, usage: x509.ObjectIdentifier | None) -> str:
    """Return a new private key and its certificate as PEM. With no signer, the certificate is self-signed."""
    key = ec.generate_private_key(ec.SECP256R1())
    issuer, signing_key = (signer.certificate.subject, signer.key) if signer else (_name(common_name), key)
    builder = (
        x509.CertificateBuilder(issuer, _name(common_name), key.public_key(), x509.random_serial_number())
        .not_valid_before(EVER_SINCE)
        .not_valid_after(FOR_EVER)
        .add_extension(x509.BasicConstraints(ca=signer is None, path_length=None), critical=True)
    )
    if usage is not None:
        builder = builder.add_extension(x509.ExtendedKeyUsage([usage]), critical=True)
    secret = key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return (secret + builder.sign(signing_key, hashes.SHA256()).public_bytes(PEM)).decode()


def new_authority() -> str:
    """Return a new certificate authority, as its private key followed by its certificate in PEM."""
    return _make("dopplernet authority", None, None)


class Authority:
    """A certificate authority, which issues and revokes the certificates of a fleet's members."""

    def __init__(self, pem: str) -> None:
        key = serialization.load_pem_private_key(pem.encode(), None)
        assert isinstance(key, ec.EllipticCurvePrivateKey)
        self.key = key
        self.certificate = x509.load_pem_x509_certificate(pem.encode())

    def public(self, *, der: bool = False) -> bytes:
        return self.certificate.public_bytes(serialization.Encoding.DER if der else PEM)

    def issue(self, common_name: str, *, is_server: bool = False) -> str:
        return _make(
            common_name, self, ExtendedKeyUsageOID.SERVER_AUTH if is_server else ExtendedKeyUsageOID.CLIENT_AUTH
        )

    def revocation_list(self, pems: Iterable[str]) -> str:
        serials = (x509.load_pem_x509_certificate(pem.encode()).serial_number for pem in pems)
        entries = [x509.RevokedCertificateBuilder(serial, EVER_SINCE).build() for serial in serials]
        builder = x509.CertificateRevocationListBuilder(self.certificate.subject, EVER_SINCE, FOR_EVER, [], entries)
        return builder.sign(self.key, hashes.SHA256()).public_bytes(PEM).decode()
