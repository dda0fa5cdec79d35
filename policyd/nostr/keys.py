"""Nostr keys: users' public ones, and the gateway's own."""

import hashlib
import hmac
import re
from pathlib import Path

from nostr_sdk import Keys, NostrSdkError, PublicKey

from tollkit.problems import Problem

_FIELD = 2**256 - 2**32 - 977  # of secp256k1


def parse_public(text: str) -> PublicKey:
    """Raises ValueError."""
    try:
        if re.fullmatch(r"npub1[a-z0-9]{58}|[0-9a-f]{64}", text.lower()):
            key = PublicKey.parse(text.lower())
            # The library takes any 32 bytes, and fails only when it has to encrypt to them.
            if (x := int(key.to_hex(), 16)) < _FIELD and pow(x**3 + 7, _FIELD // 2, _FIELD) == 1:
                return key
    except NostrSdkError:
        pass
    raise ValueError("that is not a Nostr public key; check it for a typing mistake")


def hash_of(key: PublicKey) -> str:
    return hashlib.sha256(key.to_hex().encode()).hexdigest()


def read_secret(path: Path) -> Keys:
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        text = file.read(1000).strip()
    try:
        return Keys.parse(text)
    except NostrSdkError:
        raise Problem(f"{path} does not hold an nsec, or 64 hexadecimal digits") from None


def derive(secret: bytes, purpose: str) -> bytes:
    return hmac.digest(secret, f"nostr\n{purpose}".encode(), "sha256")


def derive_keys(secret: bytes, purpose: str) -> Keys:
    return Keys.parse(derive(secret, purpose).hex())
