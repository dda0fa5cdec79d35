"""The one DNS resolver. A fault is an exception, never an empty answer."""

import time
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import dns.exception
import dns.name
import dns.nameserver
import dns.rdataclass
import dns.rdatatype
import dns.resolver

from tollkit.endpoints import Tcp
from tollkit.problems import Problem

CACHED_ANSWERS = 10_000
MAX_TTL = 3600
# Avoids fragments; a longer answer comes over TCP.
UDP_PAYLOAD = 1232


class DnsError(Exception):
    """DNS did not say what is published, so the check must be repeated later."""


class _Cache(dns.resolver.LRUCache):
    def put(self, key: dns.resolver.CacheKey, value: dns.resolver.Answer) -> None:
        # RFC 2308 5: a denial without an SOA has no TTL. dnspython would keep it for good.
        authority = {each.rdtype for each in value.response.authority}
        if value.rrset is not None or dns.rdatatype.SOA in authority:
            value.expiration = min(value.expiration, time.time() + MAX_TTL)
            super().put(key, value)


class Conclusions:
    """What has been worked out from answers, kept for as long as all of them are."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[float, Any]] = {}

    def get(self, key: Hashable) -> Any:
        until, value = self._kept.get(key, (0, None))
        return value if until > time.time() else None

    def put(self, key: Hashable, value: object, until: float) -> None:
        if len(self._kept) >= CACHED_ANSWERS:
            self._kept = {}
        self._kept[key] = until, value


class Resolver:
    """Shared by all threads. Answers, negative ones too, are cached for their TTL."""

    def __init__(self, nameservers: Sequence[Tcp], deadline: float) -> None:
        try:
            self._resolver = dns.resolver.Resolver(configure=not nameservers)
        except dns.resolver.NoResolverConfiguration:
            raise Problem("this machine has no resolver; set dns.nameservers") from None
        if nameservers:
            self._resolver.nameservers = [
                dns.nameserver.Do53Nameserver(server.host, server.port) for server in nameservers
            ]
        self._resolver.cache = _Cache(CACHED_ANSWERS)
        self._resolver.use_edns(0, 0, UDP_PAYLOAD)
        self._deadline = deadline
        self.conclusions = Conclusions()

    def for_one_message(self) -> "Lookups":
        deadline = time.monotonic() + self._deadline
        return Lookups(self._resolver, deadline, self._deadline / 4, self.conclusions)


@dataclass(frozen=True)
class Lookups:
    """One message's lookups. They share a deadline, and no single dead zone can use it up."""

    resolver: dns.resolver.Resolver
    deadline: float
    seconds_each: float
    conclusions: Conclusions
    expiries: list[float] = field(default_factory=list)  # of each answer so far, or 0

    def records(self, name: str, kind: str) -> list[Any]:
        return self._resolve(name, kind) or []

    def txt(self, name: str) -> list[bytes]:
        return [b"".join(record.strings) for record in self.records(name, "TXT")]

    def exists(self, name: str) -> bool:
        return self._resolve(name, "A") is not None

    def _resolve(self, name: str, kind: str) -> list[Any] | None:
        """None if the name does not exist."""
        try:
            labels = name.removesuffix(".").encode(errors="replace").split(b".")
            question = dns.name.Name([*labels, b""])
        except dns.exception.DNSException:
            return None  # too long or with an empty label, so nothing can be published there
        lifetime = min(self.deadline - time.monotonic(), self.seconds_each)
        try:
            answer = self.resolver.resolve(
                question, kind, lifetime=lifetime, raise_on_no_answer=False
            )
        except dns.resolver.NXDOMAIN:
            self._note_expiry(question, "ANY")
            return None
        except dns.exception.DNSException as error:
            self.expiries.append(0)
            raise DnsError(f"no answer for the {kind} record of {name}") from error
        self._note_expiry(question, kind)
        return list(answer.rrset or [])

    def _note_expiry(self, name: dns.name.Name, kind: str) -> None:
        cached = self.resolver.cache.get((name, dns.rdatatype.from_text(kind), dns.rdataclass.IN))
        self.expiries.append(cached.expiration if cached is not None else 0)
