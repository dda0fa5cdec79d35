"""What is the same on every attempt to send a message, whichever server makes it.

Fingerprints are stored, and senders sign them (docs/passes.md), so this must never change.
"""

import hashlib

from tollkit.addresses import Address
from tollkit.message import Message


def fingerprint(message: Message) -> str:
    digest = hashlib.sha256()
    for name in ("From", "Message-ID" if message.text("Message-ID") else "Date", "Subject"):
        digest.update(f"{name}:{' '.join(message.text(name).split())}\n".encode())
    digest.update(message.body.rstrip(b"\r\n"))
    return digest.hexdigest()


def passage_key(queue_id: str, recipient: Address) -> str:
    """Stands in for the fingerprint of a message that went by unread."""
    return hashlib.sha256(f"unread {queue_id} {recipient}".encode()).hexdigest()
