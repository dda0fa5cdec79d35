"""SPF (RFC 7208), by pyspf, on our resolver."""

from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from typing import Any

import spf as pyspf

from policyd.auth.resolver import DnsError, Lookups
from tollkit.addresses import AddressError, parse_domain


@dataclass(frozen=True)
class Client:
    ip: IPv4Address | IPv6Address
    helo: str
    mail_from: str  # as sent; empty for the null sender


@dataclass(frozen=True)
class SpfResult:
    result: str
    domain: str | None = None


class _Query(pyspf.query):  # type: ignore[misc]
    def validated_ptrs(self) -> list[str]:
        """RFC 7208 5.5: here a DNS error only rules a name out. pyspf makes it a temperror."""
        names, validated = [], []
        with suppress(pyspf.TempError):
            names = self.dns_ptr(self.i)[: pyspf.MAX_PTR]
        for name in names:
            with suppress(pyspf.TempError):
                if self.cidrmatch(self.dns_a(name, self.A), self.cidrmax):
                    validated.append(name)
        return validated


def check(client: Client, lookups: Lookups) -> SpfResult:
    """Check the envelope sender or, for the null sender, the HELO name (RFC 7208 2.4)."""
    local, at, name = (client.mail_from or f"postmaster@{client.helo}").rpartition("@")
    try:
        domain = parse_domain(name if at else "")
    except AddressError:
        return SpfResult("none")
    _lookups.set(lookups)
    query = _Query(str(client.ip), f"postmaster@{domain}", client.helo)
    # pyspf splits at the first @, which in a quoted local part would let the sender pick a domain.
    query.l = local or "postmaster"
    query.s = f"{query.l}@{domain}"
    try:
        return SpfResult(query.check()[0], domain)
    except (ValueError, IndexError):  # pyspf's response to some malformed records
        return SpfResult("permerror", domain)


# pyspf takes no resolver argument, only a replacement for one global function.
_lookups: ContextVar[Lookups] = ContextVar("lookups")


def _look_up(name: str, kind: str, *_: object) -> list[tuple[tuple[str, str], object]]:
    try:
        records = _lookups.get().records(name, kind)
    except DnsError as error:
        raise pyspf.TempError(str(error)) from error
    return [((name, kind), _value(kind, record)) for record in records]


def _value(kind: str, record: Any) -> object:
    match kind:
        case "A" | "AAAA":
            return record.address
        case "MX":
            return record.preference, record.exchange.to_text(omit_final_dot=True)
        case "PTR":
            return record.target.to_text(omit_final_dot=True)
        case _:
            return record.strings


pyspf.DNSLookup = _look_up
