"""Backup MX hosts and forwarders that the admin trusts to say whom they had a message from."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address

from policyd.auth import received, spf
from policyd.auth.resolver import Lookups
from policyd.auth.spf import Client
from tollkit.message import Message

Ip = IPv4Address | IPv6Address
Host = IPv4Network | IPv6Network | str

_SRS = re.compile(r"SRS(?:0|1[=+-][^=]*=[^=]+=)[=+-][^=]*=[^=]*=([^=]+)=(.+)@[^@]+", re.IGNORECASE)


@dataclass(frozen=True)
class Relays:
    """Both methods raise DnsError if a name cannot be resolved."""

    backup_mx: Sequence[Host] = ()
    forwarders: Sequence[Host] = ()

    def __bool__(self) -> bool:
        return bool(self.backup_mx or self.forwarders)

    def includes(self, ip: Ip, lookups: Lookups) -> bool:
        return _is_among(ip, self.backup_mx, lookups) or self._is_a_forwarder(ip, lookups)

    def origin(self, client: Client, message: Message, lookups: Lookups) -> Client | None:
        """The client that the first of them saw. None unless they have only passed the mail on."""
        if not self.includes(client.ip, lookups):
            return None
        srs = _SRS.fullmatch(client.mail_from)
        if not (srs or _is_among(client.ip, self.backup_mx, lookups)) and _passes(client, lookups):
            return None  # a forwarder's own mail, or mail that it sends under its own name
        trace, at = received.hops(message), 0
        while at < len(trace):
            at = received.entry(trace, at)
            hop, at = trace[at], at + 1
            if hop.logged_in or hop.from_sendmail:
                break
            if hop.client and not self.includes(hop.client, lookups):
                return Client(
                    hop.client, hop.helo, f"{srs[2]}@{srs[1]}" if srs else client.mail_from
                )
        return None

    def _is_a_forwarder(self, ip: Ip, lookups: Lookups) -> bool:
        names = (it for it in self.forwarders if isinstance(it, str))
        return _is_among(ip, self.forwarders, lookups) or any(
            _passes(Client(ip, name, f"postmaster@{name}"), lookups) for name in names
        )


def _passes(client: Client, lookups: Lookups) -> bool:
    return spf.check(client, lookups).result == "pass"


def _is_among(ip: Ip, hosts: Iterable[Host], lookups: Lookups) -> bool:
    kind = "A" if ip.version == 4 else "AAAA"
    return any(
        ip in (ip_address(it.address) for it in lookups.records(host, kind))
        if isinstance(host, str)
        else ip in host
        for host in hosts
    )
