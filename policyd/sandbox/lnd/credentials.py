"""The node's files, under LND's names: its certificate and its macaroons."""

import ipaddress
import secrets
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pymacaroons
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from pymacaroons.serializers import BinarySerializer

from tollkit.files import PRIVATE, write_durably

_MACAROONS = ("admin", "invoice")


@dataclass(frozen=True)
class Credentials:
    directory: Path

    def create_missing(self) -> None:
        self.directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not (self.directory / "tls.cert").exists():
            self._create_certificate()
        if not (self.directory / "root.key").exists():
            root_key = secrets.token_bytes(32)
            for name in _MACAROONS:
                macaroon = pymacaroons.Macaroon(
                    "lnd", name, root_key, version=pymacaroons.MACAROON_V2
                )
                self._write(f"{name}.macaroon", BinarySerializer().serialize_raw(macaroon))
            self._write("root.key", root_key)

    def read(self, name: str) -> bytes:
        return (self.directory / name).read_bytes()

    @property
    def node_key(self) -> int:
        return int.from_bytes(self.read("root.key")[:31]) + 1

    def holder(self, macaroon_hex: str) -> str | None:
        """Which of the node's macaroons this is, if its signature holds."""
        try:
            macaroon = BinarySerializer().deserialize_raw(bytes.fromhex(macaroon_hex))
            pymacaroons.Verifier().verify(macaroon, self.read("root.key"))
        except Exception:  # pymacaroons has no one error for input that it cannot read
            return None
        return str(macaroon.identifier_bytes.decode())

    def _create_certificate(self) -> None:
        key = ec.generate_private_key(ec.SECP256R1())
        name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "localhost")])
        hosts = [x509.DNSName("localhost"), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]
        now = datetime.now(UTC)
        certificate = (
            x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
            .not_valid_before(now - timedelta(days=1))
            .not_valid_after(now + timedelta(days=420))
            .add_extension(x509.SubjectAlternativeName(hosts), critical=False)
            .add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=True)
            .sign(key, hashes.SHA256())
        )
        pem = serialization.Encoding.PEM
        unencrypted = serialization.NoEncryption()
        self._write(
            "tls.key", key.private_bytes(pem, serialization.PrivateFormat.PKCS8, unencrypted)
        )
        self._write("tls.cert", certificate.public_bytes(pem))

    def _write(self, name: str, data: bytes) -> None:
        write_durably(self.directory / name, data, PRIVATE)
