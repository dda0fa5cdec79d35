"""The gateway's key files. Each process reads only those that its job needs."""

import os
import secrets
from dataclasses import dataclass
from pathlib import Path

from pipe_transport.wire.keys import Identity, PublicKey
from tollkit.files import PRIVATE, PUBLIC, write_durably
from tollkit.problems import Problem


@dataclass(frozen=True)
class Keyring:
    directory: Path

    def create_missing(self) -> None:
        """Never replaces a key: daemons have pinned one, and mail is sealed to it."""
        self.directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not self._has("gateway.key") and not self._has("gateway.pub"):
            Identity.generate().save(self.directory / "gateway.key")
        if not self._has("gateway.pub"):
            public = Identity.load(self.directory / "gateway.key").public
            write_durably(self.directory / "gateway.pub", f"{public}\n".encode(), PUBLIC)
        if not self._has("secret.key"):
            secret = f"{secrets.token_hex(32)}\n"
            write_durably(self.directory / "secret.key", secret.encode(), PRIVATE)
        if not self._has("dkim.pem"):
            from policyd.letters import dkim_key  # late, which spares the policy service 6 MB

            write_durably(self.directory / "dkim.pem", dkim_key.generate(), PRIVATE)

    def identity(self) -> Identity:
        """For the signer alone: this is the one key that opens mail."""
        identity = Identity.load(self._existing("gateway.key"))
        if identity.public != self.public_key():
            raise Problem(f"gateway.key and gateway.pub in {self.directory} are not a pair")
        return identity

    def retired(self) -> list[Identity]:
        """Earlier identities: mail may be sealed to them, and daemons may still dial them."""
        found = map(Identity.load, sorted(self.directory.glob("retired/*.key")))
        return [each for each in found if each.public != self.public_key()]

    def rotate(self) -> PublicKey:
        """The old key is put by first. If this is cut short, running it again mends the pair."""
        self.retire()
        like, new = (current := self.directory / "gateway.key").stat(), Identity.generate()
        new.save(current)
        write_durably(self.directory / "gateway.pub", f"{new.public}\n".encode(), PUBLIC)
        os.chown(current, like.st_uid, like.st_gid)
        return new.public

    def retire(self) -> None:
        """Keep a copy of the present key among the earlier ones."""
        old = Identity.load(current := self._existing("gateway.key"))
        like, retired = current.stat(), self.directory / "retired"
        retired.mkdir(mode=0o700, exist_ok=True)
        old.save(retired / f"{old.public}.key")
        for path in (retired, retired / f"{old.public}.key"):
            os.chown(path, like.st_uid, like.st_gid)  # root may do this for the signer's user

    def forget(self, key: PublicKey) -> None:
        (self.directory / "retired" / f"{key}.key").unlink()

    def public_key(self) -> PublicKey:
        path = self._existing("gateway.pub")
        try:
            return PublicKey.parse(path.read_text().strip())
        except ValueError as error:
            raise Problem(f"{path}: {error}") from None

    def secret(self) -> bytes:
        """For the MACs of verdicts and tokens."""
        path = self._existing("secret.key")
        secret = path.read_bytes().strip()
        if len(secret) < 64:
            raise Problem(f"{path} is too short; delete it and run `mailtoll init`")
        return secret

    def dkim_key(self) -> bytes:
        return self._existing("dkim.pem").read_bytes()

    def dkim_record(self) -> str:
        """The TXT record that publishes the DKIM key."""
        from policyd.letters import dkim_key

        return dkim_key.record(self.dkim_key())

    def _has(self, name: str) -> bool:
        return (self.directory / name).exists()

    def _existing(self, name: str) -> Path:
        if not self._has(name):
            raise Problem(f"{self.directory / name} is missing; restore it, or run `mailtoll init`")
        return self.directory / name
