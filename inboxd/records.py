"""What the index knows about one message."""

import json
from dataclasses import dataclass

from inboxd.maildir import Box, file_name
from pipe_transport.wire.packets import Action, GateMessage
from tollkit import headers
from tollkit.message import MAX_SUBJECT, Message


@dataclass(frozen=True)
class Record:
    id: str
    box: Box | None
    status: Action
    filed_in: Box | None
    received_at: int
    sender: str = ""  # the address, as the gateway read it
    author: str = ""  # From, as a mail reader would show it
    recipient: str = ""
    subject: str = ""
    authenticated: bool = False
    content_type: str | None = None
    message_type: str | None = None
    message_id: str | None = None
    in_reply_to: str | None = None
    ancestors: str | None = None  # References
    payment: str | None = None  # JSON
    confirmed: bool = False
    position: int | None = None

    @property
    def file_name(self) -> str:
        return file_name(self.id, self.received_at)

    def erased(self) -> "Record":
        """Enough to recognise a resend, find the file, and repeat the decision."""
        kept = ("id", "status", "filed_in", "received_at", "confirmed", "position")
        return Record(box=None, **{name: getattr(self, name) for name in kept})

    @classmethod
    def of(cls, packet: GateMessage, message: Message) -> "Record":
        def shown(name: str) -> str:
            return headers.readable(message.text(name))[:MAX_SUBJECT]

        references = message.text("References")[: headers.MAX_VALUE]
        return cls(
            id=packet.id,
            box=packet.inbox,
            status="pending" if packet.inbox == "gate" else "accepted",
            filed_in=packet.inbox,
            received_at=packet.received_at,
            sender=packet.sender,
            author=shown("From") or packet.sender,
            recipient=packet.to,
            subject=message.subject,
            authenticated=packet.authenticated,
            content_type=shown("Content-Type") or "text/plain",
            message_type=shown("X-Quince-Message-Type") or None,
            message_id=message.message_id,
            in_reply_to=headers.message_identifier(message.text("In-Reply-To")),
            ancestors=" ".join(headers.message_identifiers(references)) or None,
            payment=json.dumps(packet.payment.as_json()) if packet.payment else None,
        )
