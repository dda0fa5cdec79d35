"""Signatures over JSON objects, bound to a purpose and to the key they are meant for."""

import hashlib
import json
from collections.abc import Iterator, Mapping

from pipe_transport.wire.keys import Identity, PublicKey

# RFC 8785, for objects with ASCII names and no fractions, which is all that the protocol sends.
_CANONICAL = json.JSONEncoder(sort_keys=True, separators=(",", ":"), ensure_ascii=False)
_PIECE = 1024 * 1024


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


def canonical(fields: Mapping[str, object]) -> Iterator[bytes]:
    """In pieces, since one field may be a whole message."""
    yield b"{"
    for at, (name, value) in enumerate(sorted(fields.items())):
        yield f"{',' if at else ''}{_CANONICAL.encode(name)}:".encode()
        if isinstance(value, str):
            yield b'"'
            for start in range(0, len(value), _PIECE):
                yield _CANONICAL.encode(value[start : start + _PIECE])[1:-1].encode()
            yield b'"'
        else:
            yield _CANONICAL.encode(value).encode()
    yield b"}"


def _statement(purpose: str, audience: PublicKey, fields: Mapping[str, object]) -> bytes:
    digest = hashlib.sha256()
    for piece in canonical(fields):
        digest.update(piece)
    return f"mailtoll/1\n{purpose}\n{audience}\n{digest.hexdigest()}".encode()
