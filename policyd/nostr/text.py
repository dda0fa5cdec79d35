"""A mail as the text of direct messages."""

import re

from tollkit import headers, mime
from tollkit.message import Message

MAX_NAMED_ATTACHMENTS = 20

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_LINK = re.compile(
    r"""<a\s[^<>]{0,1000}?href=["'](https?://[^"'<>\s]{1,1000})["'][^<>]{0,1000}>""", re.IGNORECASE
)
_DISCLAIMER = (
    "This is the first email from this sender that {gateway} has forwarded to you. "
    "It does not vouch for the content, and a reply here reaches nobody."
)
_LABEL_BYTES = len("[1000/1000]\n")


def body_of(message: Message) -> str:
    content = mime.read(message)
    # A link's text alone would be of no use, and may lie about where it leads.
    text = (
        content.plain
        if content.plain.strip()
        else mime.html_to_text(_LINK.sub(r"[\1] ", content.html))
    )
    notes = [f"[{content.limit.capitalize()}.]"] if content.limit else []
    if names := [headers.one_line(it.name) for it in content.attachments]:
        more = len(names) - MAX_NAMED_ATTACHMENTS
        listed = ", ".join(names[:MAX_NAMED_ATTACHMENTS]) + (
            f" and {more} more" if more > 0 else ""
        )
        notes.append(f"[Attachments, not forwarded: {listed}]")
    return _CONTROLS.sub("", "\n\n".join(filter(None, [text.strip(), *notes])))


def render(message: Message, *, proven: bool, greeting_from: str | None) -> str:
    """Our own words come first, where a sender cannot imitate them."""
    verdict = "verified" if proven else "NOT VERIFIED, so the name below may be forged"
    lines = [
        *([_DISCLAIMER.format(gateway=greeting_from), ""] if greeting_from else []),
        f"Sender: {verdict}",
        f"From: {message.author or headers.readable(message.text('From'))[:200] or '(nobody)'}",
        f"Subject: {message.subject}",
        "",
        body_of(message),
    ]
    return "\n".join(lines).strip()


def split(text: str, most_bytes: int) -> list[str]:
    """At the end of a line or a word where there is one, and never inside a character."""
    data, parts = text.encode(), []
    room = most_bytes - _LABEL_BYTES
    while len(data) > room:
        head = data[:room].decode(errors="ignore").encode()
        cut = head.rfind(b"\n", room // 2) + 1 or head.rfind(b" ", room // 2) + 1 or len(head)
        parts.append(data[:cut].decode())
        data = data[cut:]
    if not parts:
        return [text]
    parts.append(data.decode())
    return [f"[{number}/{len(parts)}]\n{part}" for number, part in enumerate(parts, 1)]
