"""What a message says: its text, its HTML and its attachments. Reading never fails.

The email package recurses without limit, so it only reads single fields here.
"""

import binascii
import codecs
import email.message
import email.utils
import html
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from tollkit import headers
from tollkit.message import Message

MAX_DEPTH = 20
MAX_PARTS = 500
MAX_TEXT = 1_000_000  # characters
MAX_TEXT_SOURCE = 4_000_000  # bytes of one part, as sent
MAX_NAME = 200

# As in browsers, a label stands for the larger charset that senders mean by it.
_SUPERSETS = {"iso8859-1": "cp1252", "gb2312": "gb18030", "gbk": "gb18030", "shift_jis": "cp932"}
_SUPERSETS |= {"euc_kr": "cp949"}
_UNTRUSTED = ("ascii", "idna", "punycode", "raw-unicode-escape", "unicode-escape")
# Every branch runs to the end of the text if it must, so the time is linear.
_MARKUP = re.compile(
    r"<!--.*?(?:-->|\Z)|<(script|style|title)\b.*?(?:</\1[^>]*>?|\Z)"
    r"""|<(?:/?([a-z][a-z0-9]*)|[!?])(?:="[^"]*"|='[^']*'|[^>])*+>?""",
    re.DOTALL | re.IGNORECASE,
)
_NOT_BASE64 = re.sub(rb"[A-Za-z0-9+/]", b"", bytes(range(256)))
_BLOCK = re.compile(r"blockquote|br|d[dt]|div|h[1-6r]|li|p|pre|table|tr", re.IGNORECASE)


class _Part(NamedTuple):
    header: Message
    body: memoryview  # of the message's own, so that no level of nesting makes a copy

    @classmethod
    def of(cls, source: memoryview) -> "_Part":
        header = Message.parse_header(source)
        return cls(header, source[header.size :])


@dataclass(frozen=True)
class Attachment:
    name: str
    content_type: str
    content_id: str | None
    part: _Part

    @property
    def data(self) -> bytes:
        return _decoded(self.part.header, bytes(self.part.body))


@dataclass
class Content:
    plain: str = ""
    html: str = ""
    attachments: list[Attachment] = field(default_factory=list)
    limit: str | None = None  # the one that stopped the reading

    @property
    def text(self) -> str:
        return self.plain if self.plain.strip() else html_to_text(self.html)

    @property
    def all_text(self) -> str:
        """For matching: the two alternatives need not say the same."""
        return f"{self.plain}\n{html_to_text(self.html)}"


def read(message: Message) -> Content:
    content = Content()
    waiting, seen = [(_Part(message, memoryview(message.body)), 0)], 0
    while waiting:
        part, depth = waiting.pop()
        if (seen := seen + 1) > MAX_PARTS:
            content.limit = f"only the first {MAX_PARTS} parts are read"
            break
        inner = list(islice(_parts_of(part), MAX_PARTS))
        if not inner:
            _add(content, part)
        elif depth < MAX_DEPTH:
            waiting += ((each, depth + 1) for each in reversed(inner))
        else:
            content.limit = f"parts nested more than {MAX_DEPTH} deep are not read"
    return content


def decode_text(data: bytes, charset: str = "") -> str:
    """Without a usable label, text is UTF-8 if it can be, else Windows-1252."""
    with suppress(LookupError, ValueError):
        name = codecs.lookup(charset).name
        if name not in _UNTRUSTED:
            # UTF-7 can spell lone surrogates, which nothing downstream could store.
            text = data.decode(_SUPERSETS.get(name, name), "replace")
            return text.encode(errors="replace").decode()
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def html_to_text(source: str) -> str:
    def gap(markup: re.Match[str]) -> str:
        tag = markup[2] or ""
        return "\n" if _BLOCK.fullmatch(tag) else " " if tag.lower() in ("td", "th") else ""

    bare = _MARKUP.sub(gap, " ".join(source.split()))
    text = html.unescape(re.sub(r"&#\d{20,};?", "\ufffd", bare))  # int() refuses long numbers
    lines = (" ".join(line.split()) for line in text.splitlines())
    return re.sub(r"\n{3,}", "\n\n", "\n".join(lines)).strip()


def media_type(part: Message) -> str:
    match = re.match(r"[\w.+-]{1,100}/[\w.+-]{1,100}", part.text("Content-Type"), re.ASCII)
    return match[0].lower() if match else "text/plain"


def _parts_of(part: _Part) -> Iterator[_Part]:
    """RFC 2046 5.1.1. The closing boundary is often missing."""
    boundary = media_type(part.header).startswith("multipart/") and _parameter(
        part.header, "boundary"
    )
    if not boundary:
        return
    line = rb"^--%s(--)?[ \t]*\r?$\n?" % re.escape(boundary.encode(errors="replace"))
    start = None
    for match in re.finditer(line, part.body, re.MULTILINE):
        if start is not None:
            inside = part.body[start : match.start()]
            yield _Part.of(inside[: -2 if bytes(inside[-2:]) == b"\r\n" else -1])
        if match[1]:
            return
        start = match.end()
    if start is not None:
        yield _Part.of(part.body[start:])


def _add(content: Content, part: _Part) -> None:
    header, kind = part.header, media_type(part.header)
    name = _parameter(header, "filename", "Content-Disposition") or _parameter(header, "name")
    attached = name or header.text("Content-Disposition").lower().startswith("attachment")
    # A multipart that gets here has no parts to be found, and is best shown as it is.
    if attached or not kind.startswith(("text/plain", "text/html", "multipart/")):
        name = re.split(r"[/\\]", headers.readable(name))[-1][-MAX_NAME:]
        unnamed = "message.eml" if kind == "message/rfc822" else "attachment"
        content_id = headers.message_identifier(header.text("Content-ID"))
        content.attachments.append(Attachment(name or unnamed, kind, content_id, part))
        return
    data = _decoded(header, bytes(part.body[:MAX_TEXT_SOURCE]))
    text = decode_text(data, _parameter(header, "charset") or _meta_charset(kind, data))
    text = text.replace("\r\n", "\n").replace("\0", "")
    room = MAX_TEXT - len(content.plain) - len(content.html)
    if len(text) > room or len(part.body) > MAX_TEXT_SOURCE:
        text, content.limit = text[: max(room, 0)], f"only {MAX_TEXT:,} characters are read"
    if kind == "text/html":
        content.html += text
    else:
        content.plain += f"\n{text}" if content.plain else text


def _meta_charset(kind: str, data: bytes) -> str:
    match = kind == "text/html" and re.search(rb"(?i)charset=[\"']?([\w-]+)", data[:1024])
    return match[1].decode() if match else ""


def _decoded(header: Message, body: bytes) -> bytes:
    encoding = header.text("Content-Transfer-Encoding").lower()
    if encoding.startswith("quoted-printable"):
        return binascii.a2b_qp(body)
    if encoding.startswith("base64"):
        # What follows the padding is a footer that a list has added.
        digits = body.partition(b"=")[0].translate(None, _NOT_BASE64)
        return binascii.a2b_base64((digits[:-1] if len(digits) % 4 == 1 else digits) + b"==")
    return body


def _parameter(part: Message, name: str, of: str = "Content-Type") -> str:
    text = part.text(of)[: headers.MAX_VALUE]
    if name not in text.lower():
        return ""
    holder = email.message.Message()
    try:
        holder[of] = text
        value = holder.get_param(name, "", of)
        return email.utils.collapse_rfc2231_value(value) if isinstance(value, tuple) else value
    except (TypeError, ValueError):  # RFC 2231 pieces that contradict each other
        return ""
