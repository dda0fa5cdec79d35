"""A message as header fields and a body, kept byte for byte.

The email package refolds and repairs what it parses. Signatures and the recipient need the
original, so this module only finds the boundaries.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from tollkit import headers
from tollkit.addresses import Address

MAX_FIELDS = 1000
MAX_HEADER_BYTES = 1_000_000
MAX_SUBJECT = 500
MAX_PARENTS = 20

# Room for the trace fields that a message at the limit gains after it has been admitted.
_MAX_PARSED_FIELDS = 5 * MAX_FIELDS
_FIELD = re.compile(rb"([!-9;-~]++[ \t]*+):([^\n]*+(?:\n[ \t][^\n]*+)*+\n?)")


class Field(NamedTuple):
    name: bytes
    value: bytes  # all that follows the colon, with its folding and final line ending

    @classmethod
    def of(cls, name: str, text: str) -> "Field":
        return cls(name.encode(), f" {text}\r\n".encode())

    def is_named(self, name: str) -> bool:
        return self.name.rstrip().lower() == name.lower().encode()

    @property
    def text(self) -> str:
        """The value, unfolded and trimmed."""
        return headers.decode_raw(self.value.replace(b"\r\n", b"").replace(b"\n", b"").strip())


@dataclass(frozen=True)
class Message:
    fields: tuple[Field, ...]
    separator: bytes  # the blank line, which a malformed message may lack
    body: bytes

    @classmethod
    def parse(cls, raw: bytes) -> "Message":
        """Never fails: as in Postfix, the first line that is no header field starts the body."""
        header = cls.parse_header(raw)
        return cls(header.fields, header.separator, raw[header.size :])

    @classmethod
    def parse_header(cls, raw: bytes | memoryview) -> "Message":
        """Without its body, which starts at `size`."""
        fields: list[Field] = []
        position = 0
        while len(fields) < _MAX_PARSED_FIELDS and (match := _FIELD.match(raw, position)):
            fields.append(Field(match[1], match[2]))
            position = match.end()
        following = bytes(raw[position : position + 2])
        separator = next(end for end in (b"\r\n", b"\n", b"") if following.startswith(end))
        return cls(tuple(fields), separator, b"")

    def __bytes__(self) -> bytes:
        lines = (field.name + b":" + field.value for field in self.fields)
        return b"".join([*lines, self.separator, self.body])

    @cached_property
    def header_size(self) -> int:
        return sum(len(field.name) + 1 + len(field.value) for field in self.fields)

    @property
    def size(self) -> int:
        return self.header_size + len(self.separator) + len(self.body)

    @property
    def header_too_long(self) -> bool:
        return len(self.fields) > MAX_FIELDS or self.header_size > MAX_HEADER_BYTES

    def named(self, name: str) -> list[Field]:
        return self._by_name.get(name.lower().encode(), [])

    @cached_property
    def _by_name(self) -> dict[bytes, list[Field]]:
        found: dict[bytes, list[Field]] = {}
        for field in self.fields:
            found.setdefault(field.name.rstrip().lower(), []).append(field)
        return found

    def text(self, name: str) -> str:
        """The first field of that name, or the empty string."""
        found = self.named(name)
        return found[0].text if found else ""

    def without(self, unwanted: Callable[[Field], bool]) -> "Message":
        kept = tuple(field for field in self.fields if not unwanted(field))
        return Message(kept, self.separator, self.body)

    def with_trace(self, fields: Iterable[Field]) -> "Message":
        return Message((*fields, *self.fields), self.separator, self.body)

    @cached_property
    def author(self) -> Address | None:
        """The From address, if there is exactly one."""
        fields = self.named("From")
        return headers.sole_address(fields[0].text) if len(fields) == 1 else None

    @cached_property
    def list_id(self) -> str | None:
        fields = self.named("List-ID")
        return headers.list_identifier(fields[0].text) if len(fields) == 1 else None

    @cached_property
    def message_id(self) -> str | None:
        return headers.message_identifier(self.text("Message-ID"))

    @property
    def parents(self) -> tuple[str, ...]:
        """The Message-IDs that it answers, the nearest last."""
        text = " ".join(
            self.text(name)[-headers.MAX_VALUE :] for name in ("References", "In-Reply-To")
        )
        return tuple(dict.fromkeys(headers.message_identifiers(text)))[-MAX_PARENTS:]

    @cached_property
    def subject(self) -> str:
        return headers.readable(self.text("Subject"))[:MAX_SUBJECT]
