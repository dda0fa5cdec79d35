"""Whitelist entries, in the normal form that the daemon stores and the gateway matches."""

from typing import Literal, NamedTuple

from tollkit.addresses import Address, domain_and_parents, parse_domain
from tollkit.headers import list_identifier

Kind = Literal["address", "domain", "listId"]


class Entry(NamedTuple):
    kind: Kind
    value: str

    @classmethod
    def parse(cls, kind: Kind, text: str) -> "Entry":
        """Raises ValueError, saying what is wrong with the text."""
        text = text.strip()
        if kind == "address":
            return cls(kind, str(Address.parse(text).without_bounce_tag()))
        if kind == "domain":
            name = text.removeprefix("@")
            wildcard = "*." if name.startswith("*.") else ""
            return cls(kind, wildcard + parse_domain(name.removeprefix(wildcard)))
        if identifier := list_identifier(text):
            return cls(kind, identifier)
        raise ValueError(f"{text[:80]!r} is not a List-ID like news.example.org")


def entries_naming(address: Address) -> list[Entry]:
    """Every entry that would match the address. `*.bank.example` covers bank.example too."""
    return [
        Entry("address", str(address.without_bounce_tag())),
        Entry("domain", address.domain),
        *(Entry("domain", f"*.{domain}") for domain in domain_and_parents(address.domain)),
    ]
