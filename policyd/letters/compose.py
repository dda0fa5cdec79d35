"""Turns a template into a signed message. Its first line is the subject, and the rest the body."""

import quopri
from collections.abc import Mapping
from datetime import UTC, datetime
from email.header import Header
from email.utils import format_datetime

import dkim
import jinja2

from policyd.store.letters import Letter
from policyd.store.parcels import Parcel
from tollkit.headers import one_line
from tollkit.message import Field, Message
from tollkit.units import describe_duration, describe_time

MAX_LINE = 998  # RFC 5322 2.1.1


class Composer:
    def __init__(self, selector: str, dkim_key: bytes) -> None:
        self._selector = selector
        self._dkim_key = dkim_key
        self._templates = jinja2.Environment(
            loader=jinja2.PackageLoader("policyd.letters"),
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            keep_trailing_newline=True,
        )
        self._templates.filters |= {"time": describe_time, "duration": describe_duration}

    def compose(
        self, letter: Letter, parcel: Parcel, mailbox: str, now: int, facts: Mapping[str, object]
    ) -> bytes:
        text = self._templates.get_template(f"{letter.kind}.txt").render(
            facts, subject=parcel.subject, received_at=parcel.received_at, mailbox=mailbox, now=now
        )
        subject, _, body = text.partition("\n\n")
        encoding, encoded = _encode_body(body)
        domain = mailbox.rpartition("@")[2]
        values = {
            "From": f'"Mail toll at {domain}" <postmaster@{domain}>',
            "To": letter.address,
            "Subject": _encode_subject(one_line(subject)),
            "Date": format_datetime(datetime.fromtimestamp(now, UTC)),
            # The same if a crash makes the letter go twice, so that readers show it once.
            "Message-ID": f"<{letter.kind}.{parcel.uuid}@{domain}>",
            "In-Reply-To": parcel.message_id,
            "References": parcel.message_id,
            "Auto-Submitted": "auto-replied",
            "X-Auto-Response-Suppress": "All",
            "MIME-Version": "1.0",
            "Content-Type": "text/plain; charset=utf-8",
            "Content-Transfer-Encoding": encoding,
        }
        fields = tuple(Field.of(name, value) for name, value in values.items() if value)
        unsigned = bytes(Message(fields, b"\r\n", encoded))
        signature: bytes = dkim.sign(
            unsigned,
            self._selector.encode(),
            domain.encode(),
            self._dkim_key,
            canonicalize=(b"relaxed", b"relaxed"),
            # A name with no field left to sign keeps one from being added (RFC 6376 8.15).
            include_headers=[name.encode() for name in (*values, "Reply-To", "From", "Subject")],
        )
        return signature + unsigned


def _encode_subject(text: str) -> str:
    """Text that looks like an encoded word is encoded too, or a reader would decode it."""
    charset = "us-ascii" if text.isascii() and "=?" not in text else "utf-8"
    return Header(text, charset, header_name="Subject").encode(linesep="\r\n")


def _encode_body(text: str) -> tuple[str, bytes]:
    """Unencoded if possible, so that the link and the invoice each stay on one line."""
    body = text.encode()
    plain = body.isascii() and all(len(line) <= MAX_LINE for line in body.splitlines())
    encoded = body if plain else quopri.encodestring(body)
    return "7bit" if plain else "quoted-printable", encoded.replace(b"\n", b"\r\n")
