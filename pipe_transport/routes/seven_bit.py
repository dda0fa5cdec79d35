"""Re-encodes a message as plain ASCII, for a receiver that would damage anything else."""

import base64
import email
import email.message
import email.policy
import re
from contextlib import suppress
from email.errors import MessageError
from email.header import Header
from email.utils import formataddr, getaddresses

from tollkit.headers import MAX_VALUE, decode_raw, one_line, readable
from tollkit.message import Field, Message

_AS_IT_STANDS = email.policy.compat32.clone(linesep="\r\n", max_line_length=0)
_ADDRESS_FIELDS = ("from", "to", "cc", "reply-to", "sender")


def seven_bit(message: Message, avoiding: bytes) -> bytes:
    """Unchanged if it can be. If it cannot be re-encoded, the original goes as an attachment."""

    def is_fit(data: bytes) -> bool:
        return data.isascii() and avoiding not in data

    if is_fit(raw := bytes(message)):
        return raw
    with suppress(RecursionError, MessageError, ValueError, LookupError, TypeError):
        parsed = email.message_from_bytes(raw, policy=_AS_IT_STANDS)
        for part in parsed.walk():
            _encode_part(part, avoiding)
        if is_fit(encoded := parsed.as_bytes()):
            return encoded
    return _attached(message)


def _encode_part(part: email.message.Message, avoiding: bytes) -> None:
    def is_unfit(text: str) -> bool:
        return not text.isascii() or avoiding.decode() in text

    fields = list(part.raw_items())
    for name, _ in fields:
        del part[name]
    for name, value in fields:
        part[name] = (
            _encode_field(name, decode_raw(value.encode(errors="surrogateescape")))
            if is_unfit(value)
            else value
        )
    content = None if part.is_multipart() else part.get_payload(decode=True)
    is_encoded = str(part["Content-Transfer-Encoding"]).strip().lower() == "base64"
    if isinstance(content, bytes) and is_unfit(content.decode("latin-1")) and not is_encoded:
        del part["Content-Transfer-Encoding"]
        part["Content-Transfer-Encoding"] = "base64"
        part.set_payload(base64.encodebytes(content).decode())


def _encode_field(name: str, text: str) -> str:
    if name.lower() in _ADDRESS_FIELDS:
        with suppress(UnicodeError):
            return ", ".join(
                formataddr((readable(who), where))
                for who, where in getaddresses([text[:MAX_VALUE]])
            )
    if name.lower().startswith("content-"):
        return re.sub(r"[^ -~]", "_", one_line(text))
    return Header(readable(text), "utf-8", header_name=name).encode(linesep="\r\n")


def _attached(message: Message) -> bytes:
    shown = (
        Field.of(name, Header(readable(message.text(name)) or "-", "utf-8").encode(linesep="\r\n"))
        for name in ("From", "Subject")
    )
    fields = (
        *shown,
        Field.of("MIME-Version", "1.0"),
        Field.of("Content-Type", 'application/octet-stream; name="message.eml"'),
        Field.of("Content-Transfer-Encoding", "base64"),
    )
    return bytes(
        Message(fields, b"\r\n", base64.encodebytes(bytes(message)).replace(b"\n", b"\r\n"))
    )
