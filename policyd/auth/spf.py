"""SPF (RFC 7208), by pyspf, on our resolver."""

from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv6Address
from typing import Any

import spf as pyspf

from policyd.auth.resolver import DnsError, Lookups, Memory
from tollkit.addresses import AddressError, parse_domain


@dataclass(frozen=True)
class Client:
    ip: IPv4Address | IPv6Address
    helo: str
    mail_from: str  # as sent; empty for the null sender

    @property
    def identity(self) -> str:
        """The envelope sender or, for the null sender, the HELO name (RFC 7208 2.4)."""
        return self.mail_from or f"postmaster@{self.helo}"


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
    if known := recall(client, lookups.memory):
        return known
    own = replace(lookups, expiries=[])
    result = _evaluate(client, own)
    lookups.memory.put(_key(client), result, min(own.expiries, default=0))
    return result


def recall(client: Client, memory: Memory) -> SpfResult | None:
    known = memory.get(_key(client))
    return known[1] if known else None


def _key(client: Client) -> tuple[object, ...]:
    return "spf", client.ip, client.identity.rpartition("@")[1:]


def _evaluate(client: Client, lookups: Lookups) -> SpfResult:
    local, at, name = client.identity.rpartition("@")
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
    if kind == "TXT" and any(b"%" in text for record in records for text in record.strings):
        _lookups.get().expiries.append(0)  # with macros, the result may differ for each sender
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
