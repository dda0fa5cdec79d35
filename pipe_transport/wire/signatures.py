"""Signatures over JSON objects, bound to a purpose and to the key they are meant for."""

import hashlib
import json
from collections.abc import Mapping

from pipe_transport.wire.keys import Identity, PublicKey

# RFC 8785, for objects with ASCII names and no fractions, which is all that the protocol sends.
_CANONICAL = json.JSONEncoder(sort_keys=True, separators=(",", ":"), ensure_ascii=False)


def sign(signer: Identity, purpose: str, audience: PublicKey, fields: Mapping[str, object]) -> str:
    return signer.sign(_statement(purpose, audience, fields))


def is_signed(
    signer: PublicKey,
    purpose: str,
    audience: PublicKey,
    fields: Mapping[str, object],
    signature: str,
) -> bool:
    return signer.has_signed(_statement(purpose, audience, fields), signature)


def _statement(purpose: str, audience: PublicKey, fields: Mapping[str, object]) -> bytes:
    digest = hashlib.sha256()
    for piece in _CANONICAL.iterencode(fields):
        digest.update(piece.encode())
    return f"mailtoll/1\n{purpose}\n{audience}\n{digest.hexdigest()}".encode()
